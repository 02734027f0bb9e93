// Plays and publishes over WebRTC, through the signaling socket.

import { Refused, Unfit, converse, describe, start } from "./attempts.js";

const CONNECT_MS = 5000;

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./attempts.js").Screen} screen
 */
export function playWebrtc(attempt, { video, takesPart, leftOut }) {
  const prepare = (/** @type {RTCPeerConnection} */ peer) => {
    video.srcObject = new MediaStream(peer.getReceivers().map((receiver) => receiver.track));
    start(video);
  };
  // To this face, a file is a stream that has not begun.
  const standBy = async () => {
    const description = takesPart ? undefined : await describe(attempt).then((response) => response.json()).catch(() => {});
    if (description?.type === "vod") throw new Unfit("a file does not play over WebRTC");
  };
  return call(attempt, "PLAY", { prepare, leftOut, standBy });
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
 * @param {import("./attempts.js").Attempt} attempt
 * @param {string} request
 * @param {object} hooks
 * @param {(peer: RTCPeerConnection) => void | Promise<void>} hooks.prepare Called once the node's offer is set.
 * @param {(note: string) => void} [hooks.leftOut]
 * @param {() => Promise<void>} [hooks.standBy] If it throws, the call ends.
 */
async function call(attempt, request, { prepare, leftOut, standBy }) {
  if (!globalThis.RTCPeerConnection) throw new Unfit("this browser has no WebRTC");
  if (/^\s|\s$|\n/.test(attempt.stream)) throw new Unfit("WebRTC signaling cannot name this stream");
  /** @type {RTCPeerConnection | undefined} */
  let peer;
  /** @type {(error: Error) => void} */
  let fail = () => {};
  let patience = 0;
  /** @type {Promise<never>} */
  const trouble = new Promise((_, reject) => (fail = reject));

  /** @type {import("./attempts.js").Talk["hear"]} */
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
      clearTimeout(patience);
      if (peer) peer.onconnectionstatechange = null;
      attempt.report({ state: "waiting" });
      standBy?.().catch(fail);
    } else if (type === "OFFER") {
      peer?.close();
      const fresh = (peer = new RTCPeerConnection({ iceServers: JSON.parse(argument("Ice-Servers") || "[]") }));
      clearTimeout(patience);
      patience = setTimeout(() => fail(new Unfit("WebRTC does not connect; its ports may be blocked")), CONNECT_MS);
      fresh.onconnectionstatechange = () => {
        if (fresh.connectionState === "connected") clearTimeout(patience);
        if (["disconnected", "failed"].includes(fresh.connectionState)) fail(new Error("the WebRTC connection was lost"));
      };
      fresh.onicecandidate = ({ candidate }) => candidate && send(`CANDIDATE\nRequest-ID: 1\n\n${JSON.stringify(candidate)}`);
      await fresh.setRemoteDescription(JSON.parse(body));
      await prepare(fresh);
      await fresh.setLocalDescription();
      send(`ANSWER\nRequest-ID: 1\n\n${JSON.stringify(fresh.localDescription)}`);
    }
    return type === "CLOSE";
  };
  const hello = `${request}\nRequest-ID: 1\nStream-ID: ${attempt.stream}\nAuth: ${attempt.token}`;
  try {
    await converse(attempt, { path: "ws", hello, heartbeat: "HEARTBEAT", goodbye: "CLOSE\nRequest-ID: 1", silenceMs: 60_000, hear, trouble });
  } finally {
    clearTimeout(patience);
    // Closing the peer tells the node that a stream is over, so after a lost socket it is only let go of, later.
    setTimeout(() => peer?.close(), attempt.signal.aborted || request === "PLAY" ? 0 : CONNECT_MS);
  }
}
