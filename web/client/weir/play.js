// Plays a stream, a file or a recording in a video element, on the first face that fits.

import { keepTrying } from "./attempts.js";
import { reportPlayback } from "./cmcd.js";
import { playFragments } from "./fragments.js";
import { playFrames } from "./frames.js";
import { playHls } from "./hls.js";
import { PLAY_OPTIONS, checkArgument, checkOptions } from "./options.js";
import { recordingClock } from "./recording-clock.js";
import { Refused, Unfit } from "./refusals.js";
import { within } from "./requests.js";
import { hasMediaSource } from "./sink.js";
import { playWebrtc } from "./webrtc.js";

/** @typedef {import("./options.js").Face} Face */
/** @typedef {{ id: string, label: string }} Choice */
/** @typedef {"quality" | "audio" | "captions"} Setting */
/** @typedef {{ start: number, end: number, isLive: boolean }} Timeline */

/**
 * @typedef {object} Stats
 * @property {number} bytes Received on this connection.
 * @property {number} [bitrate] Of the media, if that does not come at its own pace.
 * @property {number} [delay] Seconds that the picture is behind the node. A file has none.
 * @property {number} [throughput] Of the link, if the face knows better than the bytes tell.
 * @property {number} [freezes] Stalls that the video element does not tell of.
 * @property {boolean} hasSound
 */

/**
 * What a face can do while it plays.
 * @typedef {object} Controls
 * @property {() => Stats | Promise<Stats>} stats
 * @property {() => Partial<Record<Setting, Choice[]>>} [choices]
 * @property {(setting: Setting) => void} [apply] Follows a change of `Screen.chosen`.
 * @property {() => Timeline | undefined} [timeline]
 * @property {() => void} [goLive]
 * @property {(cmcd: string) => void} [report]
 */

/**
 * Where the viewer is, so that the next connection goes on there.
 * @typedef {object} Place
 * @property {boolean} isFile A face sets it, and `seconds` then follows the video.
 * @property {number} seconds
 * @property {import("./recording-clock.js").RecordingClock} clock
 * @property {boolean} isPaused
 * @property {boolean} wasStopped Somebody has paused it, as against its not having begun, or having ended.
 * @property {number} [date] In a live stream that was rewound.
 */

/**
 * What a face plays on.
 * @typedef {object} Screen
 * @property {HTMLVideoElement} video
 * @property {Face} face
 * @property {boolean} takesPart No other face is left to try.
 * @property {string} [recording]
 * @property {string} piece The query that chooses a piece of it, or nothing.
 * @property {Place} place
 * @property {Partial<Record<Setting, string>>} chosen
 * @property {(note: string) => void} leftOut
 * @property {import("./options.js").Playback["onMetadata"]} onMetadata
 * @property {(mayWait?: boolean) => void} start Call it when the video has a source. A viewer's pause is kept, and with `mayWait` also `autoplay: false`.
 * @property {(controls: Controls) => void} attach
 */

const ONLY_HLS = /encrypted, and plays only as HLS/;
const PLAYERS = { webrtc: playWebrtc, mp4: playFrames, webm: playFrames, fragments: playFragments, hls: playHls };

/**
 * @param {import("./options.js").PlayOptions} options
 * @returns {Face[]}
 */
export function usualFaces({ recording, from, to, onMetadata }) {
  if (recording) return (from ?? to) == null ? ["hls", "mp4", "webm"] : ["hls"];
  // WebRTC and fragments bring no metadata.
  if (onMetadata) return hasMediaSource ? ["mp4", "webm", "hls"] : ["hls"];
  return hasMediaSource ? ["webrtc", "mp4", "webm", "fragments"] : ["webrtc", "hls"];
}

/**
 * Plays until it is stopped. It waits while the stream is not live, and reconnects.
 * A face that cannot carry all tracks gives way to the next.
 * @param {HTMLVideoElement} video
 * @param {import("./options.js").PlayOptions} options
 */
