// The live streams, each with its picture.

import { mayWatch } from "../api.js";
import { h } from "../dom.js";
import { filters } from "../filters.js";
import { bitrate, count } from "../format.js";
import { pagedList } from "../list.js";
import { badge, heading, noted, sheet, streamLink, table } from "../parts.js";
import { pictures } from "../pictures.js";

/** @typedef {import("../api.js").Site} Site */

export const stateBadge = (/** @type {string} */ state) => (state === "live" ? badge("Live", "good") : badge("Source lost", "warn"));

/** @param {Site} site */
export function streamList(site) {
  const gallery = pictures();
  const filter = filters(
    { search: { label: "Search streams", placeholder: "A part of the name" }, renditions: { label: "Renditions", options: { "": "Hidden", shown: "Shown" } } },
    () => list.restart(),
  );
  const row = (/** @type {import("../api.js").Stream} */ { id, state, shape, source_node, bitrate: bits, viewers, left_out }) => {
    const name = h("span", { class: "pictured" }, mayWatch(site) && gallery.frame(id, shape !== null), streamLink(id));
    return [name, noted(stateBadge(state), left_out.length > 0 && "A track is left out"), source_node ?? "–", bitrate(bits), count(viewers)];
  };
  const draw = (/** @type {import("../api.js").Stream[]} */ streams) => {
    queueMicrotask(gallery.refresh);
    const none = filter.values().search ? ["No stream's name contains that."] : ["Nothing is live. ", !site.read_only && h("a", { href: "#/live" }, "Go live")];
    return table(["Stream", "State", "Source", "Bitrate", "Viewers"], streams.map(row), ...none);
  };
  /** @type {import("../panel.js").Panel} */
  const list = pagedList("streams", () => ({ search: filter.values().search, renditions: String(Boolean(filter.values().renditions)) }), draw);
  return { elements: [filter.element, list.element], list, close: gallery.close };
}

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function streamsPage(site) {
  const { elements, list, close } = streamList(site);
  return { title: "Streams", content: [heading("Streams"), sheet(...elements)], panels: [list], close };
}
