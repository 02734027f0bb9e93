// Numbers, times and texts as people read them.

/**
 * @param {number} value
 * @param {number} step
 * @param {string[]} units
 */
function scaled(value, step, units) {
  const power = Math.min(units.length - 1, Math.max(0, Math.floor(Math.log(value || 1) / Math.log(step))));
  return `${Number((value / step ** power).toPrecision(3))} ${units[power]}`;
}

export const bitrate = (/** @type {number} */ value) => scaled(value, 1000, ["bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"]);
/** In powers of 1000, as traffic is billed. */
export const bytes = (/** @type {number} */ value) => scaled(value, 1000, ["B", "kB", "MB", "GB", "TB", "PB"]);
export const count = (/** @type {number} */ value) => value.toLocaleString("en", { maximumFractionDigits: 1 });

/**
 * @param {number} value
 * @param {string} noun
 */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** A length of time, roughly. */
export function span(/** @type {number} */ seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  if (whole < 120) return `${whole} s`;
  if (whole < 7200) return `${Math.round(whole / 60)} min`;
  return whole < 3 * 86_400 ? `${Math.round(whole / 3600)} h` : `${count(Math.round(whole / 86_400))} days`;
}

/** Time that was watched, which is never told in days. */
export const watchTime = (/** @type {number} */ seconds) => (seconds < 7200 ? span(seconds) : `${count(seconds < 360_000 ? seconds / 3600 : Math.round(seconds / 3600))} h`);

export const age = (/** @type {string} */ since) => span((Date.now() - Date.parse(since)) / 1000);

/** A place in a recording, such as 1:02:03.5. */
export function timecode(/** @type {number} */ seconds) {
  const tenths = Math.round(seconds * 10);
  const padded = (/** @type {number} */ value) => String(Math.floor(value) % 60).padStart(2, "0");
  const minutes = tenths < 36_000 ? Math.floor(tenths / 600) : `${Math.floor(tenths / 36_000)}:${padded(tenths / 600)}`;
  return `${minutes}:${padded(tenths / 10)}${tenths % 10 ? `.${tenths % 10}` : ""}`;
}

/** Reads a timecode or plain seconds. NaN for anything else. */
export function parseTimecode(/** @type {string} */ text) {
  const isTime = /^\d+(:[0-5]?\d){0,2}(\.\d+)?$/.test(text.trim());
  return isTime ? text.split(":").reduce((total, part) => total * 60 + Number(part), 0) : NaN;
}

/** In the browser's time zone, which it names. */
export const dateTime = (/** @type {string} */ time) => new Date(time).toLocaleString("en-GB", { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", timeZoneName: "short" });

export const timeOfDay = (time = new Date()) => time.toLocaleTimeString("en-GB");

/** A short wait, such as 0.8 s. */
export const millis = (/** @type {number} */ value) => `${count(value / 1000)} s`;

/** The node writes its reasons without a capital or a full stop. */
export const sentence = (/** @type {string} */ text) => text.replace(/ \(os error \d+\)/, "").replace(/^(?!ffmpeg)./, (first) => first.toUpperCase()).replace(/[^.!?…]$/, "$&.");

/** Such as "a, b and 7 more". */
export function names(/** @type {string[]} */ all, most = 4) {
  return new Intl.ListFormat("en-GB").format(all.length > most ? [...all.slice(0, most - 1), `${all.length - most + 1} more`] : all);
}

/** A URL may have a password or a key anywhere but in its host. Anything else is a file's name. */
export const withoutSecrets = (/** @type {string} */ url) => url.trim().replace(/^([\w+]+:\/\/)(?:[^/?#]*@)?([^/?#]*).*/s, "$1$2");

/** @type {Record<string, string>} */
const TIMED_TRACKS = { SCTE35: "SCTE-35 cues", marks: "ad breaks" };

/** @param {import("./api.js").Track} track */
function describeTrack({ codec, width, height, sample_rate, channels }) {
  if (width) return `${codec} ${width}×${height}`;
  return sample_rate ? `${codec} ${sample_rate / 1000} kHz ${["mono", "stereo"][channels - 1] ?? `${channels} channels`}` : (TIMED_TRACKS[codec] ?? codec);
}

/** The widest first. */
export const describeTracks = (/** @type {import("./api.js").Track[]} */ tracks) => tracks.toSorted((one, other) => other.width - one.width).map(describeTrack).join(", ");
