// What a viewer is told, in plain words.

const NEW_LINK = "Ask whoever shared it for a new link.";

/** @type {Record<import("../refusals.js").Refusal, [title: string, advice: string]>} */
const REFUSALS = {
  "token-missing": ["This stream is private", "The link has no access token. Open the whole link that you were given, or ask whoever shared it for a new one."],
  "token-expired": ["This link has expired", NEW_LINK],
  "token-early": ["This link is not valid yet", "Try again when the stream is due to begin."],
  "token-address": ["This link is for another network", "Open it from where you got it, without a VPN, or ask for a new link."],
  "token-invalid": ["This link is not valid for this stream", "Check that you copied all of it, or ask whoever shared it for a new link."],
  "too-many-viewers": ["This link is already in use", "It allows only so many viewers at once. Close the stream elsewhere, and try again in half a minute."],
  forbidden: ["You do not have access to this stream", "If that is a mistake, contact whoever runs it."],
  country: ["This stream is not available where you are", "It may be shown only in some countries. If you use a VPN or a proxy, try without it."],
  drm: ["This stream is protected", "It cannot be played here. Use the site or the app of whoever runs it."],
  closed: ["You were disconnected", "Whoever runs this stream closed your connection."],
  replaced: ["You were disconnected", "The stream was taken over."],
  "not-found": ["This recording is not there", "It may have been deleted. Check the link."],
  damaged: ["This file cannot be played", "It is damaged, or in a format that the server does not read. Tell whoever shared it."],
  "bad-name": ["This link is broken", "It does not name a stream. Check that you copied all of it."],
  "no-hls": ["This stream cannot be played here", "It needs HLS, and this server lacks the player for that (hls.js). Try Safari, or tell whoever runs the server."],
  unplayable: ["This browser cannot play the stream", "Try another browser."],
  other: ["This stream cannot be played", "Try again later."],
};

/**
 * @param {import("./state.js").State} state
 * @param {import("../attempts.js").Status | undefined} status
 * @returns {string[]} A title, advice, and the cause for whoever can mend it. Each may be missing.
 */
export function wordsFor(state, status) {
  switch (state) {
    case "connecting":
      return ["Connecting…", status?.state === "reconnecting" ? "The server does not answer yet. The player keeps trying." : ""];
    case "reconnecting":
      return ["Reconnecting…"];
    case "not-started":
      if (status?.reason === "no-file") return ["This file is not there", "It may have been moved or deleted. Check the link."];
      return ["Not started", "The stream is not live right now. It will play here as soon as it begins."];
    case "ended":
      return status?.state === "live" ? [] : ["Ended", "The stream is over. It will play here if it begins again."];
    case "refused": {
      const reason = /** @type {import("../refusals.js").Refusal} */ (status?.reason);
      return [...REFUSALS[reason], ["unplayable", "damaged", "other"].includes(reason) ? (status?.detail ?? "") : ""];
    }
    default:
      return [];
  }
}

/**
 * @param {string} notes As the node words them: "audio track 1 (AC3) is left out: why; …".
 * @param {{ hasSound: boolean, hasPicture: boolean }} playing
 */
export function wordsForLeftOut(notes, { hasSound, hasPicture }) {
  const word = (/** @type {string} */ note) => {
    const [, kind, codec, why] = note.match(/^(\w+) track[^(:]*?(?:\((.*?)\))? is left out: (.*)$/s) ?? [];
    const isSound = kind === "audio" || (kind === "a" && !hasSound);
    const isPicture = kind === "video" || (kind === "a" && !hasPicture);
    // A further track that is missing is no loss to a viewer.
    if (isSound ? hasSound : !isPicture || hasPicture) return [];
    return [`No ${isSound ? "sound" : "picture"}: the stream's ${isSound ? "audio" : "video"}${codec ? ` (${codec})` : ""} cannot be played here, because ${why}.`];
  };
  return notes.split(/; (?=\w+ track)/).flatMap(word).join(" ");
}

/** @param {number} seconds */
export function clock(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const padded = (/** @type {number} */ part) => String(part).padStart(2, "0");
  return `${hours ? `${hours}:${padded(minutes)}` : minutes}:${padded(whole % 60)}`;
}