export function play(video, options) {
  checkArgument("play", "a video element", video, typeof video?.play === "function");
  checkOptions("play", options, PLAY_OPTIONS);
  const { recording, from, to, onMetadata } = options;
  const piece = Object.entries({ from, to }).flatMap(([name, seconds]) => (seconds == null ? [] : `${name}=${seconds}`)).join("&");
  const faces = options.faces ?? usualFaces(options);
  // If no face has every track, the first that has any will do.
  const candidates = [false, true].flatMap((takesPart) => faces.map((face) => ({ face, takesPart: takesPart || faces.length === 1 })));
  const stopped = new AbortController();
  const place = trackPlace(video, options.autoplay === false, stopped.signal);
  /** @type {Screen["chosen"]} */
  const chosen = {};
  /** @type {Controls | undefined} */
  let controls;
  let index = 0;
  let isEncrypted = false;
  let isSoundBlocked = false;
  // The time that a stream is not live, or is paused, is no wait for its first picture.
  let startedAt = performance.now();
  const startOver = () => void (startedAt = performance.now());
  video.addEventListener("play", () => place.isPaused && startOver(), { signal: stopped.signal, capture: true });

  /** Browsers allow sound only after a click, so the picture starts without if it must. */
  const start = (mayWait = false) => {
    if (place.wasStopped || (mayWait && place.isPaused)) return video.pause();
    video.play().catch((error) => {
      if (error.name !== "NotAllowedError" || video.muted || stopped.signal.aborted) return;
      video.muted = isSoundBlocked = true;
      start();
    });
  };

  /**
   * @param {import("./attempts.js").Attempt} attempt
   * @param {(typeof candidates)[number]} candidate
   */
  const playOn = async (attempt, { face, takesPart }) => {
    /** @type {Set<string>} */
    const notes = new Set();
    const over = within(attempt.signal);
    const { signal } = over;
    let isShowing = false;
    const report = () => {
      isShowing = true;
      attempt.report({ state: "live", face, detail: [...notes].join("; "), ...(isSoundBlocked && video.muted && { isSoundBlocked }) });
    };
    video.addEventListener("playing", report, { signal });
    video.addEventListener("canplay", () => video.paused && report(), { signal });
    const leftOut = (/** @type {string} */ note) => {
      if (!takesPart && /^(video|audio) track/.test(note)) throw new Unfit(note);
      if (notes.has(note)) return;
      notes.add(note);
      if (isShowing && attempt.state() === "live") report();
    };
    const found = () => (attempt.state() === "connecting" || startOver(), attempt.found());
    reportPlayback(video, () => controls, () => startedAt, signal);
    try {
      await PLAYERS[face]({ ...attempt, signal, found }, { video, face, takesPart, recording, piece, place, chosen, leftOut, onMetadata, start, attach: (fresh) => (controls = fresh) });
    } finally {
      controls = undefined;
      over.abort();
    }
  };

  const trying = keepTrying({ ...options, stream: recording ? `recordings/${recording}` : String(options.stream) }, async (attempt) => {
    for (; ; index++) {
      try {
        await playOn(attempt, isEncrypted ? { face: "hls", takesPart: true } : candidates[index]);
        break;
      } catch (error) {
        // The page's own list of faces is kept to.
        if (!isEncrypted && error instanceof Error && ONLY_HLS.test(error.message) && (!options.faces || faces.includes("hls"))) isEncrypted = true;
        else if (isEncrypted || !(error instanceof Unfit) || index + 1 === candidates.length || faces.length === 1) throw error;
      }
    }
    if (recording) throw new Refused("no such recording");
    // The next stream of this name may be of another kind.
    index = 0;
    isEncrypted = false;
  });

  return {
    stop() {
      trying.stop();
      stopped.abort();
    },
    /** @returns {Record<Setting, Choice[]>} A list is empty if there is nothing to choose. Its first entry is the default. */
    choices: () => ({ quality: [], audio: [], captions: [], ...controls?.choices?.() }),
    /**
     * The choice outlasts a reconnection.
     * @param {Setting} setting
     * @param {string} id
     */
    choose(setting, id) {
      chosen[setting] = id;
      controls?.apply?.(setting);
    },
    /** The times that `video.currentTime` can be set to, unless the stream is live and does not rewind. */
    timeline: () => controls?.timeline?.(),
    /** Converts between the video's time and a recording's own, which differ once parts of it are deleted. */
    clock: () => place.clock,
    goLive() {
      controls?.goLive?.();
      place.wasStopped = false;
      start();
    },
    stats: async () => controls?.stats(),
  };
}

/**
 * @param {HTMLVideoElement} video
 * @param {boolean} isPaused
 * @param {AbortSignal} signal
 */
function trackPlace(video, isPaused, signal) {
  /** @type {Place} */
  const place = { seconds: 0, clock: recordingClock(), isPaused, wasStopped: false, isFile: false };
  video.addEventListener("play", () => (place.isPaused = place.wasStopped = false), { signal });
  video.addEventListener("pause", () => ((place.isPaused = !video.error), (place.wasStopped = !video.error && !video.ended)), { signal });
  // A video that has lost its source says that it is at 0.
  const note = () => place.isFile && video.readyState > 0 && (place.seconds = video.currentTime);
  for (const event of ["timeupdate", "seeking"]) video.addEventListener(event, note, { signal });
  return place;
}
