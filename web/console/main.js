// Signs in, shows the page that the address names, and keeps it fresh.

import { ApiError, call, credentials, follow } from "./api.js";
import { clusterPage } from "./cluster.js";
import { h } from "./dom.js";
import { livePage } from "./live.js";
import { badge, card, empty } from "./parts.js";
import { streamPage } from "./stream.js";

/** @typedef {{ title: string, content: Node[], refresh?: () => Promise<void>, close?: () => void }} View */

/** Load changes without an event. */
const REFRESH_MS = 2000;
const LEAST_PAUSE_MS = 300;

const [main, link, trouble, signOut] = ["main", "#link", "#trouble", "#sign-out"].map((selector) => /** @type {HTMLElement} */ (document.querySelector(selector)));
const pause = (/** @type {number} */ milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
let session = new AbortController();
/** @type {View | undefined} */
let view;
let wake = () => {};

/** @param {View} next */
function open(next) {
  view?.close?.();
  view = next;
  document.title = `${next.title} · weir`;
  main.replaceChildren(...next.content);
  wake();
}

/** @param {import("./api.js").Site} site */
function route(site) {
  const [, page, name] = location.hash.match(/^#\/([^/]*)\/?(.*)/s) ?? [];
  for (const anchor of document.querySelectorAll("nav a")) anchor.ariaCurrent = anchor.getAttribute("href") === `#/${page ?? ""}` ? "page" : null;
  try {
    open(page === "streams" && name ? streamPage(site, decodeURIComponent(name)) : page === "live" ? livePage(site) : clusterPage(site));
  } catch {
    open({ title: "Not found", content: [card("Not found", empty("This address names no page."))] });
  }
}

/** @param {unknown} [error] Unset if all is well. */
function report(error) {
  const isLost = error !== undefined && !(error instanceof ApiError);
  document.body.classList.toggle("stale", isLost);
  if (link.textContent !== (isLost ? "Disconnected" : "Connected")) link.replaceChildren(isLost ? badge("Disconnected", "bad") : badge("Connected", "good"));
  trouble.textContent = isLost ? "The node does not answer, so this page is out of date. Trying again…" : error instanceof Error ? error.message : "";
}

/** @param {string} complaint */
function askForToken(complaint) {
  session.abort();
  report();
  link.replaceChildren();
  signOut.hidden = true;
  const field = h("input", { type: "password", required: true, autocomplete: "current-password", pattern: "[ -~]+" });
  const submit = (/** @type {Event} */ event) => (event.preventDefault(), credentials.set(field.value.trim()), begin());
  const label = h("label", {}, h("span", {}, "Admin token"), field);
  const hint = h("p", { class: complaint ? "bad" : "dim", role: "alert" }, complaint || "It is the value of WEIR_ADMIN_TOKEN.");
  open({ title: "Sign in", content: [h("form", { class: "card stack narrow", onsubmit: submit }, h("h1", {}, "Sign in"), label, hint, h("button", { class: "primary" }, "Sign in"))] });
  field.focus();
}

/** @param {unknown} error */
function fail(error) {
  if (error instanceof ApiError && error.status === 401) askForToken(credentials.get() && "That token was not accepted.");
  else report(error);
}

async function begin() {
  session.abort();
  const { signal } = (session = new AbortController());
  /** @type {import("./api.js").Site | undefined} */
  let found;
  while (!signal.aborted && !(found = await call("console").catch(fail))) await pause(REFRESH_MS);
  const site = found;
  if (!site || signal.aborted) return;
  signOut.hidden = !credentials.get();
  addEventListener("hashchange", () => (route(site), main.focus({ preventScroll: true }), scrollTo(0, 0)), { signal });
  route(site);
  (async () => {
    for (; !signal.aborted; await pause(REFRESH_MS)) await follow(signal, () => wake()).catch(() => {}).finally(() => wake());
  })();
  while (!signal.aborted) {
    const woken = new Promise((resolve) => (wake = () => resolve(undefined)));
    if (!document.hidden) await (view?.refresh?.() ?? call("console")).then(() => signal.aborted || report(), (error) => signal.aborted || fail(error));
    await Promise.all([pause(LEAST_PAUSE_MS), Promise.race([woken, pause(REFRESH_MS)])]);
  }
}

signOut.onclick = () => (credentials.set(""), askForToken(""));
begin();
