// A small chart of the last few minutes.

import { h, svg } from "./dom.js";

export const SPAN_MS = 120_000;

/**
 * @param {string} name
 * @param {[number, number][]} points Each time, and its value.
 * @param {(value: number) => string} format
 */
export function chart(name, points, format) {
  const [now, peak] = [Date.now(), Math.max(0, ...points.map(([, value]) => value))];
  const placed = points.map(([time, value]) => [100 - (100 * (now - time)) / SPAN_MS, 99 - (90 * value) / (peak || 1)]);
  // A line needs two points.
  if (placed.length === 1) placed.unshift([placed[0][0] - 1, placed[0][1]]);
  const area = [[placed[0]?.[0] ?? 100, 100], ...placed, [100, 100]];
  const attributes = { class: "chart", viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": `${name}, at most ${format(peak)}` };
  return [
    svg("svg", attributes, svg("polygon", { points: area.join(" ") }), svg("polyline", { points: placed.join(" ") })),
    h("div", { class: "row axis dim" }, h("span", {}, "2 min ago"), h("span", {}, `peak ${format(peak)}`), h("span", {}, "now")),
  ];
}
