// Hands a stream's data and ad breaks to the page when playback reaches them.

/** @typedef {{ kind: "json", data: unknown } | { kind: "out" } | { kind: "in" } | { kind: "subtitle", text: string, language?: string }} Metadata */

const CHECK_MS = 40;
const MAX_WAITING = 1000;
/** What lies further behind was jumped over. */
const LATE_SECONDS = 3;

/**
 * Returns the function that takes what is due at a time of the video.
 * @param {import("./play.js").Screen} screen
 * @param {AbortSignal} signal
 * @param {() => void} [gather] It is called before each look.
 */
export function schedule({ video, onMetadata }, signal, gather) {
  /** @type {[number, Metadata][]} */
  let waiting = [];
  const look = () => {
    gather?.();
    if (video.readyState < 2 || video.seeking) return;
    const { currentTime } = video;
    const due = waiting.filter(([time]) => time <= currentTime && time > currentTime - LATE_SECONDS);
    waiting = waiting.filter(([time]) => time > currentTime);
    for (const [, metadata] of due) queueMicrotask(() => onMetadata?.(metadata));
  };
  if (onMetadata) {
    const timer = setInterval(look, CHECK_MS);
    signal.addEventListener("abort", () => clearInterval(timer));
  }
  return (/** @type {number} */ time, /** @type {Metadata} */ metadata) => void (onMetadata && (waiting = [...waiting.slice(1 - MAX_WAITING), [time, metadata]]));
}

/**
 * For HLS. Both hls.js and Safari make cues of ID3 frames and date ranges.
 * @param {import("./play.js").Screen} screen
 * @param {AbortSignal} signal
 */
export function followMetadata(screen, signal) {
  const { video } = screen;
  const seen = new WeakSet();
  let isInBreak = false;
  const add = schedule(screen, signal, () => {
    const tracks = Array.from(video.textTracks).filter(({ kind }) => kind === "metadata");
    for (const track of tracks) track.mode = "hidden";
    const cues = /** @type {(TextTrackCue & { value?: { key: string, info?: string, data: string } })[]} */ (tracks.flatMap((track) => Array.from(track.cues ?? [])));
    for (const cue of cues.filter((cue) => cue.value?.key === "TXXX" && cue.value.info === "json" && !seen.has(cue))) {
      seen.add(cue);
      add(cue.startTime, { kind: "json", data: parse(cue.value?.data ?? "") });
    }
    const now = video.currentTime;
    const isBreak = cues.some(({ value, startTime, endTime }) => value?.key === "SCTE35-OUT" && startTime <= now && now < endTime);
    if (isBreak === isInBreak || video.readyState < 2 || video.seeking) return;
    isInBreak = isBreak;
    add(now, { kind: isBreak ? "out" : "in" });
  });
}

/** @param {string} text */
function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}
