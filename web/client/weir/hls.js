// Plays HLS: through hls.js, which is loaded from the node when it is first needed, or else natively.

import { ask, describe } from "./attempts.js";
import { followKeys } from "./clear-key.js";
import { playNatively } from "./hls-native.js";
import { qualitySwitch } from "./hls-quality.js";
import { followMetadata } from "./metadata.js";
import { bestFirst, notesOf, playlistPath, qualities, readOffer } from "./playlist.js";
import { recordingClock } from "./recording-clock.js";
import { Unfit, errorOf } from "./refusals.js";
import { sleep, urlOf } from "./requests.js";
import { hasMediaSource } from "./sink.js";
import { followCaptions, trackLabel } from "./tracks.js";

/** @typedef {typeof import("hls.js").default} Library */

/** A viewer who is further behind than this has chosen to be. */
const REWOUND_SECONDS = 8;
const KEPT_SECONDS = 30;
const STALL_CHECK_MS = 2000;
/** The bitrate is that of this many segments or parts. */
const MEASURED_PIECES = 30;

/** @type {Library | undefined} */
let library;
let failedLoads = 0;

/**
 * It looks beside this module first, since a page's policy may allow no other scripts. In a bundle, only the node has it.
 * @param {URL} base
 */
async function loadLibrary(base) {
  const here = import.meta.url;
  const folders = [...(here.endsWith("/weir/hls.js") ? [here] : []), new URL("weir/", base).href];
  for (const url of new Set(folders.map((folder) => new URL("vendor/hls.js", folder).href))) {
    // Browsers remember that an import has failed, so each try has another URL.
    library ??= await import(/* webpackIgnore: true */ /* @vite-ignore */ failedLoads ? `${url}?${failedLoads}` : url).then((module) => module.default, () => undefined);
  }
  if (!library) failedLoads++;
  return library;
}

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./play.js").Screen} screen
 */
export async function playHls(attempt, screen) {
  const { video, recording, piece } = screen;
  const isNative = video.canPlayType("application/vnd.apple.mpegurl") !== "";
  if (!hasMediaSource && !isNative) throw new Unfit("this browser cannot play HLS");
  // An encoder's renditions outlast their stream for a while.
  if (attempt.state() === "waiting" && !(await describe(attempt))) return;
  let path = recording ? `recordings/${recording}/index.m3u8${piece && `?${piece}`}` : playlistPath(attempt.stream);
  const text = await ask(attempt, path).catch((error) => {
    if (!error.message.includes("only classic HLS")) throw error;
    return ask(attempt, (path = path.replace(/llhls\.m3u8$/, "master.m3u8")));
  });
  if (text === undefined) return;
  const offer = readOffer(text);
  offer.notes.forEach(screen.leftOut);
  followMetadata(screen, attempt.signal);
  const Hls = hasMediaSource ? await loadLibrary(attempt.base) : undefined;
  if (attempt.signal.aborted) return;
  const { place } = screen;
  // The viewer keeps its place in a recording, also if the playlist now begins later.
  const clock = recordingClock(text);
  Object.assign(place, { isFile: Boolean(recording), seconds: clock.timeAt(place.clock.clockAt(place.seconds)), clock });
  const orEnd = (/** @type {Promise<void>} */ playing) => (recording ? playing : Promise.race([playing, streamEnd(attempt, video, offer)]));
  if (Hls?.isSupported()) return orEnd(playWith(Hls, attempt, screen, path, offer));
  // With Media Source, the other faces do better than a browser's own HLS.
  if (isNative && (!hasMediaSource || screen.takesPart)) return orEnd(playNatively(attempt, screen, path, offer));
  throw new Unfit(Hls ? "this browser cannot play HLS" : "hls.js did not load; the node may have been built without it");
}

/**
 * The playlist of renditions is slow to tell of the stream's end, so this asks when the video stands still. A viewer who has
 * paused is left alone only where there is a past to go on with.
 * @param {import("./attempts.js").Attempt} attempt
 * @param {HTMLVideoElement} video
 * @param {import("./playlist.js").Offer} offer
 */
