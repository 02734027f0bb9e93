// Go live: from this browser, or with what OBS, ffmpeg and a web page need.

import { publish } from "../weir.js";
import { mediaUrl, token } from "./api.js";
import { h } from "./dom.js";
import { card, empty, snippet, streamLink } from "./parts.js";

const DAY_SECONDS = 86_400;
const WORDS = { connecting: "Connecting…", waiting: "Waiting…", reconnecting: "Reconnecting", failed: "Cannot publish", stopped: "Not publishing." };

/**
 * A publish goes on while other pages are open, so that its own page can be watched.
 * @type {{ stream: string, media: MediaStream, stop(): void } | undefined}
 */
let broadcast;
const preview = Object.assign(h("video", { playsinline: true, autoplay: true, "aria-label": "Your picture" }), { muted: true });
const status = h("p", { class: "dim", role: "status" }, WORDS.stopped);
const name = h("input", { value: "my-stream", maxlength: 255, required: true, autocapitalize: "off", spellcheck: "false" });

function stop() {
  broadcast?.stop();
  for (const track of broadcast?.media.getTracks() ?? []) track.stop();
  [broadcast, preview.srcObject, stopButton.disabled] = [undefined, null, true];
}

export { stop as endBroadcast };

const stopButton = h("button", { class: "danger", disabled: true, onclick: stop }, "Stop");

/**
 * @param {import("./api.js").Site} site
 * @param {"getUserMedia" | "getDisplayMedia"} capture
 */
async function start(site, capture) {
  if (!name.reportValidity()) return;
  stop();
  const stream = name.value;
  /** @param {import("../weir.js").Status} news */
  const onStatus = ({ state, detail }) => {
    if (state === "failed") stop();
    status.replaceChildren(...(state === "live" ? ["You are live on ", streamLink(stream)] : [WORDS[state] + (detail ? `: ${detail}` : "")]));
    status.className = state === "failed" ? "bad" : state === "live" ? "good" : "dim";
  };
  try {
    if (!navigator.mediaDevices?.[capture]) throw new Error(isSecureContext ? "this browser cannot capture that" : "browsers allow it only on localhost or over HTTPS");
    const media = await navigator.mediaDevices[capture]({ video: true, audio: true });
    media.getVideoTracks()[0].onended = stop;
    broadcast = { stream, media, ...publish(media, { url: mediaUrl(site), stream, token: () => token("publish", stream), onStatus }) };
    [preview.srcObject, stopButton.disabled] = [media, false];
  } catch (error) {
    onStatus({ state: "failed", detail: error instanceof Error ? error.message : "" });
  }
}

/**
 * @param {import("./api.js").Site} site
 * @param {string} stream
 */
async function recipes(site, stream) {
  const isChannel = /^[\w-]{1,128}$/.test(stream);
  const rtmp = (site.rtmp_url ?? (site.rtmp_port ? `rtmp://${new URL(mediaUrl(site)).hostname}:${site.rtmp_port}` : "")).replace(/\/$/, "");
  const [playing, publishing, derived] = await Promise.all([token("play", stream, DAY_SECONDS), token("publish", stream, DAY_SECONDS), isChannel ? token("key", stream) : ""]);
  const [key, server, query] = [site.verifies_keys ? "KEY_FROM_YOUR_APPLICATION" : derived || "live", `${rtmp}/${stream}`, playing && `?tkn=${playing}`];
  const [base, path] = [mediaUrl(site), encodeURIComponent(stream)];
  const ffmpeg = `ffmpeg -re -f lavfi -i testsrc2=size=640x360:rate=30 -f lavfi -i sine -c:v libx264 -preset veryfast -g 60 -bf 0 -c:a aac -f flv ${server}/${key}`;
  const obs = [snippet("OBS server", server), snippet("OBS stream key", key), snippet("ffmpeg command", ffmpeg)];
  const why = rtmp ? "RTMP needs a name of only letters, digits, dashes and underscores." : "This node has no RTMP listener.";
  return [
    card("From OBS or ffmpeg", ...(rtmp && isChannel ? obs : [empty(why)])),
    card(
      "For viewers",
      snippet("Link", `${base}watch/${path}${query}`),
      snippet("Embed snippet", `<iframe src="${base}watch/${path}${query}" width="640" height="360" allow="autoplay; fullscreen"></iframe>`),
      snippet("HLS playlist", `${base}hls/${path}/index.m3u8${query}`),
    ),
    card(
      "Tokens",
      publishing && snippet("Publish token", publishing),
      playing && snippet("Play token", playing),
      h("p", { class: "dim" }, playing || publishing ? "Tokens, and the links that hold them, last for a day." : "No secret is set, so none is needed."),
    ),
  ];
}

/**
 * @param {import("./api.js").Site} site
 * @returns {import("./main.js").View}
 */
export function livePage(site) {
  const [encoders, others] = [h("div", { class: "stack" }), h("div", { class: "columns" })];
  const update = async () => {
    const stream = name.value;
    const failed = (/** @type {Error} */ error) => [card("From OBS or ffmpeg", empty(stream ? error.message : "Give the stream a name."))];
    const [first, ...rest] = await recipes(site, stream).catch(failed);
    if (stream !== name.value) return;
    encoders.replaceChildren(first);
    others.replaceChildren(...rest);
  };
  name.oninput = update;
  update();
  const camera = h("button", { class: "primary", onclick: () => start(site, "getUserMedia") }, "Publish camera");
  const screen = h("button", { onclick: () => start(site, "getDisplayMedia") }, "Publish screen");
  // An element that was taken off the page has paused.
  queueMicrotask(() => broadcast && preview.play());
  return {
    title: "Go live",
    content: [
      h("h1", {}, "Go live"),
      h("label", {}, h("span", {}, "Stream name"), name),
      h("div", { class: "columns" }, card("From this browser", preview, h("div", { class: "row" }, camera, screen, stopButton), status), encoders),
      others,
    ],
  };
}
