// The options of the client's functions, and errors that name the one that is wrong.

/** @typedef {"webrtc" | "mp4" | "webm" | "fragments" | "hls"} Face */

/**
 * @typedef {object} Connection
 * @property {string | string[]} [url] A node's URL, or several to try in turn. By default, where this module came from.
 * @property {string | (() => string | Promise<string>)} [token] A function is called for each connection.
 * @property {(status: import("./attempts.js").Status) => void} [onStatus]
 */

/** @typedef {Connection & { stream: string }} Options */

/**
 * @typedef {object} Playback
 * @property {string} [stream]
 * @property {string} [recording] A recording's id, in place of `stream`.
 * @property {number} [from] With `to`, the piece of the recording to play, in seconds on its own clock.
 * @property {number} [to]
 * @property {Face[]} [faces] Those to try, in this order.
 * @property {boolean} [autoplay] If it is false, a file or a recording loads and waits.
 * @property {(metadata: import("./metadata.js").Metadata) => void} [onMetadata] It is called when playback reaches data or an ad break.
 */

/** @typedef {Connection & Playback} PlayOptions */

/** @typedef {Record<string, [expected: string, fits: (value: any) => boolean]>} Rules */

export const FACES = ["webrtc", "mp4", "webm", "fragments", "hls"];

const isText = (/** @type {unknown} */ value) => typeof value === "string";
const isUrl = (/** @type {unknown} */ value) => {
  try {
    return typeof value === "string" && /^(http|ws)s?:$/.test(new URL(value, "http://localhost").protocol);
  } catch {
    return false;
  }
};
/** @type {Rules[string]} */
const FLAG = ["true or false", (value) => typeof value === "boolean"];
/** @type {Rules[string]} */
const CALLBACK = ["a function", (value) => typeof value === "function"];

/** @type {Rules[string]} */
const SECONDS = ["a number of seconds", (value) => Number.isFinite(value) && value >= 0];

/** @type {Rules} */
const COMMON = {
  // A number has always been taken as its digits.
  stream: ["a stream's name", (value) => (isText(value) && value !== "") || Number.isFinite(value)],
  url: ["a node's URL, or a list of them", (value) => [value].flat().length > 0 && [value].flat().every(isUrl)],
  token: ["a string, or a function that gives one", (value) => isText(value) || typeof value === "function"],
  onStatus: CALLBACK,
};

/** @type {Rules} */
export const PUBLISH_OPTIONS = { ...COMMON, simulcast: FLAG };

/** @type {Rules} */
export const PLAY_OPTIONS = {
  ...COMMON,
  recording: ["a recording's id", (value) => isText(value) && /^[\w.-]+$/.test(value)],
  from: SECONDS,
  to: SECONDS,
  faces: [`a list of one or more of ${FACES.join(", ")}`, (value) => Array.isArray(value) && value.length > 0 && value.every((face) => FACES.includes(face))],
  autoplay: FLAG,
  onMetadata: CALLBACK,
};

/** @type {Rules} */
export const PLAYER_OPTIONS = { ...PLAY_OPTIONS, muted: FLAG, poster: ["a picture's URL, or false", (value) => isText(value) || value === false], onState: CALLBACK };

/** @param {unknown} value */
function shown(value) {
  if (Array.isArray(value) && value.every(isText)) return JSON.stringify(value);
  if (typeof value === "object" && value) return `an object (${value.constructor?.name})`;
  return isText(value) ? JSON.stringify(value) : typeof value === "function" ? "a function" : String(value);
}

/**
 * @param {string} caller
 * @param {string} expected
 * @param {unknown} value
 * @param {boolean} fits
 */
export function checkArgument(caller, expected, value, fits) {
  if (!fits) throw new TypeError(`weir: the first argument of ${caller}() must be ${expected}, not ${shown(value)}`);
}

/**
 * An option that is null or undefined is unset.
 * @param {string} caller
 * @param {any} options
 * @param {Rules} rules
 */
export function checkOptions(caller, options, rules) {
  if (typeof options !== "object" || !options) throw new TypeError(`weir: ${caller}() needs options such as { stream: "name" }, not ${shown(options)}`);
  const unknown = Object.keys(options).filter((name) => !Object.keys(rules).includes(name));
  const complaint = `${caller}() has no option ${shown(unknown[0])}; it takes ${Object.keys(rules).join(", ")}`;
  const names = ["stream", "recording"].filter((name) => name in rules && options[name] != null);
  if (names.length === 0) throw new TypeError(`weir: the option "stream" is required${unknown.length ? `, and ${complaint}` : ""}`);
  if (names.length > 1) throw new TypeError(`weir: ${caller}() takes the option "stream" or "recording", not both`);
  for (const [name, [expected, fits]] of Object.entries(rules)) {
    if (options[name] != null && !fits(options[name])) throw new TypeError(`weir: the option "${name}" of ${caller}() must be ${expected}, not ${shown(options[name])}`);
  }
  const isPiece = "from" in rules && options.recording != null && (options.from ?? options.to) != null;
  if (isPiece && options.faces?.some((/** @type {Face} */ face) => face !== "hls")) throw new TypeError(`weir: ${caller}() plays a piece of a recording only on the face "hls"`);
  // Pages pass objects that also hold fields of their own, so this is no error.
  if (unknown.length) console.warn(`weir: ${complaint}`);
}
