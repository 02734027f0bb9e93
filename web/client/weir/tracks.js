// The captions and audio tracks of a video element, whether hls.js or the browser reads them.

/**
 * Shows or hides them as the viewer has chosen, also when their track comes later.
 * @param {import("./play.js").Screen} screen
 * @param {boolean} areDeclared
 * @param {AbortSignal} signal
 */
export function followCaptions({ video, chosen }, areDeclared, signal) {
  const tracks = () => Array.from(video.textTracks).filter(({ kind }) => kind === "captions");
  const apply = () => tracks().forEach((track, index) => (track.mode = chosen.captions === "on" && index === 0 ? "showing" : "hidden"));
  video.textTracks.addEventListener("addtrack", apply, { signal });
  apply();
  const choices = () => (areDeclared || tracks().some(({ cues }) => cues?.length) ? [{ id: "off", label: "Off" }, { id: "on", label: "On" }] : []);
  return { apply, choices };
}

/**
 * A track's name for a menu: its language in the viewer's own, if it has one.
 * @param {string | undefined} language
 * @param {string} name
 */
export function trackLabel(language, name) {
  try {
    // Two tracks of one language have a number after it.
    return language ? `${new Intl.DisplayNames(undefined, { type: "language" }).of(language)}${name.match(/ \d+$/) ?? ""}` : name;
  } catch {
    return name;
  }
}
