// Sources that are pulled, destinations that are pushed to, and backups, each with its state.

import { wholeList } from "../api.js";
import { h } from "../dom.js";
import { filters } from "../filters.js";
import { count, withoutSecrets } from "../format.js";
import { jobState } from "../jobs.js";
import { gapNotice, panel } from "../panel.js";
import { badge, card, heading, listed, noted, ruleLink, streamLink, table } from "../parts.js";
import { itemsOf, scheduleOf } from "./rules.js";

/** @typedef {import("../api.js").Job} Job */
/** @typedef {import("../api.js").Rule} Rule */
/** @typedef {{ title: string, kind: string, field: string, column: string, none: string }} Section */

/** @type {Section[]} */
const SECTIONS = [
  { title: "Sources", kind: "pull", field: "source", column: "Pulled from", none: "No rule pulls a stream." },
  { title: "Destinations", kind: "restream", field: "restream", column: "Pushed to", none: "No rule pushes a stream anywhere." },
  { title: "Backups", kind: "backup", field: "backup", column: "Stands in", none: "No rule gives a stream a backup." },
];
const MOST_ROWS = 50;
/** What needs the operator comes first. */
const URGENCY = ["connecting", "waiting", "on_air", "retrying", "unavailable"];

/**
 * @param {string} pattern
 * @param {string} stream
 */
function matches(pattern, stream) {
  const [first, ...parts] = pattern.split("*");
  const last = parts.pop();
  if (last === undefined) return stream === first;
  const end = parts.reduce((from, part) => (stream.includes(part, from) ? stream.indexOf(part, from) + part.length : Infinity), first.length);
  return stream.startsWith(first) && stream.endsWith(last) && end <= stream.length - last.length;
}

/** As the node orders them: the rule with the most literal characters wins, then one without a star, then one from the API. */
const strength = (/** @type {Rule} */ { match, origin }) => 4 * [...match.replaceAll("*", "")].length + (match.includes("*") ? 0 : 2) + (origin === "api" ? 1 : 0);

/**
 * @param {Section} section
 * @param {() => string} search
 */
function sectionPanel({ kind, field, column, none }, search) {
  /** @type {() => Promise<[import("../api.js").Page<Job>, import("../api.js").Page<Rule>]>} */
  const load = () => Promise.all([wholeList("jobs", { kind, search: search() }), wholeList("rules")]);
  const targets = (/** @type {Rule | undefined} */ rule) => listed(itemsOf(rule?.[field]).map(withoutSecrets));
  return panel(load, ([jobs, allRules]) => {
    const rules = allRules.items.filter((rule) => field in rule).sort((one, other) => strength(other) - strength(one));
    const isInForce = (/** @type {Rule} */ rule) => !rule.overridden_by?.[field] && !scheduleOf(rule)?.isOff;
    const urgency = (/** @type {Job} */ job) => URGENCY.indexOf(job.state ?? "") + (job.last_error || job.reason ? 0.5 : 0);
    const ordered = jobs.items.toSorted((one, other) => urgency(other) - urgency(one));
    // Each node that carries a stream has a backup job for it. The most urgent speaks for all.
    const speakers = new Map(ordered.toReversed().map((job) => [job.channel, job]));
    const running = ordered.filter((job) => kind !== "backup" || speakers.get(job.channel) === job).map((job) => ({ job, rule: rules.find((rule) => isInForce(rule) && matches(rule.match, job.channel)) }));
    const used = new Set(running.map(({ rule }) => rule));
    const unused = rules.filter((rule) => !used.has(rule) && itemsOf(rule[field]).length > 0 && rule.match.toLowerCase().includes(search().toLowerCase()));

    const jobRow = (/** @type {typeof running[0]} */ { job, rule }) => {
      const target = kind === "backup" ? noted(targets(rule), job.state === "on_air" && job.target && `Now playing ${job.target}`) : job.target;
      return [streamLink(job.channel), target, jobState(job), job.node ?? "–", rule ? ruleLink(rule.name) : "–"];
    };
    const idleRow = (/** @type {Rule} */ rule) => {
      const why = kind !== "pull" ? "No live stream uses it." : rule.on_demand ? "It is pulled when someone watches." : "No node pulls it.";
      const [winner, schedule] = [rule.overridden_by?.[field], scheduleOf(rule)];
      const idle = jobs.partial ? badge("Not known", "warn") : noted(badge("Idle", "dim"), why);
      const state = winner ? noted(badge("Overridden", "warn"), `The rule ${winner} wins.`) : schedule?.isOff ? schedule.element : idle;
      return [rule.match.includes("*") ? rule.match : streamLink(rule.match), targets(rule), state, "–", ruleLink(rule.name)];
    };
    const rows = [...running.slice(0, MOST_ROWS).map(jobRow), ...unused.slice(0, MOST_ROWS).map(idleRow)].slice(0, MOST_ROWS);
    const total = running.length + unused.length;
    return [
      gapNotice(jobs, allRules),
      table(["Stream", column, "State", "Node", "Rule"], rows, search() ? "No stream's name contains that." : none),
      total > MOST_ROWS && h("p", { class: "dim" }, `These are ${MOST_ROWS} of ${count(total)}, those in trouble first. Search to find the others.`),
    ];
  });
}

/**
 * @param {import("../api.js").Site} site
 * @returns {import("../main.js").View}
 */
export function sourcesPage(site) {
  const title = "Sources, destinations and backups";
  const filter = filters({ search: { label: "Search by stream", placeholder: "A part of the name" } }, () => panels.forEach((one) => one.restart()));
  /** @type {import("../panel.js").Panel[]} */
  const panels = SECTIONS.map((section) => sectionPanel(section, () => filter.values().search));
  const add = !site.read_only && h("a", { class: "button primary", href: "#/new-rule" }, "New rule");
  return { title, content: [heading(title, add), filter.element, ...SECTIONS.map((section, index) => card(section.title, panels[index].element))], panels };
}
