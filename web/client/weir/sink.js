// Feeds a video element through Media Source, and keeps a live stream near its live point.

import { Unfit } from "./refusals.js";

const KEPT_SECONDS = 30;
const GAP_SECONDS = 0.3;
const MAX_QUEUED_BYTES = 64 << 20;
/** An iPhone has only the second. */
const Source = globalThis.MediaSource ?? /** @type {{ ManagedMediaSource?: typeof MediaSource }} */ (globalThis).ManagedMediaSource;

export const hasMediaSource = Boolean(Source);

/** @param {string} type */
export const canPlay = (type) => Source?.isTypeSupported(type) ?? false;

export class Sink {
  /** How far behind its newest media it may fall. */
  slackSeconds = 3;
  #video;
  #isLive;
  #hasSound;
  #source = new Source();
  /** @type {Uint8Array<ArrayBuffer>[]} */
  #queue = [];
  #queued = 0;
  #received = 0;
  /** @type {SourceBuffer | undefined} */
  #buffer;
  #mustClear = false;
  #isWhole = false;

  /**
   * @param {HTMLVideoElement} video
   * @param {string} type
   * @param {number} [seconds] A file's length. A live stream has none.
   */
  constructor(video, type, seconds) {
    if (!canPlay(type)) throw new Unfit(`this browser cannot play ${type}`);
    this.#video = video;
    this.#isLive = seconds === undefined;
    this.#hasSound = /mp4a|opus/i.test(type);
    const open = () => {
      // The video may have been given another source while this event waited.
      if (this.#source.readyState !== "open") return;
      URL.revokeObjectURL(video.src);
      if (seconds) this.#source.duration = seconds;
      this.#buffer = this.#source.addSourceBuffer(type);
      this.#buffer.onupdateend = () => (this.#follow(), this.#advance());
      this.#advance();
    };
    this.#source.addEventListener("sourceopen", open, { once: true });
    Object.assign(video, { disableRemotePlayback: true, srcObject: null, src: URL.createObjectURL(this.#source) });
  }

  /** @param {Uint8Array<ArrayBuffer>} data */
  append(data) {
    if (this.#video.error) throw new Unfit(this.#video.error.message || "the media cannot be decoded");
    if ((this.#queued += data.length) > MAX_QUEUED_BYTES) throw new Error("the player fell too far behind");
    this.#received += data.length;
    this.#queue.push(data);
    this.#advance();
  }

  /** What comes next is from another place in the file. */
  clear() {
    [this.#mustClear, this.#isWhole, this.#queue, this.#queued] = [true, false, [], 0];
    this.#advance();
  }

  /** Until it is told, the browser waits for more and holds the last frames back. */
  end() {
    this.#isWhole = true;
    this.#advance();
  }

  get isAppending() {
    return this.#queue.length > 0 || Boolean(this.#buffer?.updating);
  }

  /** Whether the video has media for the time that it is at. */
  get hasPresent() {
    const { buffered, currentTime } = this.#video;
    return Array.from({ length: buffered.length }).some((_, index) => buffered.start(index) - GAP_SECONDS <= currentTime && currentTime <= buffered.end(index));
  }

  /** Seconds of media that lie ahead. */
  get ahead() {
    const { buffered, currentTime } = this.#video;
    return buffered.length ? buffered.end(buffered.length - 1) - currentTime : 0;
  }

  /** @returns {import("./play.js").Controls} */
  get controls() {
    const video = this.#video;
    return {
      stats: () => ({ bytes: this.#received, delay: this.#isLive ? this.ahead : undefined, hasSound: this.#hasSound }),
      timeline: () => (this.#isLive || !Number.isFinite(video.duration) ? undefined : { start: 0, end: video.duration, isLive: false }),
    };
  }

  /** The buffer does one thing at a time. */
  #advance() {
    const [buffer, { buffered, currentTime }] = [this.#buffer, this.#video];
    if (!buffer || buffer.updating || this.#source.readyState === "closed" || this.#video.error) return;
    const from = this.#isLive ? currentTime + this.ahead : currentTime;
    if (this.#mustClear) {
      this.#mustClear = false;
      buffer.remove(0, Infinity);
    } else if (buffered.length && buffered.start(0) < from - 2 * KEPT_SECONDS) {
      buffer.remove(0, from - KEPT_SECONDS);
    } else if (this.#queue.length) {
      const all = new Uint8Array(this.#queued);
      this.#queue.splice(0).reduce((at, part) => (all.set(part, at), at + part.length), 0);
      this.#queued = 0;
      buffer.appendBuffer(all);
    } else if (this.#isWhole && this.#source.readyState === "open") {
      this.#source.endOfStream();
    }
  }

  /** Steps over gaps, and forward when it has fallen behind. */
  #follow() {
    const video = this.#video;
    const { buffered, currentTime } = video;
    const next = Array.from({ length: buffered.length }, (_, index) => index).find((index) => buffered.end(index) > currentTime + GAP_SECONDS);
    if (next === undefined || video.seeking) return;
    if (buffered.start(next) > currentTime) video.currentTime = buffered.start(next) + 0.001;
    else if (this.#isLive && !video.paused && this.ahead > this.slackSeconds) video.currentTime += this.ahead - this.slackSeconds / 2;
  }
}
