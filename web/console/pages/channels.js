// The live channels, and the jobs of channels and rules.

import { h } from "../dom.js";
import { filters } from "../filters.js";
import { JOB_KINDS, jobTable } from "../jobs.js";
import { pagedList } from "../list.js";
import { badge, card, heading, pathOf, table } from "../parts.js";

/** @typedef {import("../api.js").Channel} Channel */

/** @param {Channel} channel */
function channelRow({ id, address, node, encoder, renditions }) {
  const sizes = renditions.flatMap((rendition) => rendition.match(/\/(\d+x\d+)-\d+[^/]*\/[^/]*$/)?.[1].replace("x", "×") ?? []);
  return [h("a", { href: pathOf("channels", id) }, id), address, node, encoder ? badge("Encoded", "good") : badge("Not encoded", "dim"), sizes.join(", ") || "Nothing"];
}

/** @returns {import("../main.js").View} */
export function channelsPage() {
  const filter = filters(
    { search: { label: "Search channels and jobs", placeholder: "A part of the name" }, kind: { label: "Kind of job", options: { "": "Any", ...JOB_KINDS } } },
    () => (channels.restart(), jobs.restart()),
  );
  const noChannel = () => (filter.values().search ? "No channel's name contains that." : "No channel is live. A channel is what a streamer publishes with a key, as from OBS.");
  const drawChannels = (/** @type {Channel[]} */ items) => table(["Channel", "Streamer", "Node", "Encoding", "Its encoder makes"], items.map(channelRow), noChannel());
  const drawJobs = (/** @type {import("../api.js").Job[]} */ items) => jobTable(items, true, filter.areSet() ? "No job matches these filters." : "No job runs. Channels and rules start them.");
  /** @type {import("../panel.js").Panel} */
  const channels = pagedList("channels", () => ({ search: filter.values().search }), drawChannels);
  /** @type {import("../panel.js").Panel} */
  const jobs = pagedList("jobs", filter.values, drawJobs);
  return { title: "Channels", content: [heading("Channels"), filter.element, card("Live channels", channels.element), card("Jobs", jobs.element)], panels: [channels, jobs] };
}
