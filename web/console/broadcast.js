// Publishes this browser's camera or screen. It goes on while other pages are open, so that its own page can be watched.

import { publish } from "../weir.js";
import { mediaUrl, token } from "./api.js";

/** @typedef {"camera" | "screen"} Source */

/**
 * @typedef {object} Broadcast
 * @property {string} stream
 * @property {Source} source
 * @property {MediaStream} media
 * @property {import("../weir.js").Status} status
 * @property {{ stop(): void }} [publisher]
 */

/** @type {Record<string, string>} */
const CAPTURE_ERRORS = {
  NotAllowedError: "The browser was not allowed to use the camera. Allow it in this site's settings, and try again.",
  NotFoundError: "No camera was found.",
  NotReadableError: "The camera is in use by another program.",
};

/** @type {Broadcast | undefined} */
let current;
/**
 * Stands for the capture that the user is being asked about. One that is granted when this has changed is not wanted any more.
 * @type {{ stream: string } | undefined}
 */
let request;
let problem = "";
const changes = new EventTarget();
const changed = () => changes.dispatchEvent(new Event("change"));

export const broadcastState = () => ({ broadcast: current, isAsking: Boolean(request), stream: (request ?? current)?.stream, problem });

/**
 * @param {() => void} listener
 * @param {AbortSignal} [signal]
 */
export const onBroadcastChange = (listener, signal) => changes.addEventListener("change", listener, { signal });

/** @param {MediaStream} media */
const release = (media) => media.getTracks().forEach((track) => track.stop());

/** @param {BeforeUnloadEvent} event */
const warn = (event) => event.preventDefault();

/** Turns the camera off, also one that is granted later. */
export function endBroadcast() {
  const ending = current;
  current = request = undefined;
  problem = "";
  ending?.publisher?.stop();
  if (ending) release(ending.media);
  removeEventListener("beforeunload", warn);
  changed();
}

/** @param {Source} source */
async function capture(source) {
  const method = source === "camera" ? "getUserMedia" : "getDisplayMedia";
  if (!isSecureContext) throw new Error(`Browsers allow the ${source} only on localhost or over HTTPS.`);
  if (!navigator.mediaDevices?.[method]) throw new Error(`This browser cannot capture the ${source}.`);
  try {
    // The browser does not say which of the two devices it lacks.
    const withoutSound = (/** @type {Error} */ error) => (source === "camera" && error.name in CAPTURE_ERRORS ? navigator.mediaDevices.getUserMedia({ video: true }) : Promise.reject(error));
    return await navigator.mediaDevices[method]({ video: true, audio: true }).catch(withoutSound);
  } catch (error) {
    const { name, message } = /** @type {Error} */ (error);
    // That is how a picker says that it was cancelled.
    if (source === "screen" && name === "NotAllowedError" && !/system/i.test(message)) return undefined;
    throw new Error((source === "camera" && CAPTURE_ERRORS[name]) || `The ${source} could not be captured: ${message}.`);
  }
}

/**
 * What is on air stays so until the new source is there.
 * @param {import("./api.js").Site} site
 * @param {string} stream
 * @param {Source} source
 */
export async function beginBroadcast(site, stream, source) {
  if (request || (source === "camera" && current?.source === source)) return;
  const own = (request = { stream });
  problem = "";
  changed();
  const media = await capture(source).catch((error) => void (request === own && (problem = error.message)));
  if (request !== own) return media && release(media);
  request = undefined;
  if (media) send(site, { stream, source, media, status: { state: "connecting" } });
  changed();
}

/**
 * @param {import("./api.js").Site} site
 * @param {Broadcast} broadcast
 */
function send(site, broadcast) {
  const { stream, media } = broadcast;
  endBroadcast();
  current = broadcast;
  addEventListener("beforeunload", warn);
  // The browser has a button of its own to stop sharing, and a camera can be unplugged.
  media.getVideoTracks()[0].onended = () => current === broadcast && endBroadcast();
  /** @param {import("../weir.js").Status} status */
  const onStatus = (status) => {
    if (current !== broadcast) return;
    broadcast.status = status;
    if (status.state === "failed") {
      endBroadcast();
      problem = `Cannot publish: ${status.detail}.`;
    }
    changed();
  };
  broadcast.publisher = publish(media, { url: mediaUrl(site), stream, token: () => token("publish", stream), onStatus });
}