async function streamEnd(attempt, video, { rewinds }) {
  while (!attempt.signal.aborted) {
    const before = video.currentTime;
    await sleep(STALL_CHECK_MS);
    if ((video.paused && rewinds) || video.currentTime !== before) continue;
    if (!(await describe({ ...attempt, found() {} }).catch(() => true))) return;
  }
}

/**
 * It goes by the media's own time, since a player loads ahead as fast as it can.
 * @param {{ type: string, bytes: number, seconds: number }[]} pieces
 */
function bitrateOf(pieces) {
  const sum = (/** @type {string} */ type, /** @type {"bytes" | "seconds"} */ field) => pieces.reduce((total, piece) => total + (piece.type === type ? piece[field] : 0), 0);
  return ["main", "audio"].reduce((total, type) => total + ((8 * sum(type, "bytes")) / sum(type, "seconds") || 0), 0) || NaN;
}

/**
 * @param {Library} Hls
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./play.js").Screen} screen
 * @param {string} path
 * @param {import("./playlist.js").Offer} offer
 */
async function playWith(Hls, attempt, screen, path, offer) {
  const { video, place, chosen, recording } = screen;
  const { Events, DefaultConfig } = Hls;
  // After a few tries, another node is the better hope.
  const fragLoadPolicy = { default: { ...DefaultConfig.fragLoadPolicy.default, errorRetry: { maxNumRetry: 3, retryDelayMs: 500, maxRetryDelayMs: 2000 } } };
  const hls = new Hls({ startPosition: recording ? place.seconds : -1, backBufferLength: KEPT_SECONDS, maxLiveSyncPlaybackRate: 1.1, preserveManualLevelOnError: true, fragLoadPolicy, enableCEA708Captions: offer.subtitles.length === 0 });
  const captions = followCaptions(screen, offer, attempt.signal);
  const changeLevel = qualitySwitch(Hls, hls, video);
  const levels = () => hls.levels.filter(({ audioCodec }) => audioCodec === hls.levels[hls.firstLevel]?.audioCodec).sort(bestFirst);
  const liveEdge = () => (hls.latestLevelDetails?.live ? hls.liveSyncPosition : undefined) ?? hls.latestLevelDetails?.edge ?? 0;
  let bytes = 0;
  /** @type {Parameters<typeof bitrateOf>[0]} */
  let pieces = [];
  let isPlaced = false;

  /** @type {Record<import("./play.js").Setting, () => void>} */
  const appliers = {
    quality: () => changeLevel(hls.levels.indexOf(levels()[Number(chosen.quality)])),
    audio() {
      if (hls.audioTracks[Number(chosen.audio)]) hls.audioTrack = Number(chosen.audio);
    },
    captions: captions.apply,
  };
  screen.attach({
    stats: () => ({ bytes, bitrate: bitrateOf(pieces), throughput: hls.bandwidthEstimate, delay: recording || !hls.latency ? undefined : hls.latency, hasSound: hls.audioTracks.length > 0 || hls.levels.some((level) => level.audioCodec || !level.videoCodec) }),
    choices: () => ({
      quality: qualities(levels()),
      audio: hls.audioTracks.length > 1 ? hls.audioTracks.map(({ lang, name }, index) => ({ id: String(index), label: trackLabel(lang, name) })) : [],
      captions: captions.choices(),
    }),
    apply: (setting) => appliers[setting](),
    timeline() {
      const details = hls.latestLevelDetails;
      if (!details || !(recording || offer.rewinds)) return undefined;
      return { start: details.fragmentStart, end: recording ? details.edge : liveEdge(), isLive: !recording };
    },
    goLive: () => void (video.currentTime = liveEdge()),
    // In a request of its own, so that caches go on sharing playlists and segments.
    report(cmcd) {
      const playlist = hls.levels[hls.loadLevel]?.uri;
      if (!playlist || recording) return;
      const url = `${playlist}${playlist.includes("?") ? "&" : "?"}CMCD=${encodeURIComponent(cmcd)}`;
      fetch(url, { method: "HEAD", cache: "no-store", signal: attempt.signal }).catch(() => {});
    },
  });

  /** @type {Promise<void>} */
  const playing = new Promise((resolve, reject) => {
    hls.config.pLoader = followKeys(Hls, attempt, video, reject);
    hls.on(Events.MANIFEST_PARSED, appliers.quality);
    hls.on(Events.SUBTITLE_TRACKS_UPDATED, appliers.captions);
    hls.on(Events.AUDIO_TRACKS_UPDATED, appliers.audio);
    hls.on(Events.FRAG_LOADED, (_, { frag, part }) => {
      const { stats, duration } = part ?? frag;
      bytes += stats.loaded;
      if (duration > 0) pieces = [...pieces, { type: frag.type, bytes: stats.loaded, seconds: duration }].slice(-MEASURED_PIECES);
    });
    hls.on(Events.LEVEL_SWITCHING, () => (pieces = pieces.filter(({ type }) => type !== "main")));
    hls.on(Events.LEVEL_LOADED, (_, { details }) => {
      if (isPlaced) return;
      isPlaced = true;
      // Nodes keep the playlist of a stream that has ended for a while.
      if (!details.live && !recording) return resolve();
      attempt.found();
      const { date = NaN } = place;
      const resumed = details.fragments.filter(({ programDateTime }) => programDateTime !== null && programDateTime <= date).pop();
      if (resumed) video.addEventListener("loadedmetadata", () => (video.currentTime = resumed.start + (date - Number(resumed.programDateTime)) / 1000), { once: true, signal: attempt.signal });
      screen.start(Boolean(recording || resumed));
      try {
        notesOf(details.m3u8).forEach(screen.leftOut);
      } catch (error) {
        reject(error);
      }
    });
    hls.on(Events.LEVEL_UPDATED, (_, { details }) => recording && (place.clock = recordingClock(details.m3u8, details.fragmentStart)));
    // Where there is no rewinding, a stall or a pause does not leave the viewer behind.
    hls.on(Events.LEVEL_UPDATED, () => {
      if (!recording && !offer.rewinds && !video.paused && video.readyState > 0 && liveEdge() - video.currentTime > REWOUND_SECONDS) video.currentTime = liveEdge();
    });
    // The renditions have ended, and their stream may go on without them.
    hls.on(Events.LEVEL_UPDATED, async (_, { details }) => {
      const isAtEnd = !recording && !details.live && details.edge - video.currentTime < REWOUND_SECONDS;
      if (isAtEnd && (await describe({ ...attempt, found() {} }).catch(() => false))) reject(new Error("the renditions have ended"));
    });
    hls.on(Events.MEDIA_ENDED, () => recording || resolve());
    hls.on(Events.ERROR, (_, data) => {
      const status = data.response?.code;
      // After a 401 the next attempt gets a new token, or the cause. After a 403 it would be a new viewer, and undo a kick.
      const body = status === 403 ? bodyOf(data.networkDetails) : "";
      // A rule has changed the stream's encryption, and with that its playlists.
      if (body.includes("is encrypted")) reject(new Error("the stream's encryption has changed"));
      else if (status === 403) reject(errorOf(status, body || '{"detail":"an operator closed this session"}'));
      else if (status === 401 || (data.fatal && (video.played.length > 0 || data.type === Hls.ErrorTypes.NETWORK_ERROR))) reject(new Error("the connection was lost"));
      else if (data.fatal) reject(new Unfit(`this browser cannot play the stream as HLS: ${data.error.message}`));
    });
    attempt.signal.addEventListener("abort", () => resolve());
  });
  video.srcObject = null;
  hls.attachMedia(video);
  hls.loadSource(urlOf(attempt, path).href);
  try {
    await playing;
    place.date = undefined;
  } catch (error) {
    if (video.readyState > 0) place.date = offer.rewinds && liveEdge() - video.currentTime > REWOUND_SECONDS ? hls.playingDate?.getTime() : undefined;
    throw error;
  } finally {
    hls.destroy();
  }
}

/** @param {unknown} request */
function bodyOf(request) {
  if (!(request instanceof XMLHttpRequest)) return "";
  return request.response instanceof ArrayBuffer ? new TextDecoder().decode(request.response) : String(request.response ?? "");
}
