// A part of a page that loads by itself, and says when it is loading, incomplete or out of date.

import { explain } from "./api.js";
import { h, show } from "./dom.js";
import { names, timeOfDay } from "./format.js";
import { notice, showFailure } from "./parts.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./api.js").Page<unknown>} Page */
/**
 * @typedef {object} Panel
 * @property {HTMLElement} element
 * @property {(isUrgent?: boolean) => void} refresh
 * @property {() => void} restart Loads at once, after the question has changed.
 */

/** What is costly keeps the node busy for at most this share of the time. */
const REST_PER_LOAD = 5;

/**
 * @template T
 * @param {() => Promise<T>} load
 * @param {(loaded: T) => Child[]} draw It is called only for the latest question.
 * @param {number} [restMs] For what is costly to ask: how long an answer stays fresh.
 * @returns {Panel}
 */
export function panel(load, draw, restMs = 0) {
  const trouble = h("p", { class: "notice bad failure", role: "alert" });
  const body = h("div", { class: "stack" }, h("p", { class: "empty loading" }, "Loading…"));
  let rest = restMs;
  let question = 0;
  let isLoading = false;
  /** @type {Date | undefined} When the present question was last answered. */
  let answeredAt;

  const run = async () => {
    const asked = ++question;
    isLoading = true;
    let failure = "";
    const began = Date.now();
    try {
      const loaded = await load();
      if (asked !== question) return;
      show(body, ...draw(loaded).filter((child) => child instanceof Node));
      answeredAt = new Date();
      rest = restMs && Math.max(restMs, REST_PER_LOAD * (Date.now() - began));
    } catch (error) {
      if (asked !== question) return;
      failure = explain(error) + (answeredAt ? ` What is shown is from ${timeOfDay(answeredAt)}.` : "");
      // What is there answers another question.
      if (!answeredAt) body.replaceChildren();
    }
    isLoading = false;
    showFailure(trouble, failure);
  };
  const isDue = () => !isLoading && (!answeredAt || Date.now() - answeredAt.getTime() >= rest);
  return {
    element: h("div", { class: "stack" }, trouble, body),
    refresh: (isUrgent) => void ((isUrgent || isDue()) && run()),
    restart: () => ((answeredAt = undefined), void run()),
  };
}

/**
 * Says why the lists may lack something. False if they are whole.
 * @param {Page[]} pages
 */
export function partialNotice(...pages) {
  const silent = [...new Set(pages.flatMap((page) => page.unreachable))];
  const why = silent.length > 0 ? `${names(silent)} did not answer, so what only ${silent.length > 1 ? "they have" : "it has"} is missing.` : "Redis does not answer, so what other nodes have may be missing.";
  return pages.some((page) => page.partial) && notice("warn", h("strong", {}, "Partial: "), why);
}

/**
 * The same for lists that were to be read whole.
 * @param {Page[]} pages
 */
export function gapNotice(...pages) {
  return partialNotice(...pages) || (pages.some((page) => page.next) && notice("warn", h("strong", {}, "Partial: "), "there is more than the console reads at once."));
}

/** What an empty list says in place of "there is none", if it is partial. */
export const NONE_KNOWN = "The nodes that answered have none.";
