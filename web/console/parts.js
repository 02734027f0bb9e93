// The pieces that every page is made of.

import { h } from "./dom.js";
import { timeOfDay } from "./format.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {"good" | "warn" | "bad" | "dim"} Tone */

const SHORT_CELL = 16;

/**
 * @param {Child | Child[]} heading A title, and what stands beside it.
 * @param {Child[]} content
 */
export function card(heading, ...content) {
  const [title, ...beside] = [heading].flat();
  return h("section", { class: "card stack" }, h("div", { class: "row" }, h("h2", {}, title), ...beside), ...content);
}

/** A card that is its page's only subject, and so needs no title. */
export const sheet = (/** @type {Child[]} */ ...content) => h("div", { class: "card stack" }, ...content);

/**
 * @param {string} title
 * @param {Child[]} beside
 */
export const heading = (title, ...beside) => h("div", { class: "row" }, h("h1", {}, title), ...beside);

/**
 * @param {string} text
 * @param {Tone} tone
 */
export const badge = (text, tone) => h("span", { class: `badge ${tone}` }, text);

/**
 * @param {Tone} tone
 * @param {Child[]} content
 */
export const notice = (tone, ...content) => h("p", { class: `notice ${tone}` }, ...content);

/**
 * Shows a failure with the time at which it first came, or with no text takes it away.
 * @param {HTMLElement} element
 * @param {string} text
 */
export function showFailure(element, text) {
  // Each change is read aloud.
  if (text !== (element.firstChild?.textContent ?? "")) element.replaceChildren(...(text ? [h("span", {}, text), " ", h("time", {}, timeOfDay())] : []));
}

export const empty = (/** @type {Child[]} */ ...content) => h("p", { class: "empty" }, ...content);

/**
 * A value with a smaller line below it, if there is one.
 * @param {Child} value
 * @param {Child} note
 */
export const noted = (value, note) => h("span", {}, value, note && h("small", {}, note));

/**
 * @param {string} page
 * @param {string} id
 */
export const pathOf = (page, id) => `#/${page}/${encodeURIComponent(id)}`;

export const streamLink = (/** @type {string} */ id) => h("a", { href: pathOf("streams", id) }, id);
export const ruleLink = (/** @type {string} */ name) => h("a", { href: pathOf("rules", name) }, name);

/** Puts commas between them. */
export const listed = (/** @type {Child[]} */ items) => h("span", {}, ...items.flatMap((item, index) => [index > 0 && ", ", item]));

/**
 * @param {Record<string, Child>} known What is empty is left out.
 */
export function facts(known) {
  return h("dl", { class: "facts" }, ...Object.entries(known).flatMap(([name, value]) => (value ? [h("dt", {}, name), h("dd", {}, value)] : [])));
}

/** @param {[name: string, value: string, note?: string][]} all */
export function figures(all) {
  const figure = (/** @type {typeof all[0]} */ [name, value, note]) => h("div", { class: "card" }, h("dt", {}, name), h("dd", {}, value, note && h("small", {}, note)));
  return h("dl", { class: "figures" }, ...all.map(figure));
}

/**
 * A column without a name holds actions, and is left out if no row has any.
 * @param {string[]} columns
 * @param {Child[][]} rows
 * @param {Child[]} ifNone
 */
export function table(columns, rows, ...ifNone) {
  if (rows.length === 0) return empty(...ifNone);
  const shown = columns.flatMap((name, index) => (name || rows.some((cells) => cells[index]) ? [{ name, index }] : []));
  const head = h("tr", {}, ...shown.map(({ name }) => h("th", { scope: "col" }, name || h("span", { class: "unseen" }, "Actions"))));
  // Only names and texts may break, and not a figure such as "2.5 Mbit/s".
  const isShort = (/** @type {Child} */ content) => String(content instanceof Node ? content.textContent : content).length <= SHORT_CELL;
  /** @type {(name: string, content: Child) => HTMLElement} */
  const cell = (name, content) => h("td", { "data-label": name, class: isShort(content) && "short" }, content);
  const body = rows.map((cells) => h("tr", {}, ...shown.map(({ name, index }) => cell(name, cells[index]))));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, ...body));
}

/**
 * @param {string} label
 * @param {string} text
 */
export function snippet(label, text) {
  const code = h("code", { tabindex: 0 }, text);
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
