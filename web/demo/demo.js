import { pull } from "./fragments.js";
import { header, segment } from "./mp4.js";
import { frames } from "./mpegts.js";

const MAX_DELAY_SECONDS = 6;
const KEPT_SECONDS = 20;
const MAX_QUEUED = 10;

const video = /** @type {HTMLVideoElement} */ (document.querySelector("video"));
const status = /** @type {HTMLElement} */ (document.querySelector("#status"));
const source = new MediaSource();
/** @type {{ data: Uint8Array, seconds: number }[]} */
const queue = [];
/** @type {SourceBuffer | undefined} */
let buffer;
let count = 0;
let end = 0;

/** Does the next thing that the buffer has to do. It does one at a time. */
function advance() {
  if (buffer?.updating || queue.length === 0) return;
  if (!buffer) {
    const { type, data } = header(frames(queue[0].data)[0], video.width, video.height);
    buffer = source.addSourceBuffer(type);
    buffer.onupdateend = advance;
    buffer.appendBuffer(data);
  } else if (buffer.buffered.length > 0 && buffer.buffered.start(0) < end - 2 * KEPT_SECONDS) {
    buffer.remove(0, end - KEPT_SECONDS);
  } else {
    const [{ data, seconds }] = queue.splice(0, 1);
    buffer.appendBuffer(segment(frames(data), ++count, end, seconds));
    end += seconds;
    if (!video.paused && video.currentTime < end - MAX_DELAY_SECONDS) video.currentTime = end - 2 * seconds;
    status.textContent = `live, fragment ${count}`;
  }
}

/**
 * @param {Uint8Array} data
 * @param {number} seconds
 */
function receive(data, seconds) {
  if (queue.length < MAX_QUEUED) queue.push({ data, seconds });
  advance();
}

/** @param {string} text */
function report(text) {
  status.textContent = text;
}

source.addEventListener("sourceopen", () => pull(`ws://${location.host}/`, "demo", { fragment: receive, trouble: report }), {
  once: true,
});
video.onerror = () => report(`cannot play: ${video.error?.message ?? "unknown error"}`);
video.src = URL.createObjectURL(source);
