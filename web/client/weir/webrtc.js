// Plays and publishes over WebRTC, through the signaling socket.

import { describe } from "./attempts.js";
import { Damaged, Refused, Unfit } from "./refusals.js";
import { sleep, within } from "./requests.js";
import { converse } from "./socket.js";

const CONNECT_MS = 5000;
const STANDBY_POLL_MS = 3000;
/** A busy node may take long to convert a stream for WebRTC. After so many polls that found it live, another face is tried. */
const LIVE_POLLS = 3;

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./play.js").Screen} screen
 */
export function playWebrtc(attempt, { video, takesPart, place, chosen, leftOut, start, attach }) {
  let standby = new AbortController();
  /** @type {Hooks["prepare"]} */
  const prepare = (peer, send) => {
    standby.abort();
    attempt.found();
    place.isFile = false;
    video.srcObject = new MediaStream(peer.getReceivers().map((receiver) => receiver.track));
    const apply = () => chosen.quality && send(`QUALITY\nRequest-ID: 1\nQuality: ${chosen.quality}`);
    attach({ stats: meter(peer), apply, report: (cmcd) => send(`CMCD\nRequest-ID: 1\nData: ${cmcd}`) });
    apply();
    start();
  };
  // The node says the same of a stream that is not live, of one that is slow to start, and of a file.
  const standBy = async () => {
    standby.abort();
    standby = within(attempt.signal);
    const { signal } = standby;
    for (let livePolls = 0; !signal.aborted; await sleep(STANDBY_POLL_MS)) {
      const description = await describe({ ...attempt, signal }).catch((error) => {
        if (error instanceof Damaged) throw error;
        return error instanceof Refused || error instanceof TypeError ? undefined : { type: "unknown" };
      });
      if (signal.aborted) return;
      if (description?.type === "vod" && !takesPart) throw new Unfit("a file does not play over WebRTC");
      livePolls = description?.type === "live" ? livePolls + 1 : 0;
      if (livePolls === LIVE_POLLS && !takesPart) throw new Unfit("the stream does not start over WebRTC");
      if (description && description.type !== "vod") attempt.found();
      else attempt.report({ state: "waiting" });
    }
  };
  return call(attempt, "PLAY", { prepare, leftOut, standBy });
}

/**
 * The delay is the way from the node, and the time that the latest frames waited to be shown.
 * @param {RTCPeerConnection} peer
 * @returns {() => Promise<import("./play.js").Stats>}
 */
function meter(peer) {
  let before = { jitterBufferDelay: 0, jitterBufferEmittedCount: 0 };
  return async () => {
    /** @type {any[]} */
    const reports = [];
    (await peer.getStats()).forEach((report) => reports.push(report));
    const tracks = reports.filter(({ type }) => type === "inbound-rtp");
    const lead = tracks.find(({ kind }) => kind === "video") ?? tracks[0] ?? before;
    const frames = lead.jitterBufferEmittedCount - before.jitterBufferEmittedCount;
    const roundTrip = reports.find(({ type, nominated }) => type === "candidate-pair" && nominated)?.currentRoundTripTime ?? 0;
    const delay = frames > 0 ? (lead.jitterBufferDelay - before.jitterBufferDelay) / frames + roundTrip / 2 : undefined;
    before = lead;
    const hasSound = peer.getReceivers().some(({ track }) => track.kind === "audio");
    return { bytes: tracks.reduce((sum, { bytesReceived }) => sum + bytesReceived, 0), delay, freezes: lead.freezeCount, hasSound };
  };
}

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {MediaStream} media
 * @param {boolean} hasSimulcast
 */
export async function publishWebrtc(attempt, media, hasSimulcast) {
  const kinds = new Set(media.getTracks().map((track) => track.kind));
  const request = `PUBLISH\nStream-Type: ${kinds.size === 1 ? [...kinds][0].toUpperCase() : "DUAL"}\nSimulcast: ${hasSimulcast}`;
  const prepare = async (/** @type {RTCPeerConnection} */ peer) => {
    await Promise.all(media.getTracks().map((track) => scaleLayers(peer.addTrack(track, media))));
    peer.addEventListener("connectionstatechange", () => peer.connectionState === "connected" && attempt.report({ state: "live", face: "webrtc" }));
  };
  await call(attempt, request, { prepare });
}

