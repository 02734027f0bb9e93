// The page of one stream, or of the channel of that name.

import { BAN_DURATIONS, guarded } from "../actions.js";
import { call, find, mayWatch, wholeList, withQuery } from "../api.js";
import { streamControls } from "../controls.js";
import { h, show } from "../dom.js";
import { bitrate, count, counted, dateTime, describeTracks, sentence } from "../format.js";
import { drawHealth, healthHistory } from "../health.js";
import { jobTable } from "../jobs.js";
import { pagedList } from "../list.js";
import { NONE_KNOWN, gapNotice, panel, partialNotice } from "../panel.js";
import { badge, card, empty, facts, listed, noted, notice, pathOf, ruleLink, sheet, table } from "../parts.js";
import { playbackPanel } from "../playback.js";
import { player } from "../player.js";
import { tree } from "../tree.js";
import { RECORDINGS_REST_MS } from "./recordings.js";
import { itemsOf } from "./rules.js";
import { sessionList } from "./sessions.js";
import { stateBadge } from "./streams.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Stream} Stream */
/** @typedef {import("../api.js").Channel} Channel */
/** @typedef {import("../api.js").Health} Health */
/**
 * @template T
 * @typedef {import("../api.js").Page<T>} Page
 */

/** @type {Record<string, string>} */
const SHAPES = { frames: "Frames", fragments: "MPEG-TS fragments", rtp: "WebRTC packets" };

/** An open recording whose last frame is older than this has stopped growing. */
const STALE_RECORDING_MS = 60_000;

/** @type {(stream: string) => Promise<Health | undefined>} */
const healthOf = (stream) => find("health", stream);

/**
 * @param {Site} site
 * @param {string} id
 * @returns {import("../main.js").View}
 */
export function streamPage(site, id) {
  const screen = mayWatch(site) ? player(site, id) : undefined;
  const title = h("div", { class: "row" }, h("h1", {}, id));
  /** @type {Stream | undefined} */
  let stream;
  let hasRenditions = false;
  const controls = streamControls(site, id);

  /** @type {() => Promise<[Page<Stream>, Page<Channel>]>} */
  const load = () => Promise.all([call(withQuery("streams", { id })), call(withQuery("channels", { id }))]);
  const details = panel(load, ([streams, channels]) => {
    const epoch = stream?.epoch;
    const [channel] = channels.items;
    [stream] = streams.items;
    if (stream?.epoch !== epoch) health.restart();
    controls.setLive(Boolean(stream));
    const absent = streams.partial ? badge("Not known", "warn") : badge("Not live", "dim");
    show(title, ...[h("h1", {}, id), stream ? stateBadge(stream.state) : absent, (stream || channel) && endButton(site, id, !stream)].filter((child) => child instanceof Node));
    const none = streams.partial ? "No node that answered has this stream. It may be live on another." : "Nobody is publishing this stream. It will appear here when somebody does.";
    return [partialNotice(streams, channels), ...(stream ? drawDetails(stream, channel) : [empty(none)]), drawLinks(site, id)];
  });

  const remember = healthHistory();
  /** @type {() => Promise<Health | Page<Stream>>} Without a measure, the list tells whether every node was asked. */
  const loadHealth = async () => (await healthOf(id)) ?? call(withQuery("streams", { id }));
  /** @type {import("../panel.js").Panel} */
  const health = panel(loadHealth, (fresh) => {
    if ("items" in fresh) return [empty(fresh.partial ? "Not known, since a part of the cluster does not answer." : "There is nothing to measure.")];
    const { health, speed } = remember(fresh, stream?.epoch ?? null);
    return drawHealth(health, { speed, hasRenditions, isWebrtc: stream?.shape === "rtp" });
  });

  const prefix = `hls/${id.replaceAll("%", "%25").replaceAll("/", "%2F")}/`;
  /** @type {() => Promise<[Page<Stream>, Health | undefined]>} A rule's renditions are only tracks of the ladder. */
  const loadRenditions = async () => {
    /** @type {Page<Stream>} */
    const page = await wholeList("streams", { search: prefix });
    return [page, page.items.some((rendition) => rendition.id === `${prefix}ladder`) ? await healthOf(`${prefix}ladder`) : undefined];
  };
  const renditions = panel(loadRenditions, ([page, ladder]) => {
    const own = page.items.filter((rendition) => rendition.id.startsWith(prefix));
    hasRenditions = own.some((rendition) => rendition.id !== `${prefix}realtime`);
    return [gapNotice(page), own.length === 0 && page.partial ? empty(NONE_KNOWN) : renditionTable(own, prefix, ladder?.tracks ?? [])];
  });

  const jobs = pagedList("jobs", () => ({ stream: id }), (/** @type {import("../api.js").Job[]} */ items) => jobTable(items, false, "No job runs for this stream."));
  const [keeping, playback] = [keepingPanel(id), playbackPanel(id)];
  const sessions = sessionList(site, id);
  const noPlayer = sheet(empty("The read-only token does not open streams. Sign in with the admin token to watch."));
  return {
    title: id,
    content: [
      title,
      h("div", { class: "columns" }, screen?.element ?? noPlayer, card("Details", details.element)),
      h("div", { class: "columns" }, card("Viewers", playback.element), card("Recording and protection", keeping.element)),
      card("Health", health.element),
      controls.element,
      card("Renditions", renditions.element),
      card("Jobs", jobs.element),
      card("Sessions", ...sessions.elements),
    ],
    panels: [details, playback, keeping, health, renditions, jobs, sessions.list],
    close: screen?.close,
  };
}

