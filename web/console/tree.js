// A stream's relay tree, as nested lists, so that names of any length can be read.

import { h } from "./dom.js";
import { counted } from "./format.js";

/** @typedef {import("./api.js").Carrier} Carrier */

/** @param {import("./api.js").Stream} stream */
export function tree({ nodes, source_node, viewers }) {
  const parentOf = (/** @type {Carrier} */ node) => nodes.find(({ id, path }) => id === node.path.at(-2) && path.length < node.path.length);
  /** @type {(parent?: Carrier) => HTMLElement | false} */
  const below = (parent) => {
    const children = nodes.filter((node) => parentOf(node) === parent);
    return children.length > 0 && h("ul", {}, ...children.map((node) => h("li", {}, box(node), below(node))));
  };
  const box = (/** @type {Carrier} */ node) => {
    const kind = node.path.length === 0 ? "cut" : node.id === source_node ? "source" : "relay";
    const parent = node.path.length > 1 && !parentOf(node) ? ` from ${node.path.at(-2)}` : "";
    return h("div", { class: kind }, h("strong", {}, node.id), " ", h("small", {}, `${kind === "cut" ? "no link" : kind}${node.site ? ` in ${node.site}` : ""}${parent} · ${counted(node.viewers, "viewer")}`));
  };
  // Any node may list an HLS viewer, also one that does not carry the stream.
  const elsewhere = viewers - nodes.reduce((sum, node) => sum + node.viewers, 0);
  return h("div", { class: "tree", tabindex: 0, role: "group", "aria-label": "Relay tree" }, below(), elsewhere > 0 && h("small", {}, `And ${counted(elsewhere, "viewer")} over HLS, counted on other nodes.`));
}