/**
 * The node lists the layers from the lowest. Each is to be half as wide as the next.
 * @param {RTCRtpSender} sender
 */
async function scaleLayers(sender) {
  const parameters = sender.getParameters();
  if (parameters.encodings.length < 2) return;
  parameters.encodings.forEach((encoding, index, all) => (encoding.scaleResolutionDownBy = 2 ** (all.length - 1 - index)));
  // Short of bits or CPU, the browser is to drop frames or a layer. New sizes would interrupt every viewer.
  parameters.degradationPreference = "maintain-resolution";
  await sender.setParameters(parameters);
}

/**
 * @typedef {object} Hooks
 * @property {(peer: RTCPeerConnection, send: (text: string) => void) => void | Promise<void>} prepare Called once the node's offer is set.
 * @property {(note: string) => void} [leftOut]
 * @property {() => Promise<void>} [standBy] If it throws, the call ends.
 */

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {string} request
 * @param {Hooks} hooks
 */
async function call(attempt, request, { prepare, leftOut, standBy }) {
  if (!globalThis.RTCPeerConnection) throw new Unfit("this browser has no WebRTC");
  if (/^\s|\s$|\n/.test(attempt.stream)) throw new Unfit("WebRTC signaling cannot name this stream");
  /** @type {RTCPeerConnection | undefined} */
  let peer;
  /** @type {(error: Error) => void} */
  let fail = () => {};
  let connectTimer = 0;
  /** @type {Promise<never>} */
  const trouble = new Promise((_, reject) => (fail = reject));

  /** @type {import("./socket.js").Talk["hear"]} */
  const hear = async (data, send) => {
    const [head, body] = String(data).split("\n\n");
    const [type, ...lines] = head.split("\n");
    const argument = (/** @type {string} */ name) => lines.find((line) => line.startsWith(`${name}: `))?.slice(name.length + 2) ?? "";
    if (type === "ERROR") {
      const Kind = { INCOMPATIBLE_MEDIA: Unfit, CONNECTION_FAILED: Error }[argument("Error-Code")] ?? Refused;
      throw argument("Error-Message").includes("WebRTC is off") ? new Unfit(argument("Error-Message")) : new Kind(argument("Error-Message"));
    } else if (type === "NOTE") {
      leftOut?.(argument("Message"));
    } else if (type === "STANDBY") {
      clearTimeout(connectTimer);
      if (peer) peer.onconnectionstatechange = null;
      standBy?.().catch(fail);
    } else if (type === "OFFER") {
      peer?.close();
      const fresh = (peer = new RTCPeerConnection({ iceServers: JSON.parse(argument("Ice-Servers") || "[]") }));
      clearTimeout(connectTimer);
      connectTimer = setTimeout(() => fail(new Unfit("WebRTC does not connect; its ports may be blocked")), CONNECT_MS);
      fresh.onconnectionstatechange = () => {
        if (fresh.connectionState === "connected") clearTimeout(connectTimer);
        if (["disconnected", "failed"].includes(fresh.connectionState)) fail(new Error("the WebRTC connection was lost"));
      };
      fresh.onicecandidate = ({ candidate }) => candidate && send(`CANDIDATE\nRequest-ID: 1\n\n${JSON.stringify(candidate)}`);
      await fresh.setRemoteDescription(JSON.parse(body));
      await prepare(fresh, send);
      await fresh.setLocalDescription();
      send(`ANSWER\nRequest-ID: 1\n\n${JSON.stringify(fresh.localDescription)}`);
    }
    return type === "CLOSE";
  };
  const hello = `${request}\nRequest-ID: 1\nStream-ID: ${attempt.stream}\nAuth: ${attempt.token}`;
  try {
    await converse(attempt, { url: new URL("ws", attempt.base), hello, heartbeat: "HEARTBEAT", goodbye: "CLOSE\nRequest-ID: 1", silenceMs: () => 60_000, hear, trouble });
  } finally {
    clearTimeout(connectTimer);
    // Closing the peer tells the node that a stream is over, so after a lost socket it is only let go of, later.
    setTimeout(() => peer?.close(), attempt.signal.aborted || request === "PLAY" ? 0 : CONNECT_MS);
  }
}
