// What the player plays, and what its controls do. It draws nothing.

import { INTERRUPTED } from "../attempts.js";
import { play, usualFaces } from "../play.js";
import { playlistPath, qualities, readOffer } from "../playlist.js";
import { recordingClock } from "../recording-clock.js";
import { getIfThere, sleep } from "../requests.js";
import { stateOf } from "./state.js";

/** @typedef {import("../play.js").Setting} Setting */

/** How long the start waits to learn whether the stream has choices. If it learns that later, it changes the face. */
const OFFER_MS = 500;
/** The seat of a connection that has just closed is free only after a moment. */
const SEAT_RETRY_MS = 2500;
const AT_LIVE_SECONDS = 5;
/** The bitrate is taken over this many measurements, since segments come in bursts. */
const SAMPLES = 20;

export class Session {
  video;
  /** @type {import("../attempts.js").Status | undefined} */
  status;
  /** @type {Partial<Record<Setting, string>>} */
  chosen = {};
  /** @type {(import("../play.js").Stats & { bitrate: number }) | undefined} */
  stats;
  /** The browser muted the video, and the viewer has not yet asked for sound. */
  isSoundBlocked = false;

  #options;
  #changed;
  #closed = new AbortController();
  /** @type {ReturnType<typeof play> | undefined} */
  #playback;
  /** @type {import("../playlist.js").Offer | undefined} */
  #offer;
  #isAskingOffer = false;
  #prefersHls = false;
  #hasPlayed = false;
  #hasRetriedSeat = false;
  #isFile = false;
  #lostAt = -Infinity;
  #progress = { value: NaN, at: 0 };
  /** @type {{ bytes: number, at: number }[]} */
  #samples = [];

