// The cluster at a glance.

import { guarded } from "../actions.js";
import { call, wholeList } from "../api.js";
import { lineChart } from "../chart.js";
import { h, show } from "../dom.js";
import { age, bitrate, bytes, count, counted, dateTime } from "../format.js";
import { NONE_KNOWN, gapNotice, panel } from "../panel.js";
import { badge, card, figures, heading, listed, noted, notice, streamLink, table } from "../parts.js";
import { summarize } from "../playback.js";
import { player } from "../player.js";
import { sitesPanel } from "../sites.js";
import { streamList } from "./streams.js";

/** @typedef {import("../api.js").ClusterNode} ClusterNode */
/** @typedef {import("../api.js").Load} Load */
/** @typedef {import("../api.js").Site} Site */
/**
 * @template T
 * @typedef {import("../api.js").Page<T>} Page
 */

const CHART_SECONDS = 120;
/** Readings further apart than this are not joined by a line. */
const GAP_MS = 15_000;
const MOST_JOBS = 6;

/** @type {{ time: number, viewers: number | null, bits: number | null }[]} Null where the whole was not known. */
let history = [];

const relayedIn = (/** @type {Load} */ load) => Math.max(0, load.bitrate_in - load.bitrate_from_publishers);
const relayedOut = (/** @type {Load} */ load) => Math.max(0, load.bitrate_out - load.bitrate_to_viewers);

/**
 * @param {Page<ClusterNode>} nodes
 * @param {(load: Load) => number} pick
 */
const sum = (nodes, pick) => nodes.items.reduce((total, node) => total + pick(node.load), 0);

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function clusterPage(site) {
  const totals = h("div", {}, blankTotals("loading"));
  const charts = h("div", { class: site.demo_stream ? "stack" : "columns" }, ...drawCharts());
  const streams = streamList(site);
  const demo = site.demo_stream ? player(site, site.demo_stream, "MP4") : undefined;
  const invitation = demo && h("p", { class: "dim" }, `This picture comes through ${site.node}. Kill the node that is its source, and watch it carry on. A killed node starts again by itself.`);
  /** @type {() => Promise<[Page<ClusterNode>, Page<{ id: string, lost_at: string }>, Page<import("../api.js").NodePlayback>]>} */
  const loadNodes = () =>
    Promise.all([wholeList("nodes"), wholeList("lost-nodes"), wholeList("playback")]).catch((error) => {
      show(totals, blankTotals("not known"));
      throw error;
    });
  const nodes = panel(loadNodes, ([page, lost, playback]) => {
    remember(page);
    show(totals, drawTotals(page));
    show(charts, ...drawCharts());
    const silent = page.unreachable.map((id) => [id, badge("No answer", "bad"), ...Array(7)]);
    const gone = lost.items.filter(({ id }) => !page.unreachable.includes(id)).map(({ id, lost_at }) => [id, noted(badge("Lost", "bad"), dateTime(lost_at)), ...Array(7)]);
    return [gapNotice(page), table(["Node", "State", "Viewers", "In", "Out", "Relays", "CPU", "Memory", "Up", ""], [...page.items.map((node) => nodeRow(site, node, playback.items)), ...silent, ...gone])];
  });
  const encoders = encoderPanel();
  const sites = site.site_name ? sitesPanel() : undefined;
  return {
    title: "Cluster",
    content: [heading("Cluster"), totals, demo ? h("div", { class: "columns" }, demo.element, charts) : charts, ...(sites ? [card("Sites", sites.element)] : []), card("Nodes", invitation, nodes.element), card("Streams", ...streams.elements), card("Encoders", encoders.element)],
    panels: [nodes, streams.list, encoders, ...(sites ? [sites] : [])],
    close: () => (demo?.close(), streams.close()),
  };
}

const blankTotals = (/** @type {string} */ why) => figures(["Nodes", "Publishers", "Viewers", "In", "Out", "Relayed"].map((name) => [name, "–", why]));

/** @param {Page<ClusterNode>} nodes */
function drawTotals(nodes) {
  const { items, unreachable, partial } = nodes;
  const figure = (/** @type {string} */ value) => (partial ? `≥ ${value}` : value);
  const total = (/** @type {(load: Load) => number} */ pick) => sum(nodes, pick);
  return figures([
    ["Nodes", unreachable.length > 0 ? `${items.length} of ${items.length + unreachable.length}` : figure(count(items.length)), "that answer"],
    ["Publishers", figure(count(total((load) => load.publishers))), "connected"],
    ["Viewers", figure(count(total((load) => load.viewers))), "on every face"],
    ["In", figure(bitrate(total((load) => load.bitrate_from_publishers))), "from publishers"],
    ["Out", figure(bitrate(total((load) => load.bitrate_to_viewers))), "to viewers"],
    ["Relayed", figure(bitrate(total(relayedOut))), "to nodes, encoders"],
  ]);
}

