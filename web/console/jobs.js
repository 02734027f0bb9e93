// Jobs in the operator's words.

import { dateTime, sentence } from "./format.js";
import { badge, noted, streamLink, table } from "./parts.js";

/** @typedef {import("./api.js").Job} Job */

/** @type {Record<string, string>} */
export const JOB_KINDS = {
  channel: "Channel encoding",
  renditions: "Renditions",
  realtime: "Encoding for WebRTC",
  record: "Recording",
  previews: "Previews",
  pull: "Source",
  restream: "Destination",
  backup: "Backup",
};

/** @type {Record<string, [string, import("./parts.js").Tone]>} */
const STATES = {
  running: ["Running", "good"],
  connected: ["Connected", "good"],
  watching: ["Standing by", "good"],
  connecting: ["Connecting", "warn"],
  waiting: ["Waiting", "warn"],
  on_air: ["On air", "warn"],
  retrying: ["Failing", "bad"],
  unavailable: ["Needed, and none plays", "bad"],
  idle: ["Idle", "dim"],
  finishing: ["Finishing", "dim"],
};

/** A channel's job has no state of its own. */
const stateOf = (/** @type {Job} */ job) => job.state ?? (job.stopping ? "finishing" : job.reason ? "waiting" : "running");

/** Its state, with the reason or its last error below. */
export function jobState(/** @type {Job} */ job) {
  /** @type {typeof STATES[string]} */
  const [text, tone] = job.state === "watching" && job.reason ? ["None could stand in", "warn"] : STATES[stateOf(job)] ?? [stateOf(job), "dim"];
  const why = job.reason ?? (job.last_error && `last error: ${job.last_error}`);
  const time = job.last_error_at && (!job.reason || job.reason === job.last_error) ? ` (${dateTime(job.last_error_at)})` : "";
  return noted(badge(text, tone), why && `${sentence(why)}${time}`);
}

/**
 * @param {Job[]} jobs
 * @param {boolean} namesStreams
 * @param {string} ifNone
 */
export function jobTable(jobs, namesStreams, ifNone) {
  const row = (/** @type {Job} */ job) => {
    // A backup's target is the last that was on air.
    const target = (job.kind !== "backup" || job.state === "on_air") && job.target;
    const kind = noted(JOB_KINDS[job.kind ?? "channel"] ?? job.kind, target);
    return [kind, ...(namesStreams ? [streamLink(job.channel)] : []), jobState(job), job.node ?? "–"];
  };
  return table(["Job", ...(namesStreams ? ["Stream"] : []), "State", "Node"], jobs.map(row), ifNone);
}
