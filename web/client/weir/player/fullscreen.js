// Full screen. An iPhone gives it only to the video itself, with its own controls, and so does Safari before 16.4.
/* eslint-disable compat/compat -- Nothing of the standard is used unless `fullscreenEnabled` is there. */

/** @typedef {HTMLVideoElement & { webkitEnterFullscreen?: () => void }} Video */

/** @param {Video} video */
export const canEnlarge = (video) => document.fullscreenEnabled ?? Boolean(video.webkitEnterFullscreen);

/**
 * A selector that the browser does not know would throw.
 * @param {HTMLElement} root
 */
export const isEnlarged = (root) => Boolean(document.fullscreenEnabled) && root.matches(":fullscreen");

/**
 * @param {HTMLElement} root
 * @param {Video} video
 */
export function toggleFullscreen(root, video) {
  if (isEnlarged(root)) document.exitFullscreen();
  else if (document.fullscreenEnabled) root.requestFullscreen();
  else if (canEnlarge(video)) video.webkitEnterFullscreen?.();
}
