// Go live: from this browser, or with what OBS, ffmpeg and a web page need.

import { ask } from "./actions.js";
import { call, withQuery } from "./api.js";
import { beginBroadcast, broadcastState, endBroadcast, onBroadcastChange } from "./broadcast.js";
import { h } from "./dom.js";
import { counted } from "./format.js";
import { card, empty, notice, streamLink } from "./parts.js";
import { recipes } from "./recipes.js";

const NAME_KEY = "stream-name";
const RETRY_MS = 3000;
const CARDS = { rtmp: "From OBS or ffmpeg, over RTMP", srt: "From OBS or ffmpeg, over SRT", viewers: "For viewers", tokens: "Tokens" };

/** Whom a publish under this name would throw off. Nothing if that is nobody. */
async function rivalOf(/** @type {string} */ id) {
  /** @type {(import("./api.js").Page<import("./api.js").Stream> | undefined)[]} A streaming server of another maker has only a channel. */
  const [streams, channels] = await Promise.all(["streams", "channels"].map((list) => call(withQuery(list, { id })).catch(() => undefined)));
  const stream = streams?.items.find(({ state }) => state === "live");
  if (stream || channels?.items.length) return `Somebody is live under this name${stream ? `, with ${counted(stream.viewers, "viewer")}` : ""}. They are thrown off, and viewers get your picture.`;
  if (!streams || streams.partial) return "A part of the cluster does not answer, so somebody may be live under this name. They would be thrown off.";
}

/**
 * @param {import("./api.js").Site} site
 * @param {HTMLInputElement} name
 * @param {AbortSignal} closed
 */
function browserCard(site, name, closed) {
  const preview = Object.assign(h("video", { playsinline: true, autoplay: true, "aria-label": "Your picture" }), { muted: true });
  const placeholder = empty("Your picture shows here while you publish.");
  let isChecking = false;
  const begin = async (/** @type {import("./broadcast.js").Source} */ source) => {
    const stream = (name.value = name.value.trim());
    if (isChecking || !name.reportValidity()) return;
    if (broadcastState().stream) return beginBroadcast(site, stream, source);
    isChecking = name.readOnly = true;
    const consequence = await rivalOf(stream);
    isChecking = name.readOnly = false;
    if (closed.aborted) return;
    if (consequence) ask({ verb: "Take over", what: stream, consequence, act: async () => (beginBroadcast(site, stream, source), "") });
    else beginBroadcast(site, stream, source);
  };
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
    placeholder.hidden = Boolean(broadcast);
    name.readOnly = Boolean(broadcast) || isAsking;
    camera.className = broadcast ? "" : "primary";
    stop.disabled = !broadcast && !isAsking;
    status.className = state === "live" ? "good" : "dim";
    if (!broadcast) status.textContent = isAsking ? "Waiting for your permission…" : "Not publishing.";
    else if (state === "live") status.replaceChildren("You are live on ", streamLink(broadcast.stream), broadcast.media.getAudioTracks().length > 0 ? "" : ", without sound");
    else status.textContent = state === "reconnecting" ? `Reconnecting: ${detail}` : "Connecting…";
    trouble.textContent = problem;
    trouble.hidden = !problem;
  };
  onBroadcastChange(render, closed);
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

  const value = broadcastState().stream ?? sessionStorage.getItem(NAME_KEY) ?? "my-stream";
  const name = h("input", { value, maxlength: 255, required: true, autocapitalize: "off", spellcheck: "false" });
  const cards = Object.entries(CARDS).map(([key, title]) => {
    const body = h("div", { class: "stack" }, empty("Loading…"));
    return { key: /** @type {keyof typeof CARDS} */ (key), body, element: card(title, body) };
  });
  let retry = 0;
  const update = async () => {
    const stream = name.value.trim();
    clearTimeout(retry);
    sessionStorage.setItem(NAME_KEY, stream);
    const contents = stream ? await recipes(site, stream).catch((/** @type {Error} */ error) => error) : new Error("Give the stream a name.");
    if (stream !== name.value.trim()) return;
    for (const { key, body } of cards) body.replaceChildren(...(contents instanceof Error ? [notice("bad", contents.message)] : contents[key]));
    if (stream && contents instanceof Error) retry = setTimeout(() => name.isConnected && update(), RETRY_MS);
  };
  name.oninput = update;
  update();
  const [rtmp, srt, viewers, tokens] = cards.map(({ element }) => element);
  const closed = new AbortController();
  const columns = [[browserCard(site, name, closed.signal), viewers], [rtmp, srt]].map((pair) => h("div", { class: "columns" }, ...pair));
  return { title: "Go live", content: [heading, h("label", {}, h("span", {}, "Stream name"), name), ...columns, tokens], close: () => closed.abort() };
}
