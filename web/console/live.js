// Go live: from this browser, or with what OBS, ffmpeg and a web page need.

import { beginBroadcast, broadcastState, endBroadcast, onBroadcastChange } from "./broadcast.js";
import { h } from "./dom.js";
import { card, empty, streamLink } from "./parts.js";
import { recipes } from "./recipes.js";

export { endBroadcast };

const NAME_KEY = "stream-name";
const RETRY_MS = 3000;
const CARDS = { rtmp: "From OBS or ffmpeg, over RTMP", srt: "From OBS or ffmpeg, over SRT", viewers: "For viewers", tokens: "Tokens" };

/**
 * @param {import("./api.js").Site} site
 * @param {HTMLInputElement} name
 */
function browserCard(site, name) {
  const preview = Object.assign(h("video", { playsinline: true, autoplay: true, "aria-label": "Your picture" }), { muted: true });
  const placeholder = empty("Your picture shows here while you publish.");
  const begin = (/** @type {import("./broadcast.js").Source} */ source) => name.reportValidity() && beginBroadcast(site, name.value, source);
  const camera = h("button", { onclick: () => begin("camera") }, "Publish camera");
  const screen = h("button", { onclick: () => begin("screen") }, "Publish screen");
  const stop = h("button", { class: "danger", onclick: () => (endBroadcast(), camera.focus()) }, "Stop");
  const status = h("p", { role: "status" });
  const trouble = h("p", { class: "bad", role: "alert" });

  const render = () => {
    const { broadcast, isAsking, problem } = broadcastState();
    const { state, detail } = broadcast?.status ?? {};
    if (preview.srcObject !== (broadcast?.media ?? null)) preview.srcObject = broadcast?.media ?? null;
    preview.hidden = !broadcast;
    placeholder.hidden = name.readOnly = Boolean(broadcast);
    camera.className = broadcast ? "" : "primary";
    stop.disabled = !broadcast && !isAsking;
    status.className = state === "live" ? "good" : "dim";
    if (!broadcast) status.textContent = isAsking ? "Waiting for your permission…" : "Not publishing.";
    else if (state === "live") status.replaceChildren("You are live on ", streamLink(broadcast.stream));
    else status.textContent = state === "reconnecting" ? `Reconnecting: ${detail}` : "Connecting…";
    trouble.textContent = problem;
    trouble.hidden = !problem;
  };
  onBroadcastChange(render);
  render();
  return card("From this browser", preview, placeholder, h("div", { class: "row" }, camera, screen, stop), status, trouble);
}

/**
 * @param {import("./api.js").Site} site
 * @returns {import("./main.js").View}
 */
export function livePage(site) {
  const heading = h("h1", {}, "Go live");
  if (site.read_only) return { title: "Go live", content: [heading, card("Not with this token", empty("The read-only token cannot publish, or make keys and links. Sign in with the admin token to go live."))] };

  const value = broadcastState().broadcast?.stream ?? sessionStorage.getItem(NAME_KEY) ?? "my-stream";
  const name = h("input", { value, maxlength: 255, required: true, autocapitalize: "off", spellcheck: "false" });
  const cards = Object.entries(CARDS).map(([key, title]) => {
    const body = h("div", { class: "stack" }, empty("Loading…"));
    return { key: /** @type {keyof typeof CARDS} */ (key), body, element: card(title, body) };
  });
  let retry = 0;
  const update = async () => {
    const stream = name.value;
    clearTimeout(retry);
    sessionStorage.setItem(NAME_KEY, stream);
    const contents = stream ? await recipes(site, stream).catch((/** @type {Error} */ error) => error) : new Error("Give the stream a name.");
    if (stream !== name.value) return;
    for (const { key, body } of cards) body.replaceChildren(...(contents instanceof Error ? [empty(contents.message)] : contents[key]));
    if (stream && contents instanceof Error) retry = setTimeout(() => name.isConnected && update(), RETRY_MS);
  };
  name.oninput = update;
  update();
  const [rtmp, srt, viewers, tokens] = cards.map(({ element }) => element);
  const columns = [[browserCard(site, name), viewers], [rtmp, srt]].map((pair) => h("div", { class: "columns" }, ...pair));
  return { title: "Go live", content: [heading, h("label", {}, h("span", {}, "Stream name"), name), ...columns, tokens], close: () => onBroadcastChange(() => {}) };
}
