// Full screen. An iPhone gives it only to the video itself, with its own controls.

/** @typedef {HTMLVideoElement & { webkitEnterFullscreen?: () => void }} Video */

/** @param {Video} video */
export const canEnlarge = (video) => document.fullscreenEnabled ?? Boolean(video.webkitEnterFullscreen);

/**
 * @param {HTMLElement} root
 * @param {Video} video
 */
export function toggleFullscreen(root, video) {
  if (root.matches(":fullscreen")) document.exitFullscreen();
  else if (document.fullscreenEnabled) root.requestFullscreen();
  else if (canEnlarge(video)) video.webkitEnterFullscreen?.();
}
