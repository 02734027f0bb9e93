// Lists that the cluster searches and pages, so that their length does not matter.

import { call } from "./api.js";
import { h, show } from "./dom.js";
import { badge, bitrate, card, count, empty, streamLink, table } from "./parts.js";

const PAGE_SIZE = 25;

/**
 * @template T
 * @param {string} path
 * @param {() => Record<string, string>} filter
 * @param {(items: T[]) => Node} draw
 */
export function pagedList(path, filter, draw) {
  /** @type {string[]} The cursor of each page after the first, up to the one that is shown. */
  let cursors = [];
  /** @type {string | null} */
  let next = null;
  const query = () => String(new URLSearchParams({ limit: String(PAGE_SIZE), ...filter(), ...(cursors.length > 0 && { cursor: cursors[cursors.length - 1] }) }));
  const refresh = async () => {
    const asked = query();
    /** @type {import("./api.js").Page<T>} */
    const page = await call(`${path}?${asked}`);
    if (asked !== query()) return;
    next = page.next;
    show(body, draw(page.items));
    [back.disabled, forward.disabled, pager.hidden, number.textContent] = [cursors.length === 0, !next, cursors.length === 0 && !next, `Page ${cursors.length + 1}`];
  };
  // A failure shows at the page's next refresh.
  const turnTo = (/** @type {string[]} */ pages) => ((cursors = pages), (next = null), refresh().catch(() => {}));
  const back = h("button", { onclick: () => turnTo(cursors.slice(0, -1)) }, "Previous");
  const forward = h("button", { onclick: () => next && turnTo([...cursors, next]) }, "Next");
  const [body, number] = [h("div", {}, empty("Loading…")), h("span", { class: "dim" })];
  /** @type {HTMLDivElement} */
  const pager = h("div", { class: "row", hidden: true }, back, number, forward);
  return { elements: [body, pager], refresh, restart: () => turnTo([]) };
}

export const stateBadge = (/** @type {string} */ state) => (state === "live" ? badge("Live", "good") : badge("Waiting", "warn"));

export function streamList() {
  let typing = 0;
  /** @type {() => void} */
  const typed = () => (clearTimeout(typing), (typing = setTimeout(list.restart, 150)));
  /** @type {HTMLInputElement} */
  const search = h("input", { type: "search", placeholder: "Search by name", "aria-label": "Search streams", oninput: typed });
  const draw = (/** @type {import("./api.js").Stream[]} */ streams) => {
    const rows = streams.map((stream) => [streamLink(stream.id), stateBadge(stream.state), stream.source_node ?? "–", stream.shape ?? "–", bitrate(stream.bitrate), count(stream.viewers)]);
    const none = search.value ? ["No stream's name contains that."] : ["Nothing is live. ", h("a", { href: "#/live" }, "Go live")];
    return table(["Stream", "State", "Source", "Shape", "Bitrate", "Viewers"], rows, ...none);
  };
  const list = pagedList("streams", () => ({ search: search.value }), draw);
  return { element: card(["Streams", search], ...list.elements), refresh: list.refresh };
}
