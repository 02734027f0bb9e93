// The page of one stream.

import { ApiError, call, mediaUrl, token } from "./api.js";
import { h, show } from "./dom.js";
import { age, badge, bitrate, bytes, card, count, empty, guarded, table } from "./parts.js";
import { player } from "./player.js";
import { pagedList, stateBadge } from "./streams.js";
import { tree } from "./tree.js";

/** @typedef {{ codec: string, width?: number, height?: number, rate?: number, channels?: number }} Track */

const CODECS_LIFETIME_MS = 15_000;

/**
 * @param {import("./api.js").Site} site
 * @param {string} id
 * @returns {import("./main.js").View}
 */
export function streamPage(site, id) {
  const [path, screen] = [`streams/${encodeURIComponent(id)}`, player(site, id)];
  const [heading, facts, picture] = [h("div", { class: "row" }, h("h1", {}, id)), h("div", {}, empty("Loading…")), h("div", { class: "scroll", tabindex: 0 })];
  const sessions = pagedList("sessions", () => ({ stream: id }), sessionTable);
  let [codecs, describedAt] = ["…", 0];

  const describe = async () => {
    describedAt = Date.now();
    const description = await (await fetch(`${mediaUrl(site)}json_${encodeURIComponent(id)}.js?tkn=${await token("play", id)}`)).json();
    const name = (/** @type {Track} */ { codec, width, height, rate, channels }) => (width ? `${codec} ${width}×${height}` : rate ? `${codec} ${rate / 1000} kHz ×${channels}` : codec);
    const widestFirst = (/** @type {Track} */ one, /** @type {Track} */ other) => (other.width ?? 0) - (one.width ?? 0);
    codecs = description.error ?? Object.values(description.meta.tracks).sort(widestFirst).map(name).join(", ");
  };

  const showStream = async () => {
    /** @type {import("./api.js").Stream | undefined} */
    const stream = await call(path).catch((error) => (error instanceof ApiError && error.status === 404 ? undefined : Promise.reject(error)));
    if (!stream) {
      describedAt = 0;
      show(heading, h("h1", {}, id), badge("Not live", "dim"));
      show(facts, empty("Nobody is publishing this stream. It will appear here when somebody does."));
      return show(picture, empty("No node carries it."));
    }
    if (Date.now() > describedAt + CODECS_LIFETIME_MS) describe().catch(() => (codecs = "Unknown"));
    show(heading, h("h1", {}, id), stateBadge(stream.state), guarded("End", "this stream", "Its publisher and all its viewers are disconnected.", () => call(path, "DELETE")));
    const known = { Source: stream.source_node ?? "–", Shape: stream.shape ?? "–", Codecs: codecs, Bitrate: bitrate(stream.bitrate), Viewers: count(stream.viewers) };
    show(facts, h("dl", { class: "facts" }, ...Object.entries(known).flatMap(([name, value]) => [h("dt", {}, name), h("dd", {}, value)])));
    show(picture, tree(stream));
  };

  return {
    title: id,
    content: [heading, h("div", { class: "columns" }, screen.element, h("div", { class: "stack" }, card("Details", facts), card("Relay tree", picture))), card("Sessions", ...sessions.elements)],
    refresh: async () => void (await Promise.all([showStream(), sessions.refresh()])),
    close: screen.close,
  };
}

/** @param {import("./api.js").Session[]} sessions */
function sessionTable(sessions) {
  const rows = sessions.map(({ id, address, role, face, node, started_at, bytes: sent, skipped }) => {
    const kick = guarded("Kick", `the ${role} at ${address}`, "It is disconnected. With a valid token it can come back.", () => call(`sessions/${id}`, "DELETE"), id);
    return [address, role, face, node, age(started_at), bytes(sent), count(skipped), kick];
  });
  return table(["Address", "Role", "Face", "Node", "For", "Media", "Skipped", ""], rows, "Nobody is connected.");
}
