// What lies over the picture: the state, the play button, and notices about sound and tracks.

import { button, element, icon, iconButton, relabel, setText } from "./elements.js";
import { wordsFor, wordsForLeftOut } from "./words.js";

/**
 * @param {import("./session.js").Session} session
 * @param {() => void} changed
 */
export function messages(session, changed) {
  const { video } = session;
  const lines = ["weir-title", "weir-advice", "weir-cause"].map((name) => element("p", { class: name }));
  const retry = button("weir-text", () => (session.connect(), changed()), "Try again");
  const start = iconButton("play", "Start", () => session.togglePause(), "weir-start");
  const cover = element("div", { class: "weir-cover" }, element("span", { class: "weir-spinner" }), element("div", { role: "status" }, ...lines), retry, start);

  const unmute = button("weir-text weir-unmute", () => session.toggleMute(), icon("muted"), "Turn on sound");
  const note = element("span", { role: "status" });
  let dismissed = "";
  const notice = element("div", { class: "weir-notice" }, note, iconButton("close", "Dismiss", () => ((dismissed = note.textContent ?? ""), changed())));

  function render() {
    const { state, status, stats } = session;
    const words = wordsFor(state, status);
    lines.forEach((line, index) => setText(line, words[index] ?? ""));
    cover.classList.toggle("weir-speaks", words.length > 0);
    retry.hidden = state !== "refused";
    start.hidden = words.length > 0 || !video.paused;
    relabel(start, video.ended ? "replay" : "play", video.ended ? "Watch again" : "Start");
    unmute.hidden = !(session.isSoundBlocked && stats?.hasSound && session.hasMedia);
    setText(note, status?.state === "live" && stats ? wordsForLeftOut(status.detail ?? "", { hasSound: stats.hasSound, hasPicture: video.videoWidth > 0 }) : "");
    notice.hidden = !note.textContent || note.textContent === dismissed;
  }
  return { element: element("div", { class: "weir-messages" }, cover, element("div", { class: "weir-notices" }, unmute, notice)), render };
}
