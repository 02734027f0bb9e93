// A stream's bitrate, frame rate and keyframe interval over time, with advice.

import { LEAST_SECONDS, advise, allClear, keyframeIntervals, summarize } from "./advice.js";
import { lineChart } from "./chart.js";
import { h } from "./dom.js";
import { bitrate, count, describeTracks } from "./format.js";
import { empty, facts, notice } from "./parts.js";

/** @typedef {import("./api.js").Health} Health */

const KEPT_SECONDS = 300;
/** The speed is measured over this long, and not told before. Media comes in bursts of up to a few seconds. */
const SPEED_MS = 40_000;

/** The node has only the last minute. This keeps more for as long as the page is open and the publisher stays. */
export function healthHistory() {
  /** @type {{ epoch: string | null, health: Health, clocks: { wall: number, media: number }[] } | undefined} */
  let kept;
  /**
   * @param {Health} fresh
   * @param {string | null} epoch
   */
  return (fresh, epoch) => {
    const start = fresh.seconds[0]?.time ?? Infinity;
    const end = fresh.seconds.at(-1)?.time ?? -Infinity;
    const keptEnd = kept?.health.seconds.at(-1)?.time ?? NaN;
    const before = kept?.epoch === epoch && keptEnd >= start - 1 && keptEnd <= end ? kept : undefined;
    const isOlder = (/** @type {number} */ time, /** @type {number} */ than) => time < than && time > end - KEPT_SECONDS;
    const health = {
      ...fresh,
      seconds: [...(before?.health.seconds ?? []).filter(({ time }) => isOlder(time, start)), ...fresh.seconds],
      keyframes: [...(before?.health.keyframes ?? []).filter((time) => isOlder(time, fresh.keyframes[0] ?? Infinity)), ...fresh.keyframes],
    };
    const now = { wall: performance.now(), media: end };
    const clocks = [...(before?.clocks ?? []), now];
    const oldest = clocks.findLastIndex(({ wall }) => now.wall - wall >= SPEED_MS);
    kept = { epoch, health, clocks: clocks.slice(Math.max(0, oldest)) };
    return { health, speed: oldest < 0 ? undefined : (1000 * (now.media - clocks[oldest].media)) / (now.wall - clocks[oldest].wall) };
  };
}

/**
 * @param {Health} health
 * @param {Parameters<typeof advise>[1]} stream
 */
export function drawHealth(health, stream) {
  const { hasVideo, bits, frameRate, keyframeInterval, isIntervalOpen } = summarize(health);
  const advice = advise(health, stream).map(({ tone, finding, remedy }) => notice(tone, h("strong", {}, finding), ` ${remedy}`));
  const tracks = facts({ Tracks: describeTracks(health.tracks) });
  if (health.seconds.length < LEAST_SECONDS) return [tracks, ...advice, empty("Still measuring…")];

  const end = health.seconds[health.seconds.length - 1].time;
  const reach = Math.max(60, health.seconds.length);
  /** @type {(name: string, value: string, points: [number, number][], format: (value: number) => string) => HTMLElement} */
  const measure = (name, value, points, format) =>
    h("div", { class: "measure" }, h("h3", {}, name), h("p", {}, value), lineChart(name, points.map(([time, value]) => [Math.max(0, end - time), value]), reach, format));
  const perSecond = (/** @type {number} */ value) => `${count(value)} fps`;
  const seconds = (/** @type {number} */ value) => `${count(value)} s`;
  const interval = stream.isWebrtc ? "On request" : (isIntervalOpen ? "over " : "") + seconds(keyframeInterval);
  const charts = [
    measure("Bitrate", bitrate(bits), health.seconds.map(({ time, bits }) => [time, bits]), bitrate),
    hasVideo && measure("Frame rate", perSecond(frameRate), health.seconds.map(({ time, frames }) => [time, frames]), perSecond),
    hasVideo && measure("Keyframe interval", interval, keyframeIntervals(health).flatMap(([time, length]) => [[time - length, length], [time, length]]).map(([time, length]) => [Math.max(time, end - reach), length]), seconds),
  ];
  return [tracks, h("div", { class: "measures" }, ...charts), ...(advice.length > 0 ? advice : [notice(...allClear(stream))])];
}
