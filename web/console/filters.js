// The controls that narrow a list. Their values are kept in the address, so that a reload or a link shows the same.

import { withQuery } from "./api.js";
import { h } from "./dom.js";
import { select } from "./form.js";

/**
 * @typedef {object} Filter
 * @property {string} label
 * @property {Record<string, string>} [options] Makes it a menu: each value, and its text.
 * @property {"search" | "date"} [type]
 * @property {string} [placeholder]
 * @property {string} [initial]
 */

const TYPING_PAUSE_MS = 200;

/** The query of the page's address. */
export const pageQuery = () => new URLSearchParams(location.hash.split("?").slice(1).join("?"));

/**
 * @template {string} K
 * @param {Record<K, Filter>} wanted
 * @param {() => void} onChange
 */
export function filters(wanted, onChange) {
  let typing = 0;
  const changed = () => {
    // The operator has gone to another page meanwhile.
    if (!element.isConnected) return;
    history.replaceState(null, "", withQuery(location.hash.split("?")[0] || "#/", values()));
    onChange();
  };
  const controls = /** @type {[K, Filter][]} */ (Object.entries(wanted)).map(([name, { label, options, type = "search", placeholder, initial = "" }]) => {
    const control = options ? select(options) : h("input", { type, placeholder, maxlength: 255, autocapitalize: "off", spellcheck: "false" });
    const given = pageQuery().get(name) ?? initial;
    control.value = options && !Object.hasOwn(options, given) ? initial : given;
    control.oninput = () => (clearTimeout(typing), (typing = setTimeout(changed, options ? 0 : TYPING_PAUSE_MS)));
    return { name, control, id: `filter-${name}`, label };
  });
  const values = () => /** @type {Record<K, string>} */ (Object.fromEntries(controls.map(({ name, control }) => [name, control.value.trim()])));
  const labelled = controls.map(({ control, id, label }) => h("div", { class: "field" }, h("label", { for: id }, label), Object.assign(control, { id })));
  /** @type {HTMLElement} */
  const element = h("div", { class: "filters" }, ...labelled);
  return { element, values, areSet: () => controls.some(({ control }) => control.value.trim()) };
}
