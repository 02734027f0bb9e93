// Reads a stream's health, and says which of its encoder's settings hurt viewers.

import { bitrate, count, span } from "./format.js";

/** @typedef {import("./api.js").Health} Health */
/** @typedef {{ tone: "bad" | "warn", finding: string, remedy: string }} Advice */

/** Fewer seconds than this say too little. */
export const LEAST_SECONDS = 4;
/** The figures are those of this many seconds, so that a mended encoder soon shows. */
const RECENT_SECONDS = 20;
const KEYFRAME_SECONDS = 60;
const SILENCE_SECONDS = 3;
const LONGEST_KEYFRAME_INTERVAL = 4.1;
const SHORTEST_KEYFRAME_INTERVAL = 0.45;
const LOWEST_FRAME_RATE = 14;
/** A second is short of pictures if it has less than this share of the usual number. */
const DROP_SHARE = 0.7;
const PEAK_FACTOR = 2.5;
/** Smaller peaks trouble no viewer's link. */
const LEAST_PEAK_BITS = 2e6;
const MOST_BITS_WITHOUT_RENDITIONS = 8e6;
/** The media's clock runs at least this fast against the wall's, unless the encoder or its link cannot keep up. */
const LEAST_SPEED = 0.85;

const mean = (/** @type {number[]} */ values) => values.reduce((sum, value) => sum + value, 0) / (values.length || 1);

/**
 * Each keyframe's time, with how long after the one before it came.
 * @param {Health} health
 * @returns {[number, number][]}
 */
export const keyframeIntervals = ({ keyframes }) => keyframes.slice(1).map((time, index) => [time, time - keyframes[index]]);

/** @param {Health} health */
export function summarize(health) {
  const { seconds, keyframes, tracks } = health;
  const recent = seconds.slice(-RECENT_SECONDS);
  const end = (seconds.at(-1)?.time ?? 0) + 1;
  // The longest, since each change of scene cuts one short.
  const closed = Math.max(0, ...keyframeIntervals(health).flatMap(([time, interval]) => (time > end - KEYFRAME_SECONDS ? [interval] : [])));
  const open = end - (keyframes.at(-1) ?? seconds[0]?.time ?? end);
  return {
    recent,
    hasVideo: tracks.some((track) => track.kind === "video"),
    bits: mean(recent.map((second) => second.bits)),
    frameRate: mean(recent.map((second) => second.frames)),
    keyframeInterval: Math.max(closed, open),
    /** The next keyframe has not come, so the interval is at least that long. */
    isIntervalOpen: open > closed,
  };
}

/**
 * @param {Health} health
 * @param {{ isWebrtc: boolean, hasRenditions: boolean, speed?: number }} stream `speed` is 1 for real time.
 * @returns {Advice[]}
 */
export function advise(health, { isWebrtc, hasRenditions, speed = 1 }) {
  if (health.silence >= SILENCE_SECONDS) return [{ tone: "bad", finding: `Nothing has arrived for ${span(health.silence)}.`, remedy: "Viewers see a frozen picture. Check the encoder and its network." }];
  if (health.seconds.length < LEAST_SECONDS) return [];
  const { recent, hasVideo, bits, frameRate, keyframeInterval, isIntervalOpen } = summarize(health);
  const usualFrames = recent.map((second) => second.frames).sort((a, b) => a - b)[Math.floor(recent.length * 0.75)];
  const shortSeconds = recent.filter((second) => second.frames < DROP_SHARE * usualFrames).length;
  // Over two seconds, so that a keyframe alone is no peak.
  const peak = Math.max(...recent.slice(1).map((second, index) => (second.bits + recent[index].bits) / 2));
  const videos = health.tracks.filter((track) => track.kind === "video");
  const hasChoice = hasRenditions || videos.length > 1;
  // A WebRTC encoder sends keyframes when a viewer needs one, and chooses its own rates.
  const isConfigured = hasVideo && !isWebrtc;
  /** @type {[boolean, Advice["tone"], string, string][]} */
  const checks = [
    [speed < LEAST_SPEED, "bad", `Media arrives at ${Math.round(speed * 100)}% of real time.`, "Viewers run out and have to wait. Lower the bitrate, or choose a faster preset."],
    [
      isConfigured && keyframeInterval > LONGEST_KEYFRAME_INTERVAL,
      "warn",
      `Keyframes are ${isIntervalOpen ? "more than " : ""}${count(keyframeInterval)} s apart.`,
      "New viewers start late, and HLS falls further behind. Set the keyframe interval to 2 s.",
    ],
    [isConfigured && keyframeInterval < SHORTEST_KEYFRAME_INTERVAL, "warn", "Keyframes come several times a second.", "They take bits that the picture needs. Set the keyframe interval to 2 s."],
    [health.has_b_frames, "warn", "The video has B-frames.", "WebRTC viewers get it only while a node encodes it again. Set bframes=0 in OBS's x264 options, or -bf 0 in ffmpeg."],
    [isConfigured && frameRate < LOWEST_FRAME_RATE, "warn", `The video has only ${count(frameRate)} frames a second.`, "Motion looks jerky, and low-latency HLS falls behind. Send 25 or more."],
    [hasVideo && usualFrames >= LOWEST_FRAME_RATE && shortSeconds >= 2, "warn", `Frames were missing in ${shortSeconds} of the last ${recent.length} seconds.`, "The picture stutters. The encoder or its uplink is overloaded: lower the size or the bitrate."],
    [isConfigured && peak > LEAST_PEAK_BITS && peak > PEAK_FACTOR * bits, "warn", `The bitrate peaks at ${bitrate(peak)}, far above its mean.`, "Viewers on slow links stall at the peaks. Use a constant bitrate (CBR)."],
    [!hasChoice && bits > MOST_BITS_WITHOUT_RENDITIONS, "warn", `${bitrate(bits)} is more than many viewers' links carry.`, "Lower the bitrate, or add renditions with a rule."],
    [!hasRenditions && videos.length > 0 && videos.every((track) => track.codec === "HEVC"), "warn", "Many browsers cannot play H.265.", "Send H.264, or add renditions with a rule."],
  ];
  return checks.filter(([applies]) => applies).map(([, tone, finding, remedy]) => ({ tone, finding, remedy }));
}

/**
 * What to say when there is no advice. The speed is the last figure to be known.
 * @param {{ speed?: number }} stream
 * @returns {["dim" | "good", string]}
 */
export const allClear = ({ speed }) => (speed === undefined ? ["dim", "Still measuring. It takes 40 s to tell whether the stream keeps up."] : ["good", "Nothing in the encoder's settings hurts viewers."]);