/**
 * It goes by the recordings themselves, since a key check's answer can ask for one or forbid it, whatever the rules say.
 * @param {string} id
 */
function keepingPanel(id) {
  /** @type {() => Promise<[Page<import("../api.js").Recording>, Page<Stream>, Page<import("../api.js").Rule>]>} */
  const load = () => Promise.all([call(withQuery("recordings", { stream: id, newest: "true", limit: "1" })), call(withQuery("streams", { id })), wholeList("rules", { stream: id })]);
  /** @type {(loaded: Awaited<ReturnType<typeof load>>) => import("../dom.js").Child[]} */
  const draw = ([{ items: [newest], partial }, { items: [stream] }, rules]) => {
    const isOpen = newest && !newest.finished;
    const link = (/** @type {string} */ text) => h("a", { href: pathOf("recordings", newest.id) }, text);
    const isGrowing = isOpen && Date.now() - Date.parse(newest.ended_at) < STALE_RECORDING_MS;
    const recording = isGrowing ? link(`Being recorded, since ${dateTime(newest.started_at)}`) : isOpen ? link(`Nothing recorded since ${dateTime(newest.ended_at)}`) : partial ? "Not known" : "Not being recorded";
    // A live stream names its rules, the strongest first.
    const valueOf = (/** @type {string} */ field) => itemsOf(stream.rules.map((name) => rules.items.find((rule) => rule.name === name)?.[field]).find((value) => value !== undefined)).join(", ");
    return [facts({ Recording: recording, Encryption: stream && (valueOf("encryption") || "None"), Countries: stream && (valueOf("countries") || "All") })];
  };
  return panel(load, draw, RECORDINGS_REST_MS);
}

/**
 * @param {Site} site
 * @param {string} id
 * @param {boolean} isOnlyChannel A streaming server of its own has the media, so no node has the stream.
 */
function endButton(site, id, isOnlyChannel) {
  const name = encodeURIComponent(id);
  if (isOnlyChannel) {
    return guarded(site, { verb: "Close", what: "this channel", consequence: "Its streamer is disconnected, and its job stops.", act: () => call(`channels/${name}`, "DELETE").then(() => "The channel is closed.") });
  }
  return guarded(site, {
    verb: "End",
    what: "this stream",
    consequence: "Its publisher and all its viewers are disconnected. The publisher can start again unless you ban the stream, and so can a source that a rule pulls.",
    choices: { ban: ["Ban the stream for", { "": "No ban", ...BAN_DURATIONS }] },
    act: ({ ban }) => call(withQuery(`streams/${name}`, { ban }), "DELETE").then(() => `The stream was ended${ban ? " and banned" : ""}.`),
  });
}

/**
 * @param {Stream} stream
 * @param {Channel} [channel]
 */
function drawDetails(stream, channel) {
  const known = facts({
    Source: stream.source_node ?? "An upstream server, or a node that has gone",
    "Sent as": stream.shape ? (SHAPES[stream.shape] ?? stream.shape) : "No media yet",
    Viewers: count(stream.viewers),
    Channel: channel && `From ${channel.address}, ${channel.encoder ? "encoded" : "not encoded"}`,
    "Publish id": channel?.stream_id,
    Rules: stream.rules.length > 0 ? listed(stream.rules.map(ruleLink)) : "None",
  });
  return [known, ...stream.left_out.map((note) => notice("warn", sentence(note))), h("h3", {}, `Relay tree of ${counted(stream.nodes.length, "node")}`), tree(stream)];
}

/**
 * @param {Site} site
 * @param {string} id
 */
function drawLinks(site, id) {
  const link = (/** @type {string} */ href, /** @type {string} */ text) => h("a", { href }, text);
  const rule = !site.read_only && link(withQuery("#/new-rule", { match: id }), "Add a rule");
  return h("div", { class: "row" }, link(withQuery("#/recordings", { search: id }), "Its recordings"), link(withQuery("#/usage", { stream: id }), "Its usage"), rule);
}

/**
 * @param {Stream[]} renditions
 * @param {string} prefix What their names begin with.
 * @param {Health["tracks"]} tracks Those of the ladder.
 */
function renditionTable(renditions, prefix, tracks) {
  const nameOf = (/** @type {string} */ rest) => {
    const [, width, height, rate] = rest.match(/\/(\d+)x(\d+)-(\d+)/) ?? [];
    return width ? `${width}×${height}, ${rate} fps` : rest === "ladder" ? "All sizes, as HLS offers them" : rest === "realtime" ? "For WebRTC" : rest;
  };
  const row = (/** @type {Stream} */ { id, state, source_node, bitrate: bits }) => {
    const link = h("a", { href: pathOf("streams", id) }, nameOf(id.slice(prefix.length)));
    return [noted(link, id === `${prefix}ladder` && describeTracks(tracks)), stateBadge(state), bitrate(bits), source_node ?? "–"];
  };
  return table(["Rendition", "State", "Bitrate", "Node"], renditions.toSorted((one, other) => other.bitrate - one.bitrate).map(row), "None is being made.");
}
