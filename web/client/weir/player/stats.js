// The figures that a viewer can ask for.

import { element, setText } from "./elements.js";

/** @type {Record<string, string>} */
export const FACE_NAMES = { webrtc: "WebRTC", mp4: "MP4", webm: "WebM", fragments: "Fragments", hls: "HLS" };

/** @param {number} bits */
const rate = (bits) => (bits >= 1e6 ? `${(bits / 1e6).toFixed(1)} Mbit/s` : `${Math.round(bits / 1000)} kbit/s`);

/**
 * Each gives nothing while it is not known.
 * @type {Record<string, (session: import("./session.js").Session) => string | false | undefined>}
 */
const FIGURES = {
  Delay: ({ stats }) => stats?.delay !== undefined && `${stats.delay.toFixed(stats.delay < 1 ? 2 : 1)} s`,
  Bitrate: ({ stats }) => stats && Number.isFinite(stats.bitrate) && rate(stats.bitrate),
  Picture: ({ video }) => video.videoWidth > 0 && `${video.videoWidth}×${video.videoHeight}`,
  "Dropped frames": ({ video }) => video.videoWidth > 0 && String(video.getVideoPlaybackQuality().droppedVideoFrames),
  Transport: ({ status }) => FACE_NAMES[status?.face ?? ""],
};

/**
 * @param {import("./session.js").Session} session
 * @param {() => void} changed
 */
export function statsPanel(session, changed) {
  const rows = Object.entries(FIGURES).map(([name, read]) => {
    const value = element("dd");
    return { read, value, row: element("div", {}, element("dt", {}, name), value) };
  });
  const panel = element("dl", { class: "weir-stats" }, ...rows.map(({ row }) => row));
  let isOpen = false;
  function render() {
    panel.hidden = !isOpen || !session.hasMedia;
    if (panel.hidden) return;
    for (const { read, value, row } of rows) {
      setText(value, read(session) || "");
      row.hidden = !value.textContent;
    }
  }
  return { element: panel, render, isOpen: () => isOpen, toggle: () => ((isOpen = !isOpen), changed()) };
}
