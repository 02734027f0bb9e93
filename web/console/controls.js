// What an operator does to one stream while it runs: ad breaks, and its channel's key.

import { announce, guarded } from "./actions.js";
import { call } from "./api.js";
import { h } from "./dom.js";
import { field, submitter, textInput } from "./form.js";
import { card, snippet } from "./parts.js";
import { isChannel } from "./recipes.js";

/** @param {string} stream */
function breakForm(stream) {
  const duration = field("Length of the break", textInput("30s"), "Such as 30s or 2m. If it is empty, the break lasts until you end it.");
  duration.element.classList.add("narrow");
  const { trouble, handler } = submitter({ duration });
  /** @type {(cue: () => object, done: string) => (event: Event) => Promise<void>} */
  const sender = (cue, done) => handler(() => call(`streams/${encodeURIComponent(stream)}/cues`, "POST", cue()).then(() => announce(done)));
  const begin = sender(() => ({ type: "out", duration: duration.control.value.trim() || undefined }), "The ad break begins with the next picture.");
  const end = sender(() => ({ type: "in" }), "The ad break ends with the next picture.");
  return h("form", { class: "stack", onsubmit: begin }, duration.element, trouble, h("div", { class: "row" }, h("button", {}, "Begin a break"), h("button", { type: "button", onclick: end }, "End the break")));
}

/**
 * @param {import("./api.js").Site} site
 * @param {string} channel
 */
function keyCard(site, channel) {
  const shown = h("div", { class: "stack" }, h("p", { class: "dim" }, "If this channel's key has leaked, replace it. The keys of other channels stay as they are."));
  const act = async () => {
    /** @type {{ key: string }} */
    const { key } = await call(`channels/${channel}/key`, "POST");
    shown.replaceChildren(snippet("New OBS stream key", `${channel}?key=${key}`));
    return "The key is replaced.";
  };
  const consequence = "The old key stops working on every node, and whoever publishes with it is disconnected. This cannot be undone.";
  return card("Stream key", shown, h("div", { class: "row" }, guarded(site, { verb: "Replace", what: `the key of ${channel}`, consequence, act })));
}

/**
 * A key can be replaced at any time, and an ad break is offered only after `setLive(true)`.
 * @param {import("./api.js").Site} site
 * @param {string} stream
 */
export function streamControls(site, stream) {
  const adBreak = card("Ad break", breakForm(stream));
  const key = isChannel(stream) && !site.verifies_keys && keyCard(site, stream);
  const element = h("div", { class: "columns" }, adBreak, key);
  /** @param {boolean} isLive */
  const setLive = (isLive) => {
    adBreak.hidden = !isLive;
    element.hidden = !isLive && !key;
  };
  setLive(false);
  return { element: !site.read_only && element, setLive };
}
