// The bans that are in force, and a form for another.

import { announce, guarded, reach } from "../actions.js";
import { ApiError, call } from "../api.js";
import { h } from "../dom.js";
import { Mistakes, field, markSaved, select, submitter, textInput } from "../form.js";
import { dateTime, span } from "../format.js";
import { pagedList } from "../list.js";
import { card, heading, noted, table } from "../parts.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Ban} Ban */

const TARGETS = { address: "Address or network", sub: "Token subject", jti: "Token id", stream: "Stream" };
const KINDS = { ...TARGETS, viewer: "HLS viewer that was kicked" };

/**
 * @param {Site} site
 * @param {Ban} ban
 */
function banRow(site, ban) {
  const kind = /** @type {(keyof typeof KINDS)[]} */ (Object.keys(KINDS)).find((kind) => ban[kind] !== null) ?? "viewer";
  const act = () => call(`bans/${encodeURIComponent(ban.id)}`, "DELETE").then(() => `The ban is lifted.${reach(site)}`);
  return [
    noted(ban[kind], KINDS[kind]),
    ban.reason ?? "–",
    dateTime(ban.created_at),
    `in ${span((Date.parse(ban.expires_at) - Date.now()) / 1000)}`,
    guarded(site, { verb: "Lift", what: `the ban of ${ban[kind]}`, key: ban.id, consequence: "Those whom it keeps out can connect again at once.", act }),
  ];
}

/** @param {Site} site */
function banForm(site) {
  const kind = field("Ban by", select(TARGETS));
  const fields = {
    target: field("Who or what", textInput(), "Such as 203.0.113.0/24. Sessions show subjects."),
    duration: field("For how long", textInput("1h"), "Such as 90s, 1h or 7d."),
    reason: field("Reason", textInput(), "For operators. The client is not told."),
  };
  const { trouble, handler } = submitter({ ...fields, address: fields.target, stream: fields.target, jti: fields.target, sub: fields.target });
  const add = handler(async () => {
    const [target, duration, reason] = Object.values(fields).map(({ control }) => control.value.trim());
    Mistakes.check({ target: !target && "Say who or what to ban." });
    await call("bans", "POST", { [kind.control.value]: target, duration, reason }).catch((error) => {
      // This is the one mistake that the node tells without its field's name.
      throw error instanceof ApiError && error.detail.startsWith("a ban lasts") ? new Mistakes({ duration: error.message }) : error;
    });
    fields.target.control.value = fields.reason.control.value = "";
    markSaved(form);
    announce(`The ban of ${target} is in force.${reach(site)}`);
  });
  const grid = h("div", { class: "fields" }, kind.element, ...Object.values(fields).map(({ element }) => element));
  const submit = h("div", { class: "row" }, h("button", { class: "primary" }, "Ban"), h("span", { class: "dim" }, "Matching viewers and publishers are disconnected at once."));
  /** @type {HTMLFormElement} */
  const form = h("form", { class: "stack", onsubmit: add }, grid, trouble, submit);
  return markSaved(form);
}

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function bansPage(site) {
  const list = pagedList("bans", () => ({}), (/** @type {Ban[]} */ bans) => table(["Banned", "Reason", "Since", "Ends", ""], bans.map((ban) => banRow(site, ban)), "Nobody is banned."));
  return { title: "Bans", content: [heading("Bans"), !site.read_only && card("New ban", banForm(site)), card("In force", list.element)], panels: [list] };
}
