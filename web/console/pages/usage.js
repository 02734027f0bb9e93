// What streams have used: as a chart, as a table and as a file.

import { ApiError, fetchFile, wholeList, withQuery } from "../api.js";
import { barChart } from "../chart.js";
import { h } from "../dom.js";
import { filters } from "../filters.js";
import { submitter } from "../form.js";
import { bytes, count, watchTime } from "../format.js";
import { pagedList } from "../list.js";
import { gapNotice, panel } from "../panel.js";
import { card, empty, figures, heading, sheet, streamLink, table } from "../parts.js";
import { FACES } from "./sessions.js";

/** @typedef {import("../api.js").Usage} Usage */
/** @typedef {"sent_bytes" | "received_bytes" | "relay_bytes" | "viewer_seconds" | "peak_viewers"} Measure */

const HOUR = 3600;
const DAY = 24 * HOUR;
/** An answer reads every period from the disk. */
const REST_MS = 15_000;
const MOST_BARS = 100;
/** @type {[number, string][]} How long a bar may be. */
const STEPS = [[HOUR, "hour"], [6 * HOUR, "6 hours"], [DAY, "day"], [7 * DAY, "week"], [91 * DAY, "13 weeks"]];
const LONGEST_RANGE_DAYS = 3660;

/** @type {Record<Measure, [string, (value: number) => string]>} */
const MEASURES = {
  sent_bytes: ["Sent to viewers", bytes],
  received_bytes: ["From publishers", bytes],
  relay_bytes: ["Relayed", bytes],
  viewer_seconds: ["Time watched", watchTime],
  peak_viewers: ["Peak viewers", count],
};
const MEASURE_NAMES = /** @type {Measure[]} */ (Object.keys(MEASURES));

const isoDay = (/** @type {number} */ seconds) => new Date(seconds * 1000).toISOString().slice(0, 10);

/**
 * Peaks do not add up.
 * @param {Usage[]} lines
 * @param {Measure} measure
 */
const total = (lines, measure) => lines.reduce((sum, line) => (measure === "peak_viewers" ? Math.max(sum, line[measure]) : sum + line[measure]), 0);

/**
 * @param {Usage[]} periods
 * @param {Measure} measure
 * @param {{ start: number, end: number }} range In seconds.
 * @param {number} periodSeconds
 */
function drawChart(periods, measure, { start, end }, periodSeconds) {
  const [step, stepName] = STEPS.find(([step]) => step >= periodSeconds && (end - start) / step <= MOST_BARS) ?? STEPS[STEPS.length - 1];
  /** @type {Usage[][]} */
  const groups = Array.from({ length: Math.ceil((end - start) / step) }, () => []);
  for (const period of periods) groups[Math.max(0, Math.floor((Date.parse(period.period ?? "") / 1000 - start) / step))]?.push(period);
  const label = (/** @type {number} */ seconds) => new Date(seconds * 1000).toLocaleString("en-GB", { timeZone: "UTC", day: "numeric", month: "short", ...(step < DAY && { hour: "2-digit", minute: "2-digit" }) });
  const [name, format] = MEASURES[measure];
  const title = `${name}, per ${stepName}`;
  /** @type {[string, number][]} */
  const bars = groups.map((group, index) => [label(start + index * step), total(group, measure)]);
  const unit = measure === "viewer_seconds" ? ([HOUR, 60].find((unit) => bars.some(([, value]) => value >= 2 * unit)) ?? 1) : 1;
  return card(title, barChart(title, bars, [0, 0.5, 1].map((share) => label(start + share * groups.length * step)), format, unit));
}

/**
 * @param {import("../api.js").Site} site
 * @returns {import("../main.js").View}
 */
export function usagePage(site) {
  const now = Date.now() / 1000;
  const filter = filters(
    {
      stream: { label: "Stream", placeholder: "All, or one's whole name" },
      from: { label: "First day (UTC)", type: "date", initial: isoDay(now - 6 * DAY) },
      to: { label: "Last day (UTC)", type: "date", initial: isoDay(now) },
      measure: { label: "Chart", initial: "sent_bytes", options: Object.fromEntries(MEASURE_NAMES.map((name) => [name, MEASURES[name][0]])) },
    },
    () => (overview.restart(), list.restart()),
  );
  const range = () => {
    const start = Date.parse(filter.values().from) / 1000;
    const end = Date.parse(filter.values().to) / 1000 + DAY;
    if (!(start >= 0 && end > start && end - start <= LONGEST_RANGE_DAYS * DAY)) throw new ApiError(400, "Choose a first day, and a last day that is not before it, at most ten years apart.");
    return { start, end };
  };
  const query = (/** @type {string} */ by) => ({ stream: filter.values().stream, from: isoDay(range().start), to: isoDay(range().end), by });

  /** @type {() => Promise<import("../api.js").Page<Usage>>} */
  const load = async () => wholeList("usage", query("period"));
  const drawOverview = (/** @type {import("../api.js").Page<Usage>} */ page) => {
    const noteOf = (/** @type {Measure} */ name) => (name === "peak_viewers" && !filter.values().stream ? "of any one stream" : undefined);
    const totals = figures(MEASURE_NAMES.map((name) => [MEASURES[name][0], (page.partial || page.next ? "≥ " : "") + MEASURES[name][1](total(page.items, name)), noteOf(name)]));
    const chart = page.items.length > 0 ? drawChart(page.items, /** @type {Measure} */ (filter.values().measure), range(), site.usage_period) : sheet(empty("No usage is known for these days."));
    return [gapNotice(page), totals, chart];
  };
  /** @type {import("../panel.js").Panel} */
  const overview = panel(load, drawOverview, REST_MS);

  const drawLines = (/** @type {Usage[]} */ lines) => {
    const nameOf = (/** @type {Usage} */ { stream, face }) => (face ? (FACES[face] ?? face) : stream ? streamLink(stream) : "Streams past a node's limit");
    const rows = lines.map((line) => [nameOf(line), ...MEASURE_NAMES.map((name) => MEASURES[name][1](line[name]))]);
    return table([filter.values().stream ? "Face" : "Stream", ...MEASURE_NAMES.map((name) => MEASURES[name][0])], rows, "Nothing was used.");
  };
  /** @type {import("../panel.js").Panel} */
  const list = pagedList("usage", () => query(filter.values().stream ? "face" : "stream"), drawLines, REST_MS);

  const { trouble, handler } = submitter({});
  /** @type {(text: string, by: string) => HTMLElement} */
  const downloadButton = (text, by) => {
    const save = async () => {
      const { from, to, stream } = filter.values();
      const name = ["usage", stream, from, "to", to, by.includes(",") ? "detail" : "totals"].filter(Boolean).join("-");
      const href = URL.createObjectURL(await fetchFile(withQuery("usage.csv", query(by))));
      h("a", { href, download: `${name}.csv` }).click();
      setTimeout(() => URL.revokeObjectURL(href), REST_MS);
    };
    return h("button", { onclick: handler(save) }, text);
  };
  const downloads = h("div", { class: "row" }, downloadButton("CSV of totals", "stream"), downloadButton("CSV in detail", "stream,face,period"));
  return {
    title: "Usage",
    content: [heading("Usage", downloads), trouble, filter.element, overview.element, card("Breakdown", list.element)],
    panels: [overview, list],
  };
}
