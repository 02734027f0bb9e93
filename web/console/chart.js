// Small charts: a line over the last minutes, and bars over a range of dates.

import { h, svg } from "./dom.js";
import { count } from "./format.js";

/** @typedef {(value: number) => string} Format */

/** The round number at the top of the scale, which the peak stays below. */
function ceiling(/** @type {number} */ peak) {
  const power = 10 ** Math.floor(Math.log10(peak || 1));
  return ([1, 2, 3, 4, 5, 6, 8].find((step) => step * power > peak) ?? 10) * power;
}

/**
 * @param {string} label What it shows, for those who cannot see it.
 * @param {string} top
 * @param {string[]} ticks Spread evenly below it.
 * @param {Element[]} marks In a square of 100 by 100.
 */
function frame(label, top, ticks, marks) {
  const plot = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img" }, svg("title", {}, label), ...marks);
  return h("div", { class: "chart" }, h("small", {}, top), plot, h("div", { class: "axis" }, ...ticks.map((tick) => h("small", {}, tick))));
}

/**
 * @param {string} name
 * @param {[number, number | null][]} points How many seconds ago, and the value then. Null breaks the line.
 * @param {number} seconds How far back it reaches.
 * @param {Format} format
 */
export function lineChart(name, points, seconds, format) {
  const recent = points.filter(([ago]) => ago <= seconds);
  const peak = Math.max(0, ...recent.map(([, value]) => value ?? 0));
  const top = ceiling(peak);
  /** @type {number[][][]} */
  const runs = [[]];
  for (const [ago, value] of recent) {
    if (value === null) runs.push([]);
    else runs[runs.length - 1].push([100 - (100 * ago) / seconds, 100 - (100 * value) / top]);
  }
  const draw = (/** @type {number[][]} */ run) => {
    // A line needs two points.
    const line = run.length === 1 ? [[run[0][0] - 1, run[0][1]], ...run] : run;
    const area = [[line[0][0], 100], ...line, [line[line.length - 1][0], 100]];
    return [svg("polygon", { points: area.join(" ") }), svg("polyline", { points: line.join(" ") })];
  };
  return frame(`${name}, at most ${format(peak)}`, format(top), [`${count(seconds / 60)} min ago`, "now"], runs.filter((run) => run.length > 0).flatMap(draw));
}

/**
 * @param {string} name
 * @param {[string, number][]} bars Each one's label and value.
 * @param {string[]} ticks
 * @param {Format} format
 * @param {number} [unit] The scale ends at a round number of these.
 */
export function barChart(name, bars, ticks, format, unit = 1) {
  const peak = Math.max(0, ...bars.map(([, value]) => value));
  const top = ceiling(peak / unit) * unit;
  const width = 100 / bars.length;
  const draw = (/** @type {[string, number]} */ [label, value], /** @type {number} */ index) => {
    // The least that is not nothing still shows.
    const height = value && Math.max(1, (100 * value) / top);
    return svg("rect", { x: (index + 0.1) * width, y: 100 - height, width: 0.8 * width, height }, svg("title", {}, `${label}: ${format(value)}`));
  };
  return frame(`${name}, at most ${format(peak)}`, format(top), ticks, bars.map(draw));
}
