// Lists that the cluster searches and pages, so that their length does not matter.

import { call, withQuery } from "./api.js";
import { h } from "./dom.js";
import { NONE_KNOWN, panel, partialNotice } from "./panel.js";
import { empty } from "./parts.js";

const PAGE_SIZE = 25;

/**
 * @template T
 * @param {string} path
 * @param {() => import("./api.js").Query} filter
 * @param {(items: T[]) => Node} draw
 * @param {number} [restMs]
 * @returns {import("./panel.js").Panel}
 */
export function pagedList(path, filter, draw, restMs) {
  /** @type {string[]} The cursor of each page after the first, up to the one that is shown. */
  let cursors = [];
  /** @type {string | null} */
  let next = null;

  const load = async () => {
    for (let trail = cursors; ; trail = trail.slice(0, -1)) {
      /** @type {import("./api.js").Page<T>} */
      const page = await call(withQuery(path, { limit: String(PAGE_SIZE), ...filter(), cursor: trail.at(-1) }));
      // A last page whose items have all gone gives way to the one before.
      if (page.items.length > 0 || page.next || trail.length === 0) return { page, trail };
    }
  };
  const turnTo = (/** @type {string[]} */ pages) => {
    cursors = pages;
    next = null;
    list.restart();
  };
  // A button that is `disabled` would lose the focus.
  const pager = () => [
    h("button", { "aria-disabled": String(cursors.length === 0), "data-key": "previous", onclick: () => turnTo(cursors.slice(0, -1)) }, "Previous"),
    h("span", { class: "dim" }, `Page ${cursors.length + 1}`),
    h("button", { "aria-disabled": String(!next), "data-key": "next", onclick: () => next && turnTo([...cursors, next]) }, "Next"),
  ];
  const list = panel(
    load,
    ({ page, trail }) => {
      cursors = trail;
      next = page.next;
      const items = page.items.length === 0 && page.partial ? empty(NONE_KNOWN) : draw(page.items);
      return [partialNotice(page), items, Boolean(trail.length > 0 || next) && h("div", { class: "row" }, ...pager())];
    },
    restMs,
  );
  return { ...list, restart: () => turnTo([]) };
}
