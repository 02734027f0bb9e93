// Signs in, shows the page that the address names, and keeps it fresh.

import { ask } from "./actions.js";
import { ApiError, call, credentials, explain } from "./api.js";
import { broadcastState, endBroadcast, onBroadcastChange } from "./broadcast.js";
import { hasUnsavedWork } from "./form.js";
import { signInPage } from "./pages/sign-in.js";
import { badge, showFailure } from "./parts.js";
import { currentView, navigation } from "./routes.js";

/** @typedef {import("./api.js").Site} Site */
/**
 * @typedef {object} View
 * @property {string} title
 * @property {import("./dom.js").Child[]} content
 * @property {Pick<import("./panel.js").Panel, "refresh">[]} [panels]
 * @property {string} [section] The link in the navigation that it belongs to.
 * @property {() => void} [close]
 */

/** The console does not follow the event feed: a browser has only six connections to a node, for all its tabs. */
const REFRESH_MS = 2000;
const LEAST_PAUSE_MS = 300;
const NEWS_MS = 8000;

const find = (/** @type {string} */ selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const pause = (/** @type {number} */ milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const main = find("main");
let session = new AbortController();
/** @type {View | undefined} */
let view;
let wake = () => {};
let newsTimer = 0;

const refresh = (isUrgent = false) => view?.panels?.forEach((panel) => panel.refresh(isUrgent));

/** @param {View} next */
function open(next) {
  view?.close?.();
  view = next;
  document.title = `${next.title} · weir`;
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  main.replaceChildren(...next.content.filter((child) => child instanceof Node));
  refresh();
}

/** @param {Site} site */
function route(site) {
  open(currentView(site));
  find("nav").replaceChildren(...navigation(site, view?.section));
}

/**
 * @param {[string, import("./parts.js").Tone] | undefined} state
 * @param {string} [trouble] What the banner says.
 */
function showState(state, trouble = "") {
  document.body.classList.toggle("stale", state?.[0] === "Disconnected");
  // Each change is read aloud.
  if (find("#link").textContent !== state?.[0]) find("#link").replaceChildren(state ? badge(...state) : "");
  showFailure(find("#trouble"), trouble);
}

/** @param {Site} site */
function showHealthy(site) {
  if (site.redis_up) return showState(["Connected", "good"]);
  showState(["Redis is down", "bad"], `Redis does not answer, so ${site.node} may not know all other nodes. Lists are partial, and an action says so if it does not reach a node. Running streams go on.`);
}

/** @param {unknown} error */
function showOutage(error) {
  if (error instanceof ApiError && error.status === 401) askForToken(credentials.get() && "That token was not accepted.");
  else showState(["Disconnected", "bad"], `${explain(error)} ${view?.panels ? "This page is out of date. " : ""}Trying again…`);
}

/** @param {string} complaint */
function askForToken(complaint) {
  session.abort();
  endBroadcast();
  showState(undefined);
  find("nav").replaceChildren();
  find("#sign-out").hidden = find("#read-only").hidden = true;
  open(signInPage(complaint, (token) => (credentials.set(token), begin())));
}

/**
 * @param {Site} site
 * @param {AbortSignal} signal Tells of the sign-out.
 */
function enter(site, signal) {
  find("#sign-out").hidden = !credentials.get();
  find("#read-only").hidden = !site.read_only;
  let isDiscarding = false;
  /** @param {HashChangeEvent} event */
  const move = ({ oldURL, newURL }) => {
    if (hasUnsavedWork() && !isDiscarding) {
      history.replaceState(null, "", oldURL);
      const act = async () => ((isDiscarding = true), location.replace(newURL), "");
      return ask({ verb: "Discard", what: "what you have typed", consequence: "This page has changes that are not saved.", act });
    }
    isDiscarding = false;
    route(site);
    main.focus({ preventScroll: true });
    scrollTo(0, 0);
  };
  addEventListener("hashchange", move, { signal });
  route(site);
}

async function begin() {
  session.abort();
  const { signal } = (session = new AbortController());
  /** @type {Site | undefined} The pages hold this object, so it is updated in place. */
  let site;
  while (!signal.aborted) {
    const woken = new Promise((resolve) => (wake = () => resolve(undefined)));
    if (!site || !document.hidden) {
      refresh();
      try {
        /** @type {Site} */
        const fresh = await call("console");
        if (signal.aborted) return;
        if (site) Object.assign(site, fresh);
        else enter((site = fresh), signal);
        showHealthy(site);
      } catch (error) {
        if (!signal.aborted) showOutage(error);
      }
    }
    await Promise.all([pause(LEAST_PAUSE_MS), Promise.race([woken, pause(REFRESH_MS)])]);
  }
}

addEventListener("done", (event) => {
  find("#news").textContent = /** @type {CustomEvent<string>} */ (event).detail;
  clearTimeout(newsTimer);
  newsTimer = setTimeout(() => (find("#news").textContent = ""), NEWS_MS);
  refresh(true);
});
addEventListener("beforeunload", (event) => hasUnsavedWork() && event.preventDefault());
onBroadcastChange(() => {
  const { broadcast } = broadcastState();
  Object.assign(find("#on-air"), { hidden: !broadcast, textContent: broadcast ? `Your ${broadcast.source} is on air` : "" });
});
document.addEventListener("visibilitychange", () => wake());
find("#sign-out").onclick = () => (credentials.set(""), askForToken(""));
begin();
