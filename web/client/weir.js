// Plays and publishes live streams of a weir cluster.

import { Unfit, keepTrying } from "./weir/attempts.js";
import { playFragments } from "./weir/fragments.js";
import { playFrames } from "./weir/frames.js";
import { playWebrtc, publishWebrtc } from "./weir/webrtc.js";

/** @typedef {import("./weir/attempts.js").Status} Status */
/** @typedef {"webrtc" | "mp4" | "webm" | "fragments"} Face */

/**
 * @typedef {object} Options
 * @property {string} stream
 * @property {string | string[]} [url] A node's URL, or several to try in turn. By default, where this module came from.
 * @property {string | (() => string | Promise<string>)} [token] A function is called for each connection.
 * @property {(status: Status) => void} [onStatus]
 */

const PLAYERS = { webrtc: playWebrtc, mp4: playFrames, webm: playFrames, fragments: playFragments };
const HOME = new URL(".", import.meta.url).href;

/**
 * Plays a stream until it is stopped. It waits while the stream is not live, and reconnects.
 * A face that cannot carry all tracks gives way to the next.
 * @param {HTMLVideoElement} video
 * @param {Options & { faces?: Face[] }} options
 * @returns {{ stop(): void }}
 */
export function play(video, options) {
  const faces = options.faces ?? ["webrtc", "mp4", "webm", "fragments"];
  // If no face has every track, the first that has any will do.
  const choices = [false, true].flatMap((takesPart) => faces.map((face) => ({ face, takesPart: takesPart || faces.length === 1 })));
  let index = 0;
  return keepTrying({ url: HOME, ...options }, async (attempt) => {
    for (; ; index++) {
      const { face, takesPart } = choices[index];
      /** @type {string[]} */
      const notes = [];
      const playing = () => attempt.report({ state: "live", face, detail: notes.join("; ") });
      const over = new AbortController();
      video.addEventListener("playing", playing, { signal: over.signal });
      const leftOut = (/** @type {string} */ note) => {
        if (!takesPart && /^(video|audio) track/.test(note)) throw new Unfit(note);
        notes.push(note);
      };
      try {
        await PLAYERS[face]({ ...attempt, signal: AbortSignal.any([attempt.signal, over.signal]) }, { video, face, takesPart, leftOut });
        // The next stream of this name may be of another kind.
        index = 0;
        return;
      } catch (error) {
        if (!(error instanceof Unfit) || index + 1 === choices.length || faces.length === 1) throw error;
      } finally {
        over.abort();
      }
    }
  });
}

/**
 * Publishes over WebRTC until it is stopped, and reconnects. Stopping ends the stream, and leaves the tracks running.
 * @param {MediaStream} media
 * @param {Options & { simulcast?: boolean }} options With `simulcast`, it sends up to three sizes, for viewers on weak links.
 * @returns {{ stop(): void }}
 */
export function publish(media, options) {
  return keepTrying({ url: HOME, ...options }, (attempt) => publishWebrtc(attempt, media, options.simulcast ?? false));
}
