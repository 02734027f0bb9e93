// How viewers fare, by what their players report.

import { wholeList, withQuery } from "./api.js";
import { h } from "./dom.js";
import { bitrate, count, counted, millis } from "./format.js";
import { NONE_KNOWN, gapNotice, panel } from "./panel.js";
import { badge, empty, facts, noted } from "./parts.js";

/** @typedef {import("./api.js").NodePlayback} NodePlayback */

/** @param {import("./api.js").Session} session */
export function playbackOf({ playback }) {
  if (!playback) return undefined;
  const { stalling, stalls, throughput, bitrate: rendition, buffer_ms: buffer } = playback;
  const figures = [throughput !== null && `gets ${bitrate(throughput)}`, rendition !== null && `plays ${bitrate(rendition)}`, buffer !== null && `${millis(buffer)} buffered`, stalls > 0 && counted(stalls, "stall")];
  return noted(stalling ? badge("Stalling", "bad") : badge("Smooth", "good"), figures.filter(Boolean).join(", "));
}

/** @param {NodePlayback[]} nodes */
export function summarize(nodes) {
  const sum = (/** @type {(node: NodePlayback) => number} */ pick) => nodes.reduce((total, node) => total + pick(node), 0);
  const [reporting, stalling, timed] = [sum((node) => node.reporting), sum((node) => node.stalling), sum((node) => node.timed)];
  const firstPicture = timed > 0 && millis(sum((node) => node.timed * (node.first_picture_ms ?? 0)) / timed);
  return { reporting, stalling, share: `${count((100 * stalling) / (reporting || 1))}%`, firstPicture };
}

/** @param {string} stream */
export function playbackPanel(stream) {
  /** @type {() => Promise<import("./api.js").Page<NodePlayback>>} */
  const load = () => wholeList("playback", { stream });
  return panel(load, (page) => {
    const { reporting, stalling, share, firstPicture } = summarize(page.items);
    if (reporting === 0) return [gapNotice(page), empty(page.partial ? NONE_KNOWN : "No player has said how its playback goes. weir's own player does, and so do others with CMCD turned on.")];
    const find = stalling > 0 && h("a", { href: withQuery("#/sessions", { search: stream, stalling: "true" }) }, "Show the viewers who stall");
    return [gapNotice(page), facts({ Stalling: `${share} in the last minute: ${count(stalling)} of the ${count(reporting)} whose players report`, "First picture": firstPicture && `After ${firstPicture} on average` }), find];
  });
}
