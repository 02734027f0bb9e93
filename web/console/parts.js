// The pieces that every page is made of.

import { h } from "./dom.js";

/** @typedef {import("./dom.js").Child} Child */

/**
 * @param {Child | Child[]} heading A title, and what stands beside it.
 * @param {Child[]} content
 */
export function card(heading, ...content) {
  const [title, ...beside] = [heading].flat();
  return h("section", { class: "card stack" }, h("div", { class: "row" }, h("h2", {}, title), ...beside), ...content);
}

/**
 * @param {string} text
 * @param {"good" | "warn" | "bad" | "dim"} tone
 */
export const badge = (text, tone) => h("span", { class: `badge ${tone}` }, text);

export const empty = (/** @type {Child[]} */ ...content) => h("p", { class: "empty" }, ...content);

export const streamLink = (/** @type {string} */ id) => h("a", { href: `#/streams/${encodeURIComponent(id)}` }, id);

/**
 * @param {string[]} columns
 * @param {Child[][]} rows
 * @param {Child[]} ifNone
 */
export function table(columns, rows, ...ifNone) {
  if (rows.length === 0) return empty(...ifNone);
  const head = h("tr", {}, ...columns.map((name) => h("th", { scope: "col", "aria-label": name ? undefined : "Actions" }, name)));
  const body = rows.map((cells) => h("tr", {}, ...cells.map((cell, index) => h("td", { "data-label": columns[index] }, cell))));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, ...body));
}

/**
 * A button for what cannot be undone. It asks first, and the dialog stays open to show an error.
 * @param {string} verb
 * @param {string} what
 * @param {string} consequence
 * @param {() => Promise<unknown>} act
 * @param {string} [key] What it acts on, if `what` does not tell it apart.
 */
export function guarded(verb, what, consequence, act, key = what) {
  const ask = () => {
    const trouble = h("p", { class: "bad", role: "alert" });
    const confirm = () => act().then(() => dialog.close(), (error) => (trouble.textContent = error.message));
    const buttons = [h("button", { autofocus: true, onclick: () => dialog.close() }, "Cancel"), h("button", { class: "danger", onclick: confirm }, verb)];
    const content = h("div", { class: "stack" }, h("h2", {}, `${verb} ${what}?`), h("p", {}, consequence), trouble, h("div", { class: "row" }, ...buttons));
    /** @type {HTMLDialogElement} */
    const dialog = h("dialog", { class: "card", "aria-label": `${verb} ${what}?`, onclose: () => dialog.remove() }, content);
    document.body.appendChild(dialog).showModal();
  };
  return h("button", { class: "danger", "aria-label": `${verb} ${what}`, "data-key": key, onclick: ask }, verb);
}

/**
 * @param {string} label
 * @param {string} text
 */
export function snippet(label, text) {
  const code = h("code", {}, text);
  const copy = async () => {
    // Off localhost, a page without TLS has no clipboard, but the older way works.
    getSelection()?.selectAllChildren(code);
    const isCopied = await (navigator.clipboard?.writeText(text).then(() => true, () => false) ?? document.execCommand("copy"));
    button.textContent = isCopied ? "Copied" : "Press Ctrl-C";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  };
  /** @type {HTMLButtonElement} */
  const button = h("button", { "aria-label": `Copy ${label}`, onclick: copy }, "Copy");
  return h("div", { class: "snippet" }, h("span", {}, label), code, button);
}

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 */
function scaled(value, step, units) {
  const power = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log(value || 1) / Math.log(step))));
  return `${Number((value / step ** power).toPrecision(3))} ${units[power]}`;
}

export const bitrate = (/** @type {number} */ value) => scaled(value, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"]);
export const bytes = (/** @type {number} */ value) => scaled(value, 1024, ["B", "KiB", "MiB", "GiB", "TiB"]);
export const count = (/** @type {number} */ value) => value.toLocaleString("en");

/** @param {string} since */
export function age(since) {
  const minutes = Math.max(0, Date.now() - Date.parse(since)) / 60_000;
  return minutes < 1 ? `${Math.floor(minutes * 60)} s` : minutes < 120 ? `${Math.floor(minutes)} min` : `${Math.floor(minutes / 60)} h`;
}
