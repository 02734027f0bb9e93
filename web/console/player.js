// A player with a switch between faces.

import { play } from "../weir.js";
import { mediaUrl, token } from "./api.js";
import { h } from "./dom.js";

/** @type {Record<string, import("../weir.js").Face[] | undefined>} */
const FACES = { Auto: undefined, WebRTC: ["webrtc"], MP4: ["mp4"], WebM: ["webm"], Fragments: ["fragments"] };
const WORDS = { connecting: "Connecting…", waiting: "Waiting for the stream", reconnecting: "Reconnecting", failed: "Cannot play", stopped: "" };

/**
 * @param {import("./api.js").Site} site
 * @param {string} stream
 * @param {string} first The name of the face to begin with.
 */
export function player(site, stream, first = "Auto") {
  const video = Object.assign(h("video", { controls: true, playsinline: true, "aria-label": stream }), { muted: true });
  const status = h("p", { class: "dim", role: "status" });
  /** @type {{ stop(): void } | undefined} */
  let playing;
  /** @param {import("../weir.js").Status} news */
  const onStatus = ({ state, face, detail }) => {
    const name = Object.keys(FACES).find((name) => FACES[name]?.[0] === face);
    const hint = state === "reconnecting" && !site.public_url ? ` (at ${mediaUrl(site)}; set WEIR_PUBLIC_URL if players use another address)` : "";
    status.textContent = (state === "live" ? `Playing over ${name}` : WORDS[state]) + (detail ? `: ${detail}` : "") + hint;
    status.className = state === "failed" ? "bad" : "dim";
  };
  /** @param {string} chosen */
  const choose = (chosen) => {
    for (const button of buttons) button.ariaPressed = String(button.textContent === chosen);
    playing?.stop();
    playing = play(video, { url: mediaUrl(site), stream, token: () => token("play", stream), faces: FACES[chosen], onStatus });
  };
  /** @type {HTMLButtonElement[]} */
  const buttons = Object.keys(FACES).map((name) => h("button", { onclick: () => choose(name) }, name));
  choose(first);
  const element = h("section", { class: "card stack" }, video, h("div", { class: "row", role: "group", "aria-label": "Play over" }, ...buttons), status);
  return { element, close: () => playing?.stop() };
}

/**
 * @param {import("./api.js").Site} site
 * @param {{ id: string, stream: string }} recording
 */
export function recordingPlayer(site, { id, stream }) {
  const video = h("video", { controls: true, playsinline: true, "aria-label": stream });
  const playing = play(video, { url: mediaUrl(site), stream: `recordings/${id}`, token: () => token("play", stream), faces: ["mp4", "webm"] });
  return { element: h("div", {}, video), video, close: playing.stop };
}
