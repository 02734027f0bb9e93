// A whole player: the video, its controls, and what it tells the viewer.

import { PLAYER_OPTIONS, checkArgument, checkOptions } from "./options.js";
import { controlBar } from "./player/bar.js";
import { element } from "./player/elements.js";
import { listenToInput } from "./player/input.js";
import { settingsMenu } from "./player/menu.js";
import { messages } from "./player/messages.js";
import { Session } from "./player/session.js";
import { statsPanel } from "./player/stats.js";

/** @typedef {import("./player/state.js").State} State */

/**
 * @typedef {object} Appearance
 * @property {boolean} [muted]
 * @property {string | false} [poster] By default, the stream's latest picture.
 * @property {(state: State) => void} [onState]
 */

/** @typedef {import("./options.js").PlayOptions & Appearance} PlayerOptions */

const REFRESH_MS = 500;
const VIDEO_EVENTS = ["play", "pause", "playing", "ended", "seeking", "volumechange", "durationchange", "resize"];

/**
 * Adds a player to `container`, as wide as that is.
 * @param {ParentNode} container
 * @param {PlayerOptions} options With `autoplay: false`, a live stream is not connected to until the viewer presses play.
 */
export function createPlayer(container, options) {
  checkArgument("createPlayer", "an element", container, typeof container?.append === "function");
  checkOptions("createPlayer", options, PLAYER_OPTIONS);
  const video = element("video", { playsinline: "" });
  video.muted = options.muted ?? false;
  const root = element("div", { class: "weir-player", role: "group", "aria-label": "Video player", tabindex: "0" });
  const closed = new AbortController();
  const { signal } = closed;

  /** @type {State | undefined} */
  let told;
  const render = () => {
    if (signal.aborted) return;
    const { state } = session;
    root.dataset.state = state;
    root.classList.toggle("weir-paused", video.paused);
    const focused = /** @type {HTMLElement | null} */ (root.querySelector(":focus"));
    for (const part of parts) part.render();
    // A control that is hidden would take the keyboard's focus out of the player.
    if (focused?.closest("[hidden]")) root.focus({ preventScroll: true });
    if (told !== state) options.onState?.((told = state));
    told = state;
  };
  const session = new Session(video, options, render);
  const stats = statsPanel(session, render);
  const menu = settingsMenu(root, session, stats, render);
  const parts = [messages(session, render), stats, controlBar(root, session, menu), menu];

  root.append(styles(root), video, ...parts.map((part) => part.element));
  container.append(root);
  listenToInput(root, session, { menu, stats }, signal);
  for (const event of VIDEO_EVENTS) video.addEventListener(event, render, { signal });
  document.addEventListener("fullscreenchange", render, { signal });
  const timer = setInterval(() => session.measure().then(render), REFRESH_MS);
  session.open();
  // So that `onState` is not called before the caller has the player.
  queueMicrotask(render);

  return {
    element: root,
    video,
    /** Converts between the video's time and a recording's own. */
    clock: () => session.clock,
    /** Ends the connection, and takes the player off the page. */
    stop() {
      closed.abort();
      clearInterval(timer);
      session.close();
      root.remove();
    },
  };
}

/**
 * A link, since a page's policy may forbid inline styles. The player shows once it has them.
 * @param {HTMLElement} root
 */
function styles(root) {
  const link = element("link", { rel: "stylesheet", href: new URL("player.css", import.meta.url).href });
  root.style.cssText = "visibility: hidden; aspect-ratio: 16 / 9; overflow: hidden";
  link.onload = link.onerror = () => root.removeAttribute("style");
  return link;
}
