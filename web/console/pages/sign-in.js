// Asks for the admin token.

import { h } from "../dom.js";

/**
 * @param {string} complaint Empty the first time.
 * @param {(token: string) => void} onToken
 * @returns {import("../main.js").View}
 */
export function signInPage(complaint, onToken) {
  const field = h("input", { type: "password", required: true, autocomplete: "current-password", pattern: "[ -~]+" });
  const submit = (/** @type {Event} */ event) => (event.preventDefault(), onToken(field.value.trim()));
  const label = h("label", {}, h("span", {}, "Admin token"), field);
  const hint = h("p", { class: complaint ? "bad" : "dim", role: "alert" }, complaint || "It is the value of WEIR_ADMIN_TOKEN, or of WEIR_ADMIN_READ_TOKEN to only look.");
  queueMicrotask(() => field.focus());
  return { title: "Sign in", content: [h("form", { class: "card stack narrow", onsubmit: submit }, h("h1", {}, "Sign in"), label, hint, h("button", { class: "primary" }, "Sign in"))] };
}
