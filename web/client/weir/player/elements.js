// Builds the player's elements. Text stays text.

/** Strokes on a grid of 24. */
const ICONS = {
  play: "M7 4.5v15l12-7.5z",
  pause: "M7 5h2v14H7zM15 5h2v14h-2z",
  replay: "M5 12a7 7 0 1 0 2.2-5.1L5 9M5 4v5h5",
  sound: "M4 9.5v5h3l5 4v-13l-5 4zM15.5 9.5a3.5 3.5 0 0 1 0 5M18 6.5a7.5 7.5 0 0 1 0 11",
  muted: "M4 9.5v5h3l5 4v-13l-5 4zM16 9.5l5 5M21 9.5l-5 5",
  captions: "M3 5.5h18v13H3zM10.5 10.4a2.2 2.2 0 1 0 0 3.2M17.5 10.4a2.2 2.2 0 1 0 0 3.2",
  settings: "M4 7h8M18 7h2M4 17h2M12 17h8M12 7a3 3 0 1 0 6 0 3 3 0 1 0-6 0M6 17a3 3 0 1 0 6 0 3 3 0 1 0-6 0",
  enlarge: "M4 9V4h5M15 4h5v5M20 15v5h-5M9 20H4v-5",
  shrink: "M9 4v5H4M20 9h-5V4M15 20v-5h5M4 15h5v5",
  close: "M7 7l10 10M17 7L7 17",
};
const SVG = "http://www.w3.org/2000/svg";

/** @typedef {keyof typeof ICONS} Icon */

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Record<string, string>} attributes
 * @param {(Node | string)[]} children
 */
export function element(tag, attributes = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

/** @param {Icon} name */
export function icon(name) {
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  svg.append(document.createElementNS(SVG, "path"));
  setIcon(svg, name);
  return svg;
}

/**
 * @param {Element} holder
 * @param {Icon} name
 */
function setIcon(holder, name) {
  const path = holder.querySelector("path");
  path?.setAttribute("d", ICONS[name]);
  path?.setAttribute("fill", name === "play" || name === "pause" ? "currentColor" : "none");
}

/**
 * @param {string} className
 * @param {() => unknown} act
 * @param {(Node | string)[]} content
 */
export function button(className, act, ...content) {
  const made = element("button", { type: "button", class: className }, ...content);
  made.onclick = act;
  return made;
}

/**
 * @param {Icon} name
 * @param {string} label
 * @param {() => unknown} act
 */
export function iconButton(name, label, act, className = "") {
  const made = button(`weir-icon ${className}`.trim(), act, icon(name));
  relabel(made, name, label);
  return made;
}

/**
 * @param {HTMLElement} control
 * @param {Icon} name
 * @param {string} label
 */
export function relabel(control, name, label) {
  if (control.title === label) return;
  control.title = label;
  control.setAttribute("aria-label", label);
  setIcon(control, name);
}

/**
 * Text that is set anew is read out anew, so it is set only when it differs.
 * @param {Element} holder
 * @param {string} text
 */
export function setText(holder, text) {
  if (holder.textContent !== text) holder.textContent = text;
}
