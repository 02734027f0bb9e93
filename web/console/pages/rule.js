// One rule, as a form.

import { announce, ask, reach } from "../actions.js";
import { ApiError, call, dryRun, find } from "../api.js";
import { h } from "../dom.js";
import { pageQuery } from "../filters.js";
import { Mistakes, field, markSaved, mistakesOf, select, submitter, textInput } from "../form.js";
import { panel } from "../panel.js";
import { empty, facts, heading, notice, sheet } from "../parts.js";
import { RULE_FIELDS, deleteRuleButton, drawDryRun, effectsOf, itemsOf } from "./rules.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Rule} Rule */
/** @typedef {import("./rules.js").RuleField} RuleField */

const GROUPS = { Recording: ["record", "retention", "dvr"], Encoding: ["renditions", "previews"], Pulling: ["source", "on_demand", "loop"], "Restreaming and staying on air": ["restream", "backup", "silent_audio"], Protection: ["encryption", "clear_pictures", "countries"], Schedule: ["start", "end"] };

/** As a control for a date and a time takes it. */
const localTime = (/** @type {Date} */ time) => new Date(time.getTime() - time.getTimezoneOffset() * 60_000).toISOString().slice(0, 19);

/** What only starts something, or changes it for streams that are not live, is saved without a question. */
const needsAsking = (/** @type {import("../api.js").DryRun} */ { effects }) => effects.some(({ kind, live }) => ["delete", "warning", "override"].includes(kind) || (live && kind !== "start"));

const toList = () => void (location.hash = "#/rules");

/** @type {(name: string) => Promise<Rule | undefined>} */
const findRule = (name) => find("rules", name);

/**
 * @param {RuleField} field
 * @param {Rule[string]} value
 */
function controlFor({ kind, options }, value) {
  if (kind === "time") return h("input", { type: "datetime-local", step: 1, max: "9999-01-01T00:00", value: value ? localTime(new Date(String(value))) : "" });
  if (kind === "switch") return Object.assign(select({ "": "Not set", true: "Yes", false: "No" }), { value: String(value ?? "") });
  const text = value === undefined ? "" : itemsOf(value).join("\n") || "off";
  if (options) return Object.assign(select(options), { value: text.trim().toLowerCase() });
  return kind === "list" ? h("textarea", { rows: 3, autocapitalize: "off", spellcheck: "false" }, text) : textInput(text);
}

/**
 * @param {RuleField["kind"]} kind
 * @param {string} text
 */
function valueOf(kind, text) {
  if (!text) return undefined;
  if (kind === "switch") return text === "true";
  if (kind === "time") return new Date(text).toISOString();
  return kind === "list" && text !== "off" ? text.split("\n").map((line) => line.trim()).filter(Boolean) : text;
}

/**
 * @param {Site} site
 * @param {Rule} [rule] Unset for a new one.
 */
function ruleForm(site, rule) {
  /** @type {Record<string, import("../form.js").Field>} */
  const fields = {
    name: field("Name", Object.assign(textInput(rule?.name), { readOnly: Boolean(rule) }), "Letters, digits, dashes and underscores."),
    match: field("Streams", textInput(rule?.match ?? pageQuery().get("match") ?? ""), "A name, in which * stands for any characters. Such as sport/*."),
    ...Object.fromEntries(Object.entries(RULE_FIELDS).map(([name, about]) => [name, field(about.label, controlFor(about, rule?.[name]), about.hint)])),
  };
  const { trouble, handler } = submitter(fields);
  const shownAtFirst = Object.fromEntries(Object.entries(fields).map(([name, { control }]) => [name, control.value]));
  const leave = () => (markSaved(form), toList());
  const contents = (/** @type {Rule | undefined} */ one) => JSON.stringify({ ...one, overridden_by: undefined });
  const save = handler(async () => {
    const name = fields.name.control.value.trim();
    const isNamed = /^[\w-]{1,128}$/.test(name);
    // A field that was not touched stays as it was written, such as a time with its zone.
    const values = Object.entries(RULE_FIELDS).map(([name, { kind }]) => [name, fields[name].control.value === shownAtFirst[name] ? rule?.[name] : valueOf(kind, fields[name].control.value.trim())]);
    const body = { match: fields.match.control.value.trim() || undefined, ...Object.fromEntries(values) };
    // The node would replace the other rule without a word.
    const present = isNamed ? await findRule(name) : undefined;
    const wrongName = !isNamed ? "Write up to 128 letters, digits, dashes or underscores." : !rule && Boolean(present) && "Another rule has this name.";
    if (rule && contents(present) !== contents(rule)) throw new ApiError(409, "Someone has changed or deleted this rule since you opened it. Reload the page to see it as it is now.");
    // The other fields are checked under any name, so that all mistakes show at once.
    const found = await dryRun({ set: [{ ...body, name: wrongName ? "unnamed" : name }] }).catch((error) => {
      throw wrongName ? new Mistakes({ ...mistakesOf(error), name: wrongName }) : error;
    });
    Mistakes.check({ name: wrongName });
    const act = async () => {
      await call(`rules/${name}`, "PUT", body);
      leave();
      return `The rule ${name} is saved.${reach(site)}`;
    };
    if (needsAsking(found)) ask({ verb: "Save", what: `the rule ${name}`, consequence: "This takes effect within seconds, also on live streams.", foresee: async () => drawDryRun(found), act });
    else announce(await act());
  });
  const grid = (/** @type {string[]} */ names) => h("div", { class: "fields" }, ...names.map((name) => fields[name].element));
  /** @type {HTMLFormElement} */
  const form = h(
    "form",
    { class: "stack", onsubmit: save },
    grid(["name", "match"]),
    h("p", { class: "dim" }, "A field that you leave empty comes from the next rule that matches. Write off to switch off what a wider rule asks for."),
    ...Object.entries(GROUPS).map(([title, names]) => h("fieldset", {}, h("legend", {}, title), grid(names))),
    trouble,
    h("div", { class: "row" }, h("button", { class: "primary" }, "Save"), h("a", { class: "button", href: "#/rules" }, "Cancel"), rule && deleteRuleButton(site, rule.name, leave)),
  );
  return markSaved(form);
}

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function newRulePage(site) {
  return { title: "New rule", section: "rules", content: [heading("New rule"), sheet(site.read_only ? empty("The read-only token cannot add rules.") : ruleForm(site))] };
}

/**
 * @param {Site} site
 * @param {string} name
 * @returns {import("../main.js").View}
 */
export function rulePage(site, name) {
  let isEditing = false;
  const body = panel(
    () => findRule(name),
    (rule) => {
      if (!rule) return [empty("There is no rule of this name. ", h("a", { href: "#/rules" }, "See all rules"))];
      isEditing = rule.origin !== "file" && !site.read_only;
      if (isEditing) return [ruleForm(site, rule)];
      return [facts({ Streams: rule.match, ...Object.fromEntries(effectsOf(rule)) }), rule.origin === "file" && notice("dim", "This rule comes from the nodes' settings, and can be changed only there.")];
    },
  );
  // A refresh must not disturb what is being typed.
  return { title: `Rule ${name}`, content: [heading(`Rule ${name}`), sheet(body.element)], panels: [{ refresh: () => isEditing || body.refresh() }] };
}
