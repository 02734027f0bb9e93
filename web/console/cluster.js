// The cluster at a glance.

import { call } from "./api.js";
import { SPAN_MS, chart } from "./chart.js";
import { h, show } from "./dom.js";
import { age, badge, bitrate, bytes, card, count, empty, guarded, streamLink, table } from "./parts.js";
import { player } from "./player.js";
import { streamList } from "./streams.js";

/** @typedef {import("./api.js").ClusterNode} ClusterNode */
/**
 * @template T
 * @typedef {import("./api.js").Page<T>} Page
 */

/** @type {{ time: number, viewers: number, bits: number }[]} */
let history = [];

/**
 * @param {import("./api.js").Site} site
 * @returns {import("./main.js").View}
 */
export function clusterPage(site) {
  const [figures, charts] = [h("dl", { class: "figures" }), h("div", { class: site.demo_stream ? "stack" : "columns" })];
  const [nodeTable, encoderTable, streams] = [h("div", {}, empty("Loading…")), h("div", {}, empty("Loading…")), streamList()];
  const demo = site.demo_stream ? player(site, site.demo_stream, "MP4") : undefined;
  const invitation = demo && h("p", { class: "dim" }, `This picture comes through ${site.node}. Kill the node that is its source, and watch it carry on. A killed node starts again by itself.`);

  const showNodes = async () => {
    /** @type {Page<ClusterNode>} */
    const { items, unreachable } = await call("nodes?limit=1000");
    const sum = (/** @type {(load: ClusterNode["load"]) => number} */ pick) => items.reduce((total, node) => total + pick(node.load), 0);
    const now = { time: Date.now(), viewers: sum((load) => load.viewers), bits: sum((load) => load.bitrate_out) };
    history = [...history.filter(({ time }) => time > now.time - SPAN_MS), now];
    const totals = { Nodes: count(items.length), Publishers: count(sum((load) => load.publishers)), Viewers: count(now.viewers), In: bitrate(sum((load) => load.bitrate_in)), Out: bitrate(now.bits) };
    show(figures, ...Object.entries(totals).map(([name, value]) => h("div", { class: "card" }, h("dt", {}, name), h("dd", {}, value))));
    show(
      charts,
      card("Viewers", ...chart("Viewers", history.map(({ time, viewers }) => [time, viewers]), count)),
      card("Bandwidth out", ...chart("Bandwidth out", history.map(({ time, bits }) => [time, bits]), bitrate)),
    );
    const silent = unreachable.map((id) => [id, badge("No answer", "bad"), ...Array(6).fill("–"), ""]);
    show(nodeTable, table(["Node", "State", "Viewers", "In", "Out", "CPU", "Memory", "Up", ""], [...items.map((node) => nodeRow(site, node)), ...silent]));
  };

  const showEncoders = async () => {
    /** @type {[Page<import("./api.js").Encoder>, Page<import("./api.js").Job>]} */
    const [encoders, jobs] = await Promise.all([call("encoders?limit=1000"), call("jobs?limit=1000")]);
    const listed = (/** @type {string} */ id) => jobs.items.filter((job) => job.encoder === id).map((job) => h("span", {}, streamLink(job.channel), job.stopping && " (finishing)"));
    const rows = encoders.items.map(({ id, node, address, load, capacity }) => [address, node, `${load} of ${capacity ?? "any number"}`, listed(id).length ? h("span", { class: "row" }, ...listed(id)) : "None"]);
    show(encoderTable, table(["Encoder", "Node", "Load", "Jobs"], rows, "No encoder is connected. A node that has ffmpeg runs one, and so does weir encoder."));
  };

  return {
    title: "Cluster",
    content: [
      h("h1", {}, "Cluster"),
      figures,
      demo ? h("div", { class: "columns" }, demo.element, charts) : charts,
      card("Nodes", invitation, nodeTable),
      streams.element,
      card("Encoders", encoderTable),
    ],
    refresh: async () => void (await Promise.all([showNodes(), streams.refresh(), showEncoders()])),
    close: demo?.close,
  };
}

/**
 * @param {import("./api.js").Site} site
 * @param {ClusterNode} node
 */
function nodeRow(site, { id, draining, started_at, load }) {
  const act = (/** @type {string} */ verb) => () => call(`nodes/${encodeURIComponent(id)}/${verb}`, "POST");
  const mayStop = !draining && !(site.demo_stream && id === site.node);
  const actions = h(
    "span",
    { class: "row" },
    mayStop && guarded("Drain", id, "Its clients move to other nodes, and then it exits.", act("drain")),
    mayStop && site.demo_stream && guarded("Kill", id, "It stops at once, as in a crash.", act("kill")),
  );
  const [state, cpu] = [draining ? badge("Draining", "warn") : badge("Ready", "good"), `${Math.round(load.cpu_cores * 100)}%`];
  return [id, state, count(load.viewers), bitrate(load.bitrate_in), bitrate(load.bitrate_out), cpu, load.memory_bytes ? bytes(load.memory_bytes) : "–", age(started_at), actions];
}
