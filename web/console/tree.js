// Draws a stream's relay tree.

import { svg } from "./dom.js";
import { count } from "./parts.js";

const [WIDTH, HEIGHT, ACROSS, DOWN] = [136, 46, 148, 80];
const MAX_LETTERS = 16;

/** @param {import("./api.js").Stream} stream */
export function tree({ nodes, source_node }) {
  const parentOf = (/** @type {import("./api.js").Carrier} */ node) => nodes.find(({ id, path }) => id === node.path.at(-2) && path.length < node.path.length);
  /** @type {[Element[], Element[]]} */
  const [links, boxes] = [[], []];
  let [leaves, levels] = [0, 1];
  /**
   * Leaves stand side by side, and a parent above the middle of its children.
   * @type {(node: import("./api.js").Carrier, level: number) => number}
   */
  const place = (node, level) => {
    const below = nodes.filter((child) => parentOf(child) === node).map((child) => place(child, level + 1));
    const [x, y] = [below.length ? (below[0] + below[below.length - 1]) / 2 : (leaves++ + 0.5) * ACROSS, level * DOWN + 2];
    levels = Math.max(levels, level + 1);
    links.push(...below.map((to) => svg("path", { d: `M${x} ${y + HEIGHT}C${x} ${y + DOWN} ${to} ${y + HEIGHT} ${to} ${y + DOWN}` })));
    const kind = node.path.length === 0 ? "cut" : node.id === source_node ? "source" : "relay";
    const name = node.id.length > MAX_LETTERS ? `…${node.id.slice(1 - MAX_LETTERS)}` : node.id;
    const viewers = `${kind === "cut" ? "no link" : kind} · ${count(node.viewers)} viewer${node.viewers === 1 ? "" : "s"}`;
    const frame = svg("rect", { x: x - WIDTH / 2, y, width: WIDTH, height: HEIGHT, rx: 8 });
    boxes.push(svg("g", { class: kind }, svg("title", {}, node.id), frame, svg("text", { x, y: y + 19 }, name), svg("text", { x, y: y + 36 }, viewers)));
    return x;
  };
  for (const root of nodes.filter((node) => !parentOf(node))) place(root, 0);
  const label = nodes.map((node) => `${node.id}${parentOf(node) ? ` from ${parentOf(node)?.id}` : ""}: ${node.viewers} watching`).join("; ");
  return svg("svg", { class: "tree", width: leaves * ACROSS, height: (levels - 1) * DOWN + HEIGHT + 4, role: "img", "aria-label": label }, ...links, ...boxes);
}
