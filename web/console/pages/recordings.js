// The recordings of the whole cluster.

import { guarded } from "../actions.js";
import { call } from "../api.js";
import { h } from "../dom.js";
import { filters } from "../filters.js";
import { bytes, dateTime, timecode } from "../format.js";
import { pagedList } from "../list.js";
import { badge, heading, pathOf, sheet, streamLink, table } from "../parts.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Recording} Recording */

/** Each look lists the storage, which a bucket charges for. */
export const RECORDINGS_REST_MS = 6000;

export const recordingState = (/** @type {Recording} */ recording) => (recording.partial ? badge("A part is missing", "bad") : recording.finished ? badge("Finished", "dim") : badge("Recording", "good"));

/**
 * The node refuses to delete one that is not finished.
 * @param {Site} site
 * @param {Recording} recording
 * @param {() => void} [onDeleted]
 */
export function deleteRecordingButton(site, { id, stream, started_at, finished }, onDeleted) {
  const act = async () => {
    await call(`recordings/${encodeURIComponent(id)}`, "DELETE");
    onDeleted?.();
    return "The recording is deleted.";
  };
  return finished && guarded(site, { verb: "Delete", what: `the recording of ${stream} from ${dateTime(started_at)}`, key: id, consequence: "Its files are removed from the storage. This cannot be undone.", act });
}

/**
 * When a day begins in the browser's time zone.
 * @param {string} day
 * @param {number} daysLater
 */
function midnight(day, daysLater) {
  const time = new Date(`${day}T00:00`);
  time.setDate(time.getDate() + daysLater);
  // A year that is still being typed is before 1970.
  return time.getTime() > 0 ? time.toISOString() : "";
}

/**
 * @param {Site} site
 * @returns {import("../main.js").View}
 */
export function recordingsPage(site) {
  const filter = filters({ search: { label: "Search by stream", placeholder: "A part of the name" }, from: { label: "First day", type: "date" }, to: { label: "Last day", type: "date" } }, () => list.restart());
  const query = () => {
    const { search, from, to } = filter.values();
    return { search, newest: "true", from: midnight(from, 0), to: midnight(to, 1) };
  };
  const row = (/** @type {Recording} */ recording) => [
    h("a", { href: pathOf("recordings", recording.id) }, dateTime(recording.started_at)),
    streamLink(recording.stream),
    timecode(Math.round(recording.duration)),
    bytes(recording.bytes),
    recordingState(recording),
    deleteRecordingButton(site, recording),
  ];
  const none = () => (filter.areSet() ? ["No recording matches these filters."] : ["Nothing has been recorded. ", h("a", { href: "#/rules" }, "A rule"), " says which streams are."]);
  /** @type {import("../panel.js").Panel} */
  const list = pagedList("recordings", query, (/** @type {Recording[]} */ items) => table(["Began", "Stream", "Length", "Size", "State", ""], items.map(row), ...none()), RECORDINGS_REST_MS);
  return { title: "Recordings", content: [heading("Recordings"), sheet(filter.element, list.element)], panels: [list] };
}
