// The sites of a network, each with its links.

import { wholeList } from "./api.js";
import { h } from "./dom.js";
import { bytes, count, counted } from "./format.js";
import { gapNotice, panel } from "./panel.js";
import { badge, noted, table } from "./parts.js";

/** @typedef {import("./api.js").LinkedSite} LinkedSite */

/** Links grow with the square of the sites. Beyond this many, other sites show only the links that are down. */
const FEW_SITES = 5;

export function sitesPanel() {
  /** @type {() => Promise<import("./api.js").Page<LinkedSite>>} */
  const load = () => wholeList("sites");
  return panel(load, (page) => [gapNotice(page), ...page.items.map((site) => drawSite(site, page.items.length))]);
}

/**
 * @param {LinkedSite} site
 * @param {number} siteCount
 */
function drawSite({ id, local, reachable, nodes, links, differences }, siteCount) {
  const shown = local || siteCount <= FEW_SITES ? links : links.filter(({ up }) => !up);
  const unshown = reachable && shown.length < links.length && `${counted(links.length - shown.length, "link")} up`;
  const notes = [counted(nodes.length, "node"), local && "serves this page", unshown, links.length === 0 && reachable && "no links", differences.length > 0 && `differs in ${differences.join(", ")}`];
  const title = h("h3", {}, `${id} `, reachable ? badge("Up", "good") : badge("Out of reach", "bad"), " ", h("small", {}, notes.filter(Boolean).join(", ")));
  return h("div", { class: "site stack" }, title, reachable && shown.length > 0 && table(["Link", "State", "Round trip", "Streams in", "In", "Out"], shown.map(linkRow)));
}

/** @param {import("./api.js").SiteLink} link */
function linkRow({ site, urls, up, problems, round_trip_ms, streams_in, bytes_in, bytes_out }) {
  const doors = urls.map((url) => (url in problems ? `${url}: ${problems[url]}` : url));
  return [
    noted(`To ${site ?? "a site that has not answered"}`, doors.join(", ")),
    up ? badge("Up", "good") : badge("Down", "bad"),
    round_trip_ms === null ? "–" : `${Math.round(round_trip_ms)} ms`,
    count(streams_in),
    bytes(bytes_in),
    bytes_out === null ? "–" : bytes(bytes_out),
  ];
}
