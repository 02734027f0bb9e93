// Plays and publishes live streams of a weir cluster. A player with its own controls is in `weir/player.js`.

import { keepTrying } from "./weir/attempts.js";
import { PUBLISH_OPTIONS, checkArgument, checkOptions } from "./weir/options.js";
import { publishWebrtc } from "./weir/webrtc.js";

export { play } from "./weir/play.js";

/** @typedef {import("./weir/attempts.js").Status} Status */
/** @typedef {import("./weir/options.js").Face} Face */
/** @typedef {import("./weir/options.js").Options} Options */

/**
 * Publishes over WebRTC until it is stopped, and reconnects. Stopping ends the stream, and leaves the tracks running.
 * @param {MediaStream} media
 * @param {Options & { simulcast?: boolean }} options With `simulcast`, it sends up to three sizes, for viewers on weak links.
 * @returns {{ stop(): void }}
 */
export function publish(media, options) {
  checkArgument("publish", "a MediaStream", media, typeof media?.getTracks === "function");
  checkOptions("publish", options, PUBLISH_OPTIONS);
  return keepTrying(options, (attempt) => publishWebrtc(attempt, media, options.simulcast ?? false));
}
