// The player as the console shows it: for a stream, with a switch between faces, and for a recording.

import { createPlayer } from "../weir/player.js";
import { FACE_NAMES } from "../weir/player/stats.js";
import { mediaUrl, token } from "./api.js";
import { h } from "./dom.js";

const WORDS = { connecting: "Connecting…", waiting: "Not live", reconnecting: "Reconnecting", failed: "Cannot play", stopped: "" };
const NEEDS_ADMIN = "Playing needs a token, which the read-only token cannot sign.";

/**
 * @param {import("./api.js").Site} site
 * @param {string} stream
 */
const connection = (site, stream) => ({ url: mediaUrl(site), token: () => (site.read_only ? "" : token("play", stream)) });

/**
 * What an operator wants to know beyond what the player tells a viewer.
 * @param {import("./api.js").Site} site
 */
function statusLine(site) {
  const line = h("p", { class: "dim", role: "status" }, WORDS.connecting);
  /** @param {import("../weir.js").Status} status */
  const onStatus = ({ state, face = "", detail, reason }) => {
    const hint = state === "reconnecting" && !site.public_url ? ` (at ${mediaUrl(site)}; set WEIR_PUBLIC_URL if players use another address)` : "";
    const text = (state === "live" ? `Playing over ${FACE_NAMES[face]}` : WORDS[state]) + (detail ? `: ${detail}` : "") + hint;
    line.textContent = site.read_only && reason === "token-missing" ? NEEDS_ADMIN : text;
    line.className = state === "failed" ? "bad" : "dim";
  };
  return { line, onStatus };
}

/**
 * @param {import("./api.js").Site} site
 * @param {string} stream
 * @param {string} first The name of the face to begin with.
 */
export function player(site, stream, first = "Auto") {
  const screen = h("div");
  const { line, onStatus } = statusLine(site);
  /** @type {{ stop(): void } | undefined} */
  let playing;
  /** @param {string} chosen */
  const choose = (chosen) => {
    for (const button of buttons) button.ariaPressed = String(button.textContent === chosen);
    const face = /** @type {import("../weir.js").Face | undefined} */ (Object.keys(FACE_NAMES).find((face) => FACE_NAMES[face] === chosen));
    playing?.stop();
    onStatus({ state: "connecting" });
    playing = createPlayer(screen, { ...connection(site, stream), stream, faces: face && [face], muted: true, onStatus });
  };
  /** @type {HTMLButtonElement[]} */
  const buttons = ["Auto", ...Object.values(FACE_NAMES)].map((name) => h("button", { onclick: () => choose(name) }, name));
  choose(first);
  const element = h("section", { class: "card stack" }, screen, h("div", { class: "row", role: "group", "aria-label": "Play over" }, ...buttons), line);
  return { element, close: () => playing?.stop() };
}

/**
 * It starts paused. `clock()` converts between the video's time and the recording's, and `open` loads another piece.
 * @param {import("./api.js").Site} site
 * @param {{ id: string, stream: string }} recording
 */
export function recordingPlayer(site, { id, stream }) {
  const screen = h("div");
  const { line, onStatus } = statusLine(site);
  line.hidden = true;
  /** @param {import("../weir.js").Status} status */
  const tellTrouble = (status) => {
    onStatus(status);
    line.hidden = status.state !== "failed" && status.state !== "reconnecting";
  };
  /** @type {(piece: { from?: number, to?: number }, onReady?: () => void) => ReturnType<typeof createPlayer>} */
  const create = (piece, onReady) => {
    const created = createPlayer(screen, { ...connection(site, stream), recording: id, ...piece, autoplay: false, onStatus: tellTrouble });
    if (onReady) created.video.addEventListener("canplay", onReady, { once: true });
    return created;
  };
  let playing = create({});
  /** @type {(...how: Parameters<typeof create>) => void} */
  const open = (...how) => (playing.stop(), void (playing = create(...how)));
  return { element: h("div", { class: "stack" }, screen, line), video: () => playing.video, clock: () => playing.clock(), open, close: () => playing.stop() };
}