/** @param {Page<ClusterNode>} nodes */
function remember(nodes) {
  const time = Date.now();
  const unknown = { time, viewers: null, bits: null };
  history = history.filter((reading) => reading.time > time - CHART_SECONDS * 1000);
  if (time - (history.at(-1)?.time ?? time) > GAP_MS) history.push(unknown);
  history.push(nodes.partial ? unknown : { time, viewers: sum(nodes, (load) => load.viewers), bits: sum(nodes, (load) => load.bitrate_to_viewers) });
}

function drawCharts() {
  /** @type {(name: string, field: "viewers" | "bits", format: (value: number) => string) => HTMLElement} */
  const chart = (name, field, format) => card(name, lineChart(name, history.map((reading) => [(Date.now() - reading.time) / 1000, reading[field]]), CHART_SECONDS, format));
  return [chart("Viewers", "viewers", count), chart("Out to viewers", "bits", bitrate)];
}

/**
 * @param {Site} site
 * @param {ClusterNode} node
 * @param {import("../api.js").NodePlayback[]} playback
 */
function nodeRow(site, { id, instance, site: siteName, version, draining, started_at, load, differences }, playback) {
  const { reporting, share, firstPicture } = summarize(playback.filter((node) => node.instance === instance));
  /** @type {(verb: string, consequence: string, done: string) => HTMLElement | false} */
  const action = (verb, consequence, done) => guarded(site, { verb, what: id, key: instance, consequence, foresee: () => withoutNode(instance), act: () => call(`nodes/${encodeURIComponent(id)}/${verb.toLowerCase()}${siteName ? `?site=${siteName}` : ""}`, "POST").then(() => done) });
  const mayStop = !site.read_only && !draining && !(site.demo_stream && id === site.node);
  const isOwn = id === site.node && siteName === site.site_name;
  const differing = Object.keys(differences).join(", ");
  const drain = action("Drain", `It closes its clients one by one, and then exits.${isOwn ? " It serves this console, which then stops working." : ""}`, `Draining has begun on ${id}.`);
  return [
    noted(id, `${siteName ? `in ${siteName}, ` : ""}version ${version}${isOwn ? ", serves this page" : ""}${differing ? `, differs from others in ${differing}` : ""}`),
    draining ? badge("Draining", "warn") : badge("Ready", "good"),
    noted(count(load.viewers), reporting > 0 && `${share} stall${firstPicture ? `, first picture in ${firstPicture}` : ""}`),
    bitrate(load.bitrate_from_publishers),
    bitrate(load.bitrate_to_viewers),
    h("span", { class: "lines" }, h("span", {}, `${bitrate(relayedIn(load))} in`), " ", h("span", {}, `${bitrate(relayedOut(load))} out`)),
    `${Math.round(load.cpu_cores * 100)}%`,
    load.memory_bytes ? bytes(load.memory_bytes) : "–",
    age(started_at),
    mayStop && h("span", { class: "row" }, drain, site.demo_stream && action("Kill", "It stops at once, as in a crash.", `You have killed ${id}.`)),
  ];
}

/** What is out of reach once a node has gone. */
async function withoutNode(/** @type {string} */ instance) {
  /** @type {{ other_nodes: number, recordings: number, bytes: number }} */
  const { other_nodes: others, recordings, bytes: size } = await call(`nodes/${instance}/drain`);
  return [
    others > 0 ? notice("dim", `Its clients can move to ${counted(others, "other node")}.`) : notice("bad", "No other node is ready. Every stream ends, and nobody can publish or watch until a node starts."),
    recordings > 0 && notice("warn", `Only this node holds ${counted(recordings, "recording")} (${bytes(size)}), wholly or in part. That is out of reach until it returns with its data folder.`),
  ];
}

function encoderPanel() {
  /** @type {() => Promise<[Page<import("../api.js").Encoder>, Page<import("../api.js").Job>]>} */
  const load = () => Promise.all([wholeList("encoders"), wholeList("jobs")]);
  return panel(load, ([encoders, jobs]) => {
    const channelsOf = (/** @type {string} */ encoder) => {
      const own = jobs.items.filter((job) => job.encoder === encoder);
      const links = own.slice(0, MOST_JOBS).map((job) => h("span", {}, streamLink(job.channel), job.stopping && " (finishing)"));
      return own.length > 0 ? listed(own.length > MOST_JOBS ? [...links, `and ${own.length - MOST_JOBS} more`] : links) : "None";
    };
    const rows = encoders.items.map(({ id, node, address, load, capacity }) => [address, node, `${load} of ${capacity ?? "any number"}`, channelsOf(id)]);
    const none = encoders.partial ? NONE_KNOWN : "No encoder is connected. A node that has ffmpeg runs one, and so does weir encoder.";
    return [gapNotice(encoders, jobs), table(["Encoder", "Node", "Load", "Streams"], rows, none)];
  });
}
