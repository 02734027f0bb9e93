// Feeds a video element through Media Source, and keeps it near the live point.

import { Unfit, start } from "./attempts.js";

const KEPT_SECONDS = 30;
const MAX_QUEUED_BYTES = 64 << 20;
/** An iPhone has only the second. */
const Source = globalThis.MediaSource ?? /** @type {{ ManagedMediaSource?: typeof MediaSource }} */ (globalThis).ManagedMediaSource;

/** @param {string} type */
export const canPlay = (type) => Source?.isTypeSupported(type) ?? false;

export class Sink {
  /** How far behind its newest media it may fall. */
  slackSeconds = 3;
  #video;
  #source = new Source();
  /** @type {Uint8Array<ArrayBuffer>[]} */
  #queue = [];
  #queued = 0;
  /** @type {SourceBuffer | undefined} */
  #buffer;

  /**
   * @param {HTMLVideoElement} video
   * @param {string} type
   */
  constructor(video, type) {
    if (!canPlay(type)) throw new Unfit(`this browser cannot play ${type}`);
    this.#video = video;
    const open = () => {
      URL.revokeObjectURL(video.src);
      this.#buffer = this.#source.addSourceBuffer(type);
      this.#buffer.onupdateend = () => (this.#follow(), this.#advance());
      this.#advance();
    };
    this.#source.addEventListener("sourceopen", open, { once: true });
    Object.assign(video, { disableRemotePlayback: true, srcObject: null, src: URL.createObjectURL(this.#source) });
    start(video);
  }

  /** @param {Uint8Array<ArrayBuffer>} data */
  append(data) {
    if (this.#video.error) throw new Unfit(this.#video.error.message || "the media cannot be decoded");
    if ((this.#queued += data.length) > MAX_QUEUED_BYTES) throw new Error("the player fell too far behind");
    this.#queue.push(data);
    this.#advance();
  }

  /** Seconds of media that lie ahead. */
  get ahead() {
    const { buffered, currentTime } = this.#video;
    return buffered.length ? buffered.end(buffered.length - 1) - currentTime : 0;
  }

  /** The buffer does one thing at a time. */
  #advance() {
    const [buffer, { buffered, currentTime }] = [this.#buffer, this.#video];
    if (!buffer || buffer.updating || this.#source.readyState !== "open" || this.#video.error) return;
    const from = this.slackSeconds === Infinity ? currentTime : currentTime + this.ahead;
    if (buffered.length && buffered.start(0) < from - 2 * KEPT_SECONDS) {
      buffer.remove(0, from - KEPT_SECONDS);
    } else if (this.#queue.length) {
      const all = new Uint8Array(this.#queued);
      this.#queue.splice(0).reduce((at, part) => (all.set(part, at), at + part.length), 0);
      this.#queued = 0;
      buffer.appendBuffer(all);
    }
  }

  /** Steps over gaps, and forward when it has fallen behind. */
  #follow() {
    const video = this.#video;
    const { buffered, currentTime } = video;
    const next = Array.from({ length: buffered.length }, (_, index) => index).find((index) => buffered.end(index) > currentTime + 0.3);
    if (next === undefined || video.seeking) return;
    if (buffered.start(next) > currentTime) video.currentTime = buffered.start(next) + 0.001;
    else if (!video.paused && this.ahead > this.slackSeconds) video.currentTime += this.ahead - this.slackSeconds / 2;
  }
}
