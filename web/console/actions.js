// What changes the cluster: buttons that ask first, and the word that it was done.

import { explain } from "./api.js";
import { h } from "./dom.js";
import { field, select, submitter } from "./form.js";
import { notice } from "./parts.js";

/** @typedef {import("./api.js").Site} Site */
/**
 * @typedef {object} Action
 * @property {string} verb
 * @property {string} what
 * @property {string} consequence
 * @property {() => Promise<(Node | false)[]>} [foresee] Finds out what exactly it would do. The button waits for that.
 * @property {(choices: Record<string, string>) => Promise<string>} act Returns a sentence that says what was done, if that needs saying.
 * @property {Record<string, [label: string, options: Record<string, string>]>} [choices] Menus in the dialog.
 * @property {string} [key] What it acts on, if `what` does not tell it apart.
 */

export const BAN_DURATIONS = { "10m": "10 minutes", "1h": "1 hour", "1d": "1 day", "7d": "7 days", "30d": "30 days" };

/** Tells the operator that something was done, and has the page load again. */
export const announce = (/** @type {string} */ text) => void dispatchEvent(new CustomEvent("done", { detail: text }));

/** Rules and bans travel through Redis. This is the sentence to add after a change of one. */
export const reach = (/** @type {Site} */ site) => (site.redis_up ? "" : ` For now that holds only on ${site.node}. The other nodes follow when Redis is back.`);

/**
 * A button for what cannot be undone. It asks first, and the dialog stays open to show a failure.
 * The read-only token gets no button.
 * @param {Site} site
 * @param {Action} action
 */
export function guarded(site, action) {
  const { verb, what, key = what } = action;
  return !site.read_only && h("button", { type: "button", class: "danger", "aria-label": `${verb} ${what}`, "data-key": key, onclick: () => ask(action) }, verb);
}

/** @param {Action} action */
export function ask({ verb, what, consequence, foresee, act, choices = {} }) {
  const fields = Object.entries(choices).map(([name, [label, options]]) => ({ name, ...field(label, select(options)) }));
  const { trouble, handler } = submitter({});
  const confirm = handler(async () => {
    const done = await act(Object.fromEntries(fields.map(({ name, control }) => [name, control.value]))).catch((error) => {
      // A failure must not go unseen because the dialog was closed while it waited.
      if (!dialog.open) document.body.appendChild(dialog).showModal();
      throw error;
    });
    dialog.close();
    if (done) announce(done);
  });
  const buttons = [h("button", { type: "button", autofocus: true, onclick: () => dialog.close() }, "Cancel"), h("button", { class: "danger" }, verb)];
  const foreseen = h("div", { class: "stack", role: "status" }, foresee && h("p", { class: "dim" }, "Finding out what this would do…"));
  if (foresee) {
    buttons[1].disabled = true;
    const unknown = (/** @type {unknown} */ error) => [notice("warn", `What this would do is not known. ${explain(error)}`)];
    const tell = (/** @type {(Node | false)[]} */ found) => {
      foreseen.replaceChildren(...found.filter((child) => child instanceof Node));
      buttons[1].disabled = false;
    };
    foresee().catch(unknown).then(tell);
  }
  const question = `${verb} ${what}?`;
  const form = h("form", { class: "stack", onsubmit: confirm }, h("h2", {}, question), h("p", {}, consequence), foreseen, ...fields.map(({ element }) => element), trouble, h("div", { class: "row" }, ...buttons));
  /** @type {HTMLDialogElement} */
  const dialog = h("dialog", { class: "card", "aria-label": question, onclose: () => dialog.open || dialog.remove() }, form);
  document.body.appendChild(dialog).showModal();
}
