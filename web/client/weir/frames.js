// Plays `.mp4` or `.webm` over the transport face.

import { describe } from "./attempts.js";
import { schedule } from "./metadata.js";
import { Refused, Unfit, errorOf } from "./refusals.js";
import { get, sleep, urlOf } from "./requests.js";
import { Sink, canPlay } from "./sink.js";
import { converse } from "./socket.js";

const CODECS = { H264: "avc1.42e01f", HEVC: "hvc1.1.6.L93.B0", VP8: "vp8", VP9: "vp09.00.31.08", AV1: "av01.0.04M.08", AAC: "mp4a.40.2", opus: "opus" };
/** A file is read this far ahead. */
const LEAD_SECONDS = 20;
/** A browser stops a little before the end of what it has. */
const DRY_SECONDS = 0.5;
const DRY_CHECK_MS = 50;
const REFUSALS = [1007, 1008];

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./play.js").Screen} screen
 */
export async function playFrames(attempt, screen) {
  const { video, face, place, leftOut, start, attach } = screen;
  const supported_codecs = Object.entries(CODECS).flatMap(([codec, string]) => (canPlay(`video/${face};codecs=${string}`) ? [codec] : []));
  if (supported_codecs.length === 0) throw new Unfit(`this browser cannot play ${face} through Media Source`);
  // A websocket does not tell why it was refused.
  const description = await describe(attempt);
  if (!description) return;
  attempt.found();
  const isFile = (place.isFile = description.type === "vod");

  /** @type {Sink | undefined} */
  let sink;
  let isHeld = false;
  let isWhole = false;
  let isPlayingOut = false;
  let hasTracks = true;
  const expect = schedule(screen, attempt.signal);
  /** @type {(codecs: string[], send: (text: string) => void, seconds: number) => void} */
  const open = (codecs, send, seconds) => {
    sink = new Sink(video, `video/${face};codecs="${codecs}"`, isFile ? (description.meta?.buffer_window ?? 0) / 1000 : undefined);
    // The browser seeks there as soon as it knows the tracks.
    if (isFile && seconds > 0) video.currentTime = seconds;
    attach({ ...sink.controls, report: (data) => send(JSON.stringify({ type: "cmcd", data })) });
    start(isFile);
  };
  /**
   * Other tracks need another sink, so what was read ahead of them plays first. Returns where the new sink is to seek:
   * nowhere if it only goes on, since it finds its first media by itself.
   * @param {Sink} last
   * @param {(text: string) => void} send
   */
  const playOut = async (last, send) => {
    isHeld = isPlayingOut = true;
    send('{"type":"hold"}');
    // A seek to elsewhere ends the hold.
    while (isHeld && !attempt.signal.aborted && !video.error && (last.isAppending || (last.hasPresent && last.ahead > DRY_SECONDS))) await sleep(DRY_CHECK_MS);
    isPlayingOut = false;
    if (!isHeld) return place.seconds;
    isHeld = false;
    send('{"type":"play"}');
    send(JSON.stringify({ type: "fast_forward", ff_to: (video.currentTime + LEAD_SECONDS) * 1000 }));
    return 0;
  };
  /** A file follows its player: it goes on when what was read ahead runs low, and from wherever the player seeks. */
  const followPlayer = (/** @type {(text: string) => void} */ send) => {
    // The node sends at the file's own pace, unless it is asked for more.
    const readAhead = () => send(JSON.stringify({ type: "fast_forward", ff_to: (video.currentTime + LEAD_SECONDS) * 1000 }));
    const play = (/** @type {number | undefined} */ seek_time) => {
      isHeld = isWhole = false;
      send(JSON.stringify({ type: "play", seek_time }));
      readAhead();
    };
    readAhead();
    video.addEventListener("timeupdate", () => isHeld && !isPlayingOut && sink && sink.ahead < LEAD_SECONDS / 2 && play(undefined), { signal: attempt.signal });
    video.addEventListener("seeking", () => sink?.hasPresent || play(video.currentTime * 1000), { signal: attempt.signal });
  };
  /** @type {import("./socket.js").Talk["hear"]} */
  const hear = async (data, send) => {
    if (typeof data !== "string") return sink?.append(new Uint8Array(data));
    const message = JSON.parse(data);
    if (message.type === "codec_data" || message.type === "tracks") {
      hasTracks = message.data.codecs.length > 0;
      const seconds = isFile && sink ? await playOut(sink, send) : place.seconds;
      if (attempt.signal.aborted) return;
      if (hasTracks) open(message.data.codecs, send, seconds);
      if (message.type === "codec_data") send('{"type":"play"}');
      if (message.type === "codec_data" && isFile) followPlayer(send);
    } else if (message.type === "info" && message.msg.includes("left out")) {
      if (!hasTracks) throw new Unfit(message.msg);
      leftOut(message.msg);
    } else if (message.type === "on_time" && sink) {
      sink.slackSeconds = 2 + message.data.jitter / 500;
      if (isFile && !isHeld && !isWhole && sink.hasPresent && (isHeld = sink.ahead > LEAD_SECONDS)) send('{"type":"hold"}');
    } else if (message.type === "metadata" && ["json", "out", "in", "subtitle"].includes(message.data.kind)) {
      expect(message.data.time / 1000, message.data);
    } else if (message.type === "seek") {
      sink?.clear();
    } else if (message.type === "on_stop" && isFile) {
      isWhole = true;
      sink?.end();
    }
    return message.type === "on_stop" && !isFile;
  };
  const hello = JSON.stringify({ type: "request_codec_data", supported_codecs });
  const url = urlOf(attempt, `${encodeURIComponent(attempt.stream)}.${face}`);
  await converse(attempt, { url, hello, heartbeat: "{}", silenceMs: () => (isHeld || isWhole ? Infinity : 15_000), hear }).catch(async (error) => {
    if (error.wasOpen === false) throw (await whyForbidden(attempt)) ?? error;
    throw REFUSALS.includes(error.code) ? new Refused(error.message) : error;
  });
}

/**
 * A description is also given to a viewer who is one too many. A plain request for the media is refused as the socket was.
 * @param {import("./attempts.js").Attempt} attempt
 */
async function whyForbidden(attempt) {
  const response = await get(attempt, `${encodeURIComponent(attempt.stream)}.flv`).catch(() => undefined);
  if (response?.status === 403) return errorOf(403, await response.text());
  await response?.body?.cancel();
}
