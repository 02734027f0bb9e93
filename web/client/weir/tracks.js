// The subtitles and audio tracks of a video element, whether hls.js or the browser reads them.

/**
 * Shows or hides them as the viewer has chosen, also when their track comes later. The first one's id is `on`.
 * @param {import("./play.js").Screen} screen
 * @param {import("./playlist.js").Offer} offer
 * @param {AbortSignal} signal
 */
export function followCaptions({ video, chosen }, { subtitles }, signal) {
  const all = () => Array.from(video.textTracks).filter(({ kind }) => kind === "captions" || kind === "subtitles");
  // Only a recording of an encoder, or of an earlier version, has its captions in the video alone.
  const tracks = () => all().filter(({ label }) => subtitles.length === 0 || subtitles.some(({ name }) => name === label));
  const idOf = (/** @type {number} */ index) => (index ? String(index) : "on");
  const apply = () => {
    const wanted = subtitles.find((_, index) => idOf(index) === chosen.captions);
    const shown = wanted ? all().find(({ label }) => label === wanted.name) : chosen.captions === "on" && tracks()[0];
    // A player loads the subtitles of a hidden track.
    for (const track of all()) track.mode = track === shown ? "showing" : subtitles.length ? "disabled" : "hidden";
  };
  video.textTracks.addEventListener("addtrack", apply, { signal });
  apply();
  const choices = () => {
    const labels = subtitles.length > 1 ? subtitles.map(({ language, name }) => trackLabel(language, name)) : ["On"];
    const hasAny = subtitles.length > 0 || tracks().some(({ cues }) => cues?.length);
    return hasAny ? [{ id: "off", label: "Off" }, ...labels.map((label, index) => ({ id: idOf(index), label }))] : [];
  };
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
