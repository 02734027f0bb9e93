// Forms that show each mistake beside its field.

import { ApiError, explain } from "./api.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { showFailure } from "./parts.js";

/** @typedef {HTMLInputElement | HTMLSelectElement | HTMLTextAreaElement} Control */
/** @typedef {{ element: HTMLElement, control: Control, mark(mistake: string): void }} Field */

/** What is wrong with which fields. */
export class Mistakes extends Error {
  /** @param {Record<string, string>} byField */
  constructor(byField) {
    super("The form has mistakes.");
    this.byField = byField;
  }

  /**
   * Throws if any field has a mistake.
   * @param {Record<string, string | false>} found
   */
  static check(found) {
    const byField = Object.entries(found).flatMap(([name, mistake]) => (mistake ? [[name, mistake]] : []));
    if (byField.length > 0) throw new Mistakes(Object.fromEntries(byField));
  }
}

/** @type {WeakMap<Element, string>} What each guarded form held when it was last saved. */
const saved = new WeakMap();
const contentsOf = (/** @type {HTMLFormElement} */ form) => JSON.stringify([...form.elements].map((control) => /** @type {Control} */ (control).value));

/** From now on, leaving the page asks first if the form has changed. */
export const markSaved = (/** @type {HTMLFormElement} */ form) => (saved.set(form, contentsOf(form)), form);

export const hasUnsavedWork = () => [...document.forms].some((form) => saved.has(form) && saved.get(form) !== contentsOf(form));

let lastId = 0;

/** @param {Record<string, string>} options Each value, and its text. */
export const select = (options) => h("select", {}, ...Object.entries(options).map(([value, text]) => h("option", { value }, text)));

export const textInput = (value = "") => h("input", { value, autocapitalize: "off", autocomplete: "off", spellcheck: "false" });

/**
 * @param {string} label
 * @param {Control} control
 * @param {string} [hint]
 * @returns {Field}
 */
export function field(label, control, hint = "") {
  const id = (control.id = `field-${++lastId}`);
  const mistake = h("small", { id: `${id}-mistake`, class: "bad", role: "alert" });
  const mark = (/** @type {string} */ text) => {
    mistake.textContent = text;
    control.ariaInvalid = text ? "true" : null;
  };
  control.setAttribute("aria-describedby", `${id}-mistake ${id}-hint`);
  control.addEventListener("input", () => mark(""));
  const element = h("div", { class: "field" }, h("label", { for: id }, label), control, mistake, h("small", { id: `${id}-hint` }, hint));
  return { element, control, mark };
}

/** The node begins a mistake with its field's name. */
export function mistakesOf(/** @type {unknown} */ error) {
  if (error instanceof Mistakes) return error.byField;
  if (error instanceof ApiError && error.mistakes.length > 0) return Object.fromEntries(error.mistakes.map(({ field, fix }) => [field, sentence(fix)]));
  const [, name, fix] = (error instanceof ApiError && error.detail.match(/^(\w+): (.*)/s)) || [];
  return name ? { [name]: sentence(fix) } : {};
}

/**
 * Runs one task at a time for some fields. A failure is shown at the field that caused it, or else in `trouble`.
 * @param {Record<string, Field>} fields
 */
export function submitter(fields) {
  const trouble = h("p", { class: "notice bad", role: "alert" });
  let isBusy = false;
  /** @type {(task: () => unknown) => (event: Event) => Promise<void>} */
  const handler = (task) => async (event) => {
    event.preventDefault();
    if (isBusy) return;
    const origin = /** @type {HTMLElement} */ (event.currentTarget);
    isBusy = true;
    origin.ariaBusy = "true";
    trouble.textContent = "";
    for (const { mark } of Object.values(fields)) mark("");
    try {
      await task();
    } catch (error) {
      const mistakes = mistakesOf(error);
      const wrong = Object.keys(fields).filter((name) => Object.hasOwn(mistakes, name));
      for (const name of wrong) fields[name].mark(mistakes[name]);
      if (wrong.length > 0) fields[wrong[0]].control.focus();
      else showFailure(trouble, explain(error));
    } finally {
      isBusy = false;
      origin.ariaBusy = null;
    }
  };
  return { trouble, handler };
}
