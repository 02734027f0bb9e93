// Who is connected.

import { BAN_DURATIONS, guarded } from "../actions.js";
import { call, withQuery } from "../api.js";
import { filters } from "../filters.js";
import { age, bytes, count } from "../format.js";
import { pagedList } from "../list.js";
import { playbackOf } from "../playback.js";
import { badge, heading, noted, sheet, streamLink, table } from "../parts.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Session} Session */

/** @type {Record<string, string>} */
const ROLES = { viewer: "Viewer", publisher: "Publisher", encoder: "Encoder", relay: "Relay", opening: "No stream" };
/** @type {Record<string, string>} */
export const FACES = {
  hls: "HLS",
  whep: "WHEP",
  whip: "WHIP",
  signaling: "WebRTC signaling",
  rtmp: "RTMP",
  rtsp: "RTSP",
  srt: "SRT",
  transport: "Websocket frames",
  fragments: "Fragments",
  http: "Plain HTTP",
  browser: "MediaRecorder",
  "control-encoder": "Encoder control",
  "control-server": "Server control",
};

/**
 * @param {Site} site
 * @param {string} [stream] Only this stream's.
 */
export function sessionList(site, stream) {
  const filter = filters(
    {
      search: { label: "Search sessions", placeholder: stream ? "Address or token" : "Stream, address or token" },
      role: { label: "Role", options: { "": "Any", ...ROLES } },
      face: { label: "Face", options: { "": "Any", ...FACES } },
      stalling: { label: "Playback", options: { "": "Any", true: "Stalling" } },
      node: { label: "Node", placeholder: "Full name" },
    },
    () => list.restart(),
  );
  const row = (/** @type {Session} */ session) => [
    noted(session.address, holderOf(session)),
    ...(stream ? [] : [session.stream ? streamLink(session.stream) : "–"]),
    ["encoder", "relay"].includes(session.role) ? badge(ROLES[session.role], "dim") : (ROLES[session.role] ?? session.role),
    FACES[session.face] ?? session.face,
    session.node,
    age(session.started_at),
    noted(bytes(session.bytes), losses(session)),
    playbackOf(session),
    kickButton(site, session),
  ];
  const columns = ["Client", ...(stream ? [] : ["Stream"]), "Role", "Face", "Node", "For", "Media", "Playback", ""];
  const draw = (/** @type {Session[]} */ sessions) => table(columns, sessions.map(row), filter.areSet() ? "No session matches these filters." : "Nobody is connected.");
  /** @type {import("../panel.js").Panel} */
  const list = pagedList("sessions", () => ({ ...filter.values(), stream }), draw);
  return { elements: [filter.element, list.element], list };
}

/** The subject of the simplest tokens names an action and not a person, so banning it would ban everyone. */
const holderOf = (/** @type {Session} */ { sub }) => sub !== null && !/^(stream_(play|publish)$|PULL:|PUSH:)/.test(sub) && sub;

/** @param {Session} session */
function losses({ skipped, link }) {
  const roundTrip = typeof link?.round_trip_ms === "number" && `${count(link.round_trip_ms)} ms round trip`;
  return [skipped > 0 && `${count(skipped)} skipped`, roundTrip, link && `${count(link.lost)} packets lost, ${count(link.dropped)} never recovered`].filter(Boolean).join(", ");
}

/**
 * Encoders and relays get none: every viewer behind them would lose the stream.
 * @param {Site} site
 * @param {Session} session
 */
function kickButton(site, session) {
  const { id, role, address, jti } = session;
  const sub = holderOf(session);
  if (role !== "viewer" && role !== "publisher") return false;
  const targets = { "": "No ban", ...(jti && { jti: "Its token" }), ...(sub && { sub: `Every token of ${sub}` }), address: `Everyone at ${address}` };
  return guarded(site, {
    verb: "Kick",
    what: `the ${role} at ${address}`,
    key: id,
    consequence: `${role === "publisher" ? "It is disconnected, which ends its broadcast." : "It is disconnected."} With a valid token it can come back, unless you ban it.`,
    choices: { by: ["Also ban", targets], duration: ["A ban lasts", BAN_DURATIONS] },
    act: ({ by, duration }) => call(withQuery(`sessions/${id}`, by ? { by, ban: duration } : {}), "DELETE").then(() => `The ${role} was kicked${by ? " and banned" : ""}.`),
  });
}

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function sessionsPage(site) {
  const { elements, list } = sessionList(site);
  return { title: "Sessions", content: [heading("Sessions"), sheet(...elements)], panels: [list] };
}
