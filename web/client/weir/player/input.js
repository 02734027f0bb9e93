// The keyboard, the mouse and the finger.

import { toggleFullscreen } from "./fullscreen.js";

const STEP_SECONDS = 10;
const VOLUME_STEP = 0.1;
/** The controls hide after this long without input. */
const IDLE_MS = 3000;

/**
 * @param {HTMLElement} root
 * @param {import("./session.js").Session} session
 * @param {{ menu: { element: HTMLElement, opener: HTMLElement, isOpen(): boolean, close(): void }, stats: { toggle(): void } }} panels
 * @param {AbortSignal} signal
 */
export function listenToInput(root, session, { menu, stats }, signal) {
  const { video } = session;
  const changeVolume = (/** @type {number} */ step) => session.setVolume((video.muted ? 0 : video.volume) + step);
  /** @type {Record<string, () => void>} */
  const keys = {
    " ": () => session.togglePause(),
    k: () => session.togglePause(),
    m: () => session.toggleMute(),
    c: () => session.toggleCaptions(),
    f: () => toggleFullscreen(root, video),
    i: stats.toggle,
    arrowleft: () => session.seek(video.currentTime - STEP_SECONDS),
    arrowright: () => session.seek(video.currentTime + STEP_SECONDS),
    arrowup: () => changeVolume(VOLUME_STEP),
    arrowdown: () => changeVolume(-VOLUME_STEP),
    home: () => session.seek(0),
    end: () => (session.timeline?.isLive === false ? session.seek(Infinity) : session.goLive()),
  };

  let timer = 0;
  const rest = () => root.classList.remove("weir-awake");
  const wake = () => {
    root.classList.add("weir-awake");
    clearTimeout(timer);
    timer = setTimeout(rest, IDLE_MS);
  };
  signal.addEventListener("abort", () => clearTimeout(timer));
  video.addEventListener("loadeddata", wake, { signal });

  root.addEventListener("keydown", (event) => {
    wake();
    const key = event.key.toLowerCase();
    const target = /** @type {Element} */ (event.target);
    if (key === "escape" && menu.isOpen()) return menu.close();
    const isTheControls = menu.element.contains(target) || (key === " " && target.matches("button")) || (key.length > 1 && target.matches(".weir-volume"));
    if (!Object.keys(keys).includes(key) || isTheControls || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[key]();
  });

  let isTouch = false;
  root.addEventListener("pointerdown", (event) => (isTouch = event.pointerType !== "mouse"));
  root.addEventListener("pointermove", (event) => event.pointerType === "mouse" && wake());
  root.addEventListener("click", (event) => {
    const path = event.composedPath();
    const closesMenu = menu.isOpen() && !path.includes(menu.element) && !path.includes(menu.opener);
    if (closesMenu) menu.close();
    if (event.target !== video || closesMenu) return wake();
    // A finger cannot hover, so its tap shows or hides the controls.
    if (isTouch && root.classList.contains("weir-awake")) return rest();
    if (!isTouch) session.togglePause();
    wake();
  });
  video.addEventListener("dblclick", () => isTouch || toggleFullscreen(root, video));
}
