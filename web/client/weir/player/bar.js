// The timeline and the row of buttons.

import { button, element, iconButton, relabel, setText } from "./elements.js";
import { canEnlarge, isEnlarged, toggleFullscreen } from "./fullscreen.js";
import { clock } from "./words.js";

/**
 * @param {HTMLElement} root
 * @param {import("./session.js").Session} session
 * @param {{ opener: HTMLElement }} menu
 */
export function controlBar(root, session, menu) {
  const { video } = session;
  const pause = iconButton("play", "Play", () => session.togglePause());
  const mute = iconButton("sound", "Mute", () => session.toggleMute());
  const volume = element("input", { type: "range", class: "weir-volume", "aria-label": "Volume", max: "1", step: "0.05" });
  volume.oninput = () => session.setVolume(volume.valueAsNumber);
  const live = button("weir-live", () => session.goLive());
  const time = element("span", { class: "weir-time" });
  const captions = iconButton("captions", "Captions", () => session.toggleCaptions(), "weir-captions");
  const enlarge = iconButton("enlarge", "Full screen", () => toggleFullscreen(root, video));

  const position = element("input", { type: "range", class: "weir-timeline", "aria-label": "Position", step: "any" });
  // While it is dragged, it only shows the time. Seeking at each step would load all that it passes.
  let isDragged = false;
  position.oninput = () => ((isDragged = true), render());
  position.onchange = () => ((isDragged = false), session.seek(position.valueAsNumber));
  // A drag that ends where it began brings no change.
  position.onpointerup = position.onpointercancel = () => setTimeout(() => (isDragged = false));

  const row = element("div", { class: "weir-row" }, pause, mute, volume, live, time, captions, menu.opener, enlarge);
  const bar = element("div", { class: "weir-bar" }, position, row);

  /** @param {import("../play.js").Timeline} timeline */
  function renderTimeline({ start, end, isLive }) {
    const isAtLive = isLive && session.isAtLive && !isDragged;
    if (!isDragged) Object.assign(position, { min: start, max: end, value: isAtLive ? end : video.currentTime });
    const now = position.valueAsNumber;
    fill(position);
    const [place, last] = [now, end].map((seconds) => clock(session.clock.clockAt(seconds)));
    position.setAttribute("aria-valuetext", !isLive ? `${place} of ${last}` : isAtLive ? "Live" : `${clock(end - now)} behind live`);
    setText(time, !isLive ? `${place} / ${last}` : isAtLive ? "" : `−${clock(end - now)}`);
  }

  function render() {
    const { state, timeline, isAtLive } = session;
    const isSilent = video.muted || video.volume === 0;
    const isLarge = isEnlarged(root);
    bar.hidden = !session.hasMedia && !isLarge;
    relabel(pause, video.paused ? "play" : "pause", video.paused ? "Play" : "Pause");
    relabel(mute, isSilent ? "muted" : "sound", isSilent ? "Unmute" : "Mute");
    mute.hidden = volume.hidden = session.stats?.hasSound === false;
    volume.valueAsNumber = isSilent ? 0 : video.volume;
    fill(volume);
    live.hidden = state !== "live";
    live.classList.toggle("weir-behind", !isAtLive);
    setText(live, isAtLive ? "Live" : "Back to live");
    position.hidden = !timeline;
    if (timeline) renderTimeline(timeline);
    else setText(time, "");
    captions.hidden = session.choices("captions").length === 0;
    captions.setAttribute("aria-pressed", String(session.showsCaptions));
    enlarge.hidden = !canEnlarge(video);
    relabel(enlarge, isLarge ? "shrink" : "enlarge", isLarge ? "Leave full screen" : "Full screen");
  }
  return { element: bar, render };
}

/**
 * Colours the track up to the thumb.
 * @param {HTMLInputElement} range
 */
function fill(range) {
  const [min, max] = [Number(range.min), Number(range.max)];
  range.style.setProperty("--weir-filled", `${(100 * (range.valueAsNumber - min)) / (max - min || 1)}%`);
}
