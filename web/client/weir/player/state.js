// The one state that a viewer is shown.

/** @typedef {"idle" | "connecting" | "not-started" | "live" | "playing" | "reconnecting" | "ended" | "refused"} State */

/** After a node is lost, its streamer may need as long to come back as the viewer did. */
const RETURN_MS = 10_000;
const STALL_MS = 4000;

/**
 * @typedef {object} Facts
 * @property {import("../attempts.js").Status} [status] Unset before the viewer has pressed play.
 * @property {boolean} hasPlayed
 * @property {boolean} isFile
 * @property {boolean} isAtEnd
 * @property {number} sinceLossMs Since a connection that played was last reported lost.
 * @property {number} stalledMs
 */

/**
 * @param {Facts} facts
 * @returns {State}
 */
export function stateOf({ status, hasPlayed, isFile, isAtEnd, sinceLossMs, stalledMs }) {
  switch (status?.state) {
    case undefined:
      return "idle";
    case "failed":
      return "refused";
    case "waiting":
      return !hasPlayed ? "not-started" : sinceLossMs < RETURN_MS || isFile ? "reconnecting" : "ended";
    case "live":
      return isAtEnd ? "ended" : stalledMs > STALL_MS ? "reconnecting" : isFile ? "playing" : "live";
    case "reconnecting":
      return hasPlayed ? "reconnecting" : "connecting";
    default:
      return "connecting";
  }
}