  /**
   * @param {HTMLVideoElement} video
   * @param {import("../player.js").PlayerOptions} options
   * @param {() => void} changed
   */
  constructor(video, options, changed) {
    this.video = video;
    this.#options = options;
    this.#changed = changed;
    video.addEventListener("volumechange", () => (this.isSoundBlocked &&= video.muted), { signal: this.#closed.signal });
  }

  open() {
    const { autoplay, recording, poster } = this.#options;
    if (poster) this.video.poster = poster;
    this.#loadPoster();
    if (autoplay !== false || recording) this.connect();
  }

  close() {
    this.#closed.abort();
    this.#playback?.stop();
    this.#dropPoster();
    this.#clear();
  }

  async connect() {
    this.status = { state: "connecting" };
    this.#playback?.stop();
    this.#playback = undefined;
    await Promise.race([this.refreshOffer(), sleep(OFFER_MS)]);
    if (!this.#playback) this.#play();
  }

  get state() {
    const now = performance.now();
    const isFile = this.#isFile;
    return stateOf({ status: this.status, hasPlayed: this.#hasPlayed, isFile, isAtEnd: isFile && this.video.ended, sinceLossMs: now - this.#lostAt, stalledMs: now - this.#progress.at });
  }

  /** Whether there is media to pause, seek or hear. */
  get hasMedia() {
    return this.status?.state === "live" || (this.state === "reconnecting" && this.video.readyState > 0);
  }

  get clock() {
    return this.#playback?.clock() ?? recordingClock();
  }

  get timeline() {
    return this.#playback?.timeline();
  }

  get isAtLive() {
    const { timeline, video } = this;
    const behind = timeline ? timeline.end - video.currentTime : this.status?.face === "hls" ? (this.stats?.delay ?? 0) - 2 * AT_LIVE_SECONDS : 0;
    return !video.paused && behind < AT_LIVE_SECONDS;
  }

  /** The stream has choices that only HLS gives, and that did not play. */
  get lacksHls() {
    return this.#prefersHls && this.status?.state === "live" && this.status.face !== "hls";
  }

  /** @param {Setting} setting */
  choices(setting) {
    if (setting === "quality" && this.status?.face === "webrtc") return qualities(this.#offer?.layers ?? []);
    return this.#playback?.choices()[setting] ?? [];
  }

  /**
   * @param {Setting} setting
   * @param {string} id
   */
  choose(setting, id) {
    this.chosen[setting] = id;
    this.#playback?.choose(setting, id);
    this.#changed();
  }

  get showsCaptions() {
    return (this.chosen.captions ?? "off") !== "off";
  }

  toggleCaptions() {
    if (this.choices("captions").length) this.choose("captions", this.showsCaptions ? "off" : "on");
  }

  togglePause() {
    if (this.state === "idle") this.connect();
    else if (this.hasMedia && !this.video.paused) this.video.pause();
    // It is refused if the source changes first, and the new one then starts by itself.
    else if (this.hasMedia) this.video.play().catch(() => {});
    this.#changed();
  }

  toggleMute() {
    this.setVolume(this.video.muted || this.video.volume === 0 ? this.video.volume || 1 : 0);
  }

  /** @param {number} volume 0 mutes, and keeps the volume for later. */
  setVolume(volume) {
    this.video.muted = volume < 0.01;
    if (!this.video.muted) this.video.volume = Math.min(volume, 1);
  }

  /** @param {number} seconds */
  seek(seconds) {
    const { timeline } = this;
    if (!timeline) return;
    // The oldest second of a live stream is about to go.
    const start = timeline.start + (timeline.isLive ? 1 : 0);
    this.video.currentTime = Math.min(Math.max(seconds, start), timeline.end);
  }

  goLive() {
    if (this.hasMedia && !this.#isFile) this.#playback?.goLive();
  }

  /** Call it at even intervals. */
  async measure() {
    const stats = await this.#playback?.stats().catch(() => undefined);
    const { video } = this;
    const at = performance.now();
    // Over WebRTC, the video's time goes on whether or not anything comes.
    const value = video.srcObject ? (stats?.bytes ?? 0) : video.currentTime;
    if (value !== this.#progress.value || video.paused) this.#progress = { value, at };
    if (!stats) return void (this.stats = undefined);
    this.#samples = [...this.#samples.filter(({ bytes }) => bytes <= stats.bytes), { bytes: stats.bytes, at }].slice(-SAMPLES);
    const [first] = this.#samples;
    this.stats = { ...stats, delay: stats.delay ?? this.stats?.delay, bitrate: stats.bitrate ?? (8000 * (stats.bytes - first.bytes)) / (at - first.at) };
  }

  /** Learns what the stream has to choose from, and goes over to HLS if that needs it. */
  async refreshOffer() {
    const { stream, faces } = this.#options;
    const isOfUse = stream != null && !this.#isFile && this.status?.face !== "hls" && (!faces || faces.includes("webrtc"));
    if (!isOfUse || this.#isAskingOffer) return;
    this.#isAskingOffer = true;
    const playlist = await getIfThere(this.#options, playlistPath(stream), this.#closed.signal);
    this.#isAskingOffer = false;
    this.#offer = playlist && readOffer(await playlist.text());
    if (!this.#offer?.needsHls || faces || this.#prefersHls) return;
    this.#prefersHls = true;
    if (this.#playback && this.status?.state !== "failed") this.#play();
  }

  #play() {
    if (this.#closed.signal.aborted) return;
    const { stream, recording, from, to, url, token, autoplay, onMetadata } = this.#options;
    const usual = usualFaces(this.#options);
    const faces = this.#options.faces ?? (this.#prefersHls ? [...new Set(/** @type {typeof usual} */ (["hls", ...usual]))] : undefined);
    this.#playback?.stop();
    this.#playback = play(this.video, { stream, recording, from, to, url, token, faces, onMetadata, autoplay: recording ? autoplay : true, onStatus: (status) => queueMicrotask(() => this.#hear(status)) });
    for (const [setting, id] of Object.entries(this.chosen)) this.#playback.choose(/** @type {Setting} */ (setting), id);
  }

  /** @param {import("../attempts.js").Status} status */
  #hear(status) {
    if (status.state === "stopped" || this.#closed.signal.aborted) return;
    if (status.reason === "too-many-viewers" && !this.#hasRetriedSeat) {
      this.#hasRetriedSeat = true;
      return void sleep(SEAT_RETRY_MS).then(() => this.#play());
    }
    const before = this.status?.state;
    const wasInterrupted = this.state === "reconnecting";
    this.status = status;
    if (status.state === "live") {
      this.#begin(before !== "live");
    } else if (status.state === "reconnecting" && (before === "live" || wasInterrupted) && status.detail !== INTERRUPTED) {
      this.#lostAt = performance.now();
    } else if (status.state === "connecting" && before === "waiting") {
      this.#loadPoster();
    } else if (status.state === "waiting") {
      this.#offer = undefined;
    } else if (status.state === "failed") {
      this.#clear();
    }
    this.#options.onStatus?.(status);
    this.#changed();
  }

  /** @param {boolean} isNew It is not only going on after a pause or a seek. */
  #begin(isNew) {
    this.#hasPlayed = true;
    this.#hasRetriedSeat = false;
    this.#isFile = this.timeline?.isLive === false;
    this.#lostAt = -Infinity;
    this.#progress.at = performance.now();
    this.isSoundBlocked ||= Boolean(this.status?.isSoundBlocked) && isNew;
    if (isNew && !this.#offer) this.refreshOffer();
  }

  async #loadPoster() {
    const { stream, poster } = this.#options;
    if (poster != null || stream == null) return;
    const picture = await getIfThere(this.#options, `${encodeURIComponent(stream)}.jpg`, this.#closed.signal);
    if (!picture || this.#closed.signal.aborted) return;
    this.#dropPoster();
    this.video.poster = URL.createObjectURL(picture);
  }

  #dropPoster() {
    if (this.#options.poster == null) URL.revokeObjectURL(this.video.poster);
  }

  /** What is buffered would play on. */
  #clear() {
    this.video.srcObject = null;
    this.video.removeAttribute("src");
    this.video.load();
  }
}
