// The sites of a network, each with its links.

import { wholeList } from "./api.js";
import { h } from "./dom.js";
import { bytes, count, counted } from "./format.js";
import { gapNotice, panel } from "./panel.js";
import { badge, noted, table } from "./parts.js";

/** @typedef {import("./api.js").LinkedSite} LinkedSite */

export function sitesPanel() {
  /** @type {() => Promise<import("./api.js").Page<LinkedSite>>} */
  const load = () => wholeList("sites");
  return panel(load, (page) => [gapNotice(page), ...page.items.flatMap(drawSite)]);
}

/** @param {LinkedSite} site */
function drawSite({ id, local, reachable, nodes, links, differences }) {
  const notes = [counted(nodes.length, "node"), local && "serves this page", differences.length > 0 && `differs in ${differences.join(", ")}`];
  const title = h("h3", {}, `${id} `, reachable ? badge("Up", "good") : badge("Out of reach", "bad"), " ", h("small", {}, notes.filter(Boolean).join(", ")));
  return [title, reachable && table([`From ${id} to`, "State", "Round trip", "Streams in", "In", "Out"], links.map(linkRow), "It has no links.")];
}

/** @param {import("./api.js").SiteLink} link */
function linkRow({ site, urls, up, problems, round_trip_ms, streams_in, bytes_in, bytes_out }) {
  const doors = urls.map((url) => (url in problems ? `${url}: ${problems[url]}` : url));
  return [
    noted(site ?? "Not known", doors.join(", ")),
    up ? badge("Up", "good") : badge("Down", "bad"),
    round_trip_ms === null ? "–" : `${Math.round(round_trip_ms)} ms`,
    count(streams_in),
    bytes(bytes_in),
    bytes_out === null ? "–" : bytes(bytes_out),
  ];
}
