// Plays HLS with the browser's own player, which chooses the quality itself.

import { Unfit } from "./refusals.js";
import { urlOf } from "./requests.js";
import { followCaptions, trackLabel } from "./tracks.js";

/** Such a player does not tell that its node is gone. */
const STALL_MS = 15_000;

/** @typedef {{ language: string, label: string, enabled: boolean }} AudioTrack */

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./play.js").Screen} screen
 * @param {string} path
 * @param {import("./playlist.js").Offer} offer
 */
export async function playNatively(attempt, screen, path, offer) {
  const { video, place, chosen, recording } = screen;
  const { signal } = attempt;
  const captions = followCaptions(screen, offer, signal);
  const audioTracks = () => Array.from(/** @type {{ audioTracks?: ArrayLike<AudioTrack> }} */ (video).audioTracks ?? []);
  const apply = () => {
    captions.apply();
    if (audioTracks()[Number(chosen.audio)]) audioTracks().forEach((track, index) => (track.enabled = index === Number(chosen.audio)));
  };
  const range = () => (video.seekable.length ? { start: video.seekable.start(0), end: video.seekable.end(video.seekable.length - 1), isLive: !recording } : undefined);
  screen.attach({
    stats: () => ({ bytes: NaN, hasSound: true }),
    choices: () => ({
      audio: audioTracks().length > 1 ? audioTracks().map(({ language, label }, index) => ({ id: String(index), label: trackLabel(language, label) })) : [],
      captions: captions.choices(),
    }),
    apply,
    timeline: () => (recording || offer.rewinds ? range() : undefined),
    goLive: () => void (video.currentTime = range()?.end ?? video.currentTime),
  });

  let watchdog = 0;
  /** @type {Promise<void>} */
  const playing = new Promise((resolve, reject) => {
    let hasPlayed = false;
    let before = NaN;
    watchdog = setInterval(() => {
      if (!video.paused && video.currentTime === before) reject(new Error("the connection was lost"));
      before = video.currentTime;
    }, STALL_MS);
    video.addEventListener("loadedmetadata", apply, { signal });
    video.addEventListener("playing", () => (hasPlayed = true), { signal });
    video.addEventListener("ended", () => recording || resolve(), { signal });
    video.addEventListener("error", () => reject(hasPlayed || video.error?.code === MediaError.MEDIA_ERR_NETWORK ? new Error("the connection was lost") : new Unfit(`this browser cannot play the stream as HLS: ${video.error?.message}`)), { signal });
    signal.addEventListener("abort", () => resolve());
  });
  const { seconds } = place;
  attempt.found();
  Object.assign(video, { srcObject: null, src: urlOf(attempt, path).href });
  if (recording && seconds > 0) video.addEventListener("loadedmetadata", () => (video.currentTime = seconds), { once: true, signal });
  screen.start(Boolean(recording));
  await playing.finally(() => {
    clearInterval(watchdog);
    // Or else it would go on loading.
    video.removeAttribute("src");
    video.load();
  });
}
