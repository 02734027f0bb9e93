// The rules, and what each asks for.

import { guarded, reach } from "../actions.js";
import { call, dryRun } from "../api.js";
import { h } from "../dom.js";
import { filters } from "../filters.js";
import { count, dateTime, span, withoutSecrets } from "../format.js";
import { pagedList } from "../list.js";
import { badge, heading, noted, notice, ruleLink, sheet, table } from "../parts.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Rule} Rule */
/** @typedef {{ label: string, kind: "text" | "switch" | "list" | "time", hint: string, isUrl?: boolean, options?: Record<string, string> }} RuleField */

const ZONE = `In your time zone, ${Intl.DateTimeFormat().resolvedOptions().timeZone}.`;
/** @type {Record<string, import("../parts.js").Tone>} */
const TONES = { delete: "bad", warning: "warn", override: "warn", stop: "warn" };

/** @type {Record<string, RuleField>} A rule's fields, apart from `match`. */
export const RULE_FIELDS = {
  record: { label: "Record", kind: "switch", hint: "Keep the streams as recordings." },
  retention: { label: "Keep for", kind: "text", hint: "Older recordings and previews are deleted. Such as 12h or 30d; m is minutes." },
  dvr: { label: "Rewind", kind: "text", hint: "How far back HLS viewers can go. Such as 2h, up to 24h." },
  renditions: { label: "Renditions", kind: "text", hint: "The sizes that HLS offers. Such as ORIGINAL,854x480-30." },
  previews: { label: "Previews", kind: "text", hint: "Store a picture of a size every few seconds. Such as 256x144,3." },
  source: { label: "Source", kind: "text", isUrl: true, hint: "Pull the stream from an RTSP, RTMP, SRT, UDP, RTP or HLS URL, or play a stored file." },
  on_demand: { label: "On demand", kind: "switch", hint: "Pull the source only while someone watches." },
  loop: { label: "Loop", kind: "switch", hint: "A stored file plays over and over, unless this is No." },
  restream: { label: "Destinations", kind: "list", isUrl: true, hint: "Push the stream to these RTMP, SRT, UDP or RTP URLs, one on each line." },
  silent_audio: { label: "Silent track", kind: "switch", hint: "RTMP destinations get one for a stream without sound, unless this is No." },
  backup: { label: "Backups", kind: "list", hint: "Streams or stored files that stand in, one on each line, the best first." },
  encryption: { label: "Encryption", kind: "text", options: { "": "Not set", "aes-128": "AES-128", cbcs: "CBCS", off: "Off" }, hint: "The stream then plays only as HLS or DASH." },
  clear_pictures: { label: "Clear pictures", kind: "switch", hint: "An encrypted stream has no poster or previews, unless this is Yes." },
  countries: { label: "Countries", kind: "list", hint: "Only viewers there may watch. One code on each line, such as DE or GB." },
  start: { label: "Start", kind: "time", hint: `The rule holds from then on. ${ZONE}` },
  end: { label: "End", kind: "time", hint: `The rule holds until then. ${ZONE}` },
};

/** The items of a field's value. None if it is unset or off. */
export const itemsOf = (/** @type {Rule[string]} */ value) => [value].flat().flatMap((item) => (typeof item === "string" && !["", "off"].includes(item.trim()) ? [item] : []));

/**
 * Each field that the rule has, by its label, without passwords and keys.
 * @param {Rule} rule
 * @returns {[string, string][]}
 */
export function effectsOf(rule) {
  return Object.entries(RULE_FIELDS).flatMap(([name, { label, kind, isUrl }]) => {
    const items = itemsOf(rule[name]).map((item) => (isUrl ? withoutSecrets(item) : kind === "time" ? dateTime(item) : item));
    const value = kind === "switch" ? (rule[name] ? "yes" : "no") : items.join(", ") || "off";
    const winner = rule.overridden_by?.[name];
    return name in rule ? [[label, winner ? `${value} (the rule ${winner} wins)` : value]] : [];
  });
}

/** Where a rule stands in its schedule, if it has one. */
export function scheduleOf(/** @type {Rule} */ rule) {
  const [start, end] = [rule.start, rule.end].map((time) => (Date.parse(String(time)) - Date.now()) / 1000);
  if (start > 0) return { isOff: true, element: badge(`Starts in ${span(start)}`, "dim") };
  if (end <= 0) return { isOff: true, element: badge("Ended", "dim") };
  if (end > 0) return { isOff: false, element: badge(`Ends in ${span(end)}`, "good") };
}

/** @param {import("../api.js").DryRun} found */
export function drawDryRun({ effects, omitted }) {
  if (effects.length === 0) return [notice("dim", "No stream and no recording is affected.")];
  // A sentence that begins with a stream's name keeps its small letter.
  const lines = effects.map(({ kind, text }) => notice(TONES[kind] ?? "dim", `${text.replace(/^the(re)? /, "The$1 ")}.`));
  return [h("div", { class: "outcomes", tabindex: 0, role: "group", "aria-label": "What it would do" }, ...lines, omitted > 0 && notice("dim", `And ${count(omitted)} more.`))];
}

/**
 * @param {Site} site
 * @param {string} name
 * @param {() => void} [onDeleted]
 */
export function deleteRuleButton(site, name, onDeleted) {
  const act = async () => {
    await call(`rules/${encodeURIComponent(name)}`, "DELETE");
    onDeleted?.();
    return `The rule ${name} is deleted.${reach(site)}`;
  };
  return guarded(site, { verb: "Delete", what: `the rule ${name}`, consequence: "This takes effect within seconds, also on live streams.", foresee: () => dryRun({ delete: [name] }).then(drawDryRun), act });
}

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function rulesPage(site) {
  const filter = filters({ stream: { label: "Only those that match a stream", placeholder: "Its whole name" } }, () => list.restart());
  const row = (/** @type {Rule} */ rule) => [
    noted(ruleLink(rule.name), rule.origin === "file" && "From the settings"),
    h("span", {}, rule.match, " ", scheduleOf(rule)?.element),
    h("span", { class: "effects" }, ...effectsOf(rule).map(([label, value]) => h("span", {}, h("span", { class: "dim" }, label), ` ${value}`))),
    rule.origin !== "file" && deleteRuleButton(site, rule.name),
  ];
  const none = () => (filter.areSet() ? "No rule matches that stream." : "There are no rules. A rule records, encodes, pulls or pushes the streams whose names match it.");
  /** @type {import("../panel.js").Panel} */
  const list = pagedList("rules", filter.values, (/** @type {Rule[]} */ rules) => table(["Rule", "Streams", "Asks for", ""], rules.map(row), none()));
  const add = !site.read_only && h("a", { class: "button primary", href: "#/new-rule" }, "New rule");
  return { title: "Rules", content: [heading("Rules", add), sheet(filter.element, list.element)], panels: [list] };
}
