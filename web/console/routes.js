// Which page an address names.

import { h } from "./dom.js";
import { livePage } from "./live.js";
import { bansPage } from "./pages/bans.js";
import { channelsPage } from "./pages/channels.js";
import { clusterPage } from "./pages/cluster.js";
import { recordingPage } from "./pages/recording.js";
import { recordingsPage } from "./pages/recordings.js";
import { newRulePage, rulePage } from "./pages/rule.js";
import { rulesPage } from "./pages/rules.js";
import { sessionsPage } from "./pages/sessions.js";
import { sourcesPage } from "./pages/sources.js";
import { streamPage } from "./pages/stream.js";
import { streamsPage } from "./pages/streams.js";
import { usagePage } from "./pages/usage.js";
import { empty, heading, sheet } from "./parts.js";

/** @typedef {import("./api.js").Site} Site */
/** @typedef {import("./main.js").View} View */

/** @type {Map<string, { label?: string, index: (site: Site) => View, item?: (site: Site, name: string) => View }>} */
const SECTIONS = new Map([
  ["", { label: "Cluster", index: clusterPage }],
  ["streams", { label: "Streams", index: streamsPage, item: streamPage }],
  ["channels", { label: "Channels", index: channelsPage, item: streamPage }],
  ["sessions", { label: "Sessions", index: sessionsPage }],
  ["recordings", { label: "Recordings", index: recordingsPage, item: recordingPage }],
  ["sources", { label: "Sources", index: sourcesPage }],
  ["rules", { label: "Rules", index: rulesPage, item: rulePage }],
  ["new-rule", { index: newRulePage }],
  ["bans", { label: "Bans", index: bansPage }],
  ["usage", { label: "Usage", index: usagePage }],
  ["live", { label: "Go live", index: livePage }],
]);

/** Undefined if its escapes are broken. */
function decoded(/** @type {string} */ text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return undefined;
  }
}

/**
 * @param {Site} site
 * @returns {View}
 */
export function currentView(site) {
  const [, section = "", escaped = ""] = location.hash.match(/^#\/([^/?]*)\/?([^?]*)/s) ?? [];
  const name = decoded(escaped);
  const pages = SECTIONS.get(section);
  const view = name === "" ? pages?.index(site) : name && pages?.item?.(site, name);
  return view ? { section, ...view } : { title: "Not found", content: [heading("Not found"), sheet(empty("This address names no page."))] };
}

/**
 * @param {Site} site
 * @param {string} [current]
 */
export function navigation(site, current) {
  const offered = [...SECTIONS].filter(([section, { label }]) => label && !(site.read_only && section === "live"));
  return offered.map(([section, { label }]) => h("a", { href: `#/${section}`, "aria-current": section === current && "page" }, label));
}
