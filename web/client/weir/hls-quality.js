// Changes hls.js's quality without a freeze.
//
// hls.js takes a rendition up at its last keyframe. If that lies behind the picture, browsers show nothing until the next.

/** A player whose buffer ends this near the newest part keeps up with the stream. */
const AT_EDGE_SECONDS = 1;
/** Renditions that are encoded come this much later than the original. */
const SKEW_SECONDS = 0.7;
/** A browser decodes this much again without a pause that shows. */
const OVERLAP_SECONDS = 0.5;
/** Longer than the keyframe intervals that encoders have by default. */
const LONGEST_WAIT_MS = 11_000;

/**
 * Returns the function that changes it, to a level or to -1 for Auto.
 * @param {import("./hls.js").Library} Hls
 * @param {import("hls.js").default} hls
 * @param {HTMLVideoElement} video
 */
export function qualitySwitch({ Events }, hls, video) {
  /** @type {{ level: number, until: number } | undefined} */
  let wanted;
  /** @type {number | undefined} The level that has the picture. */
  let shown;

  /** At the live edge, it waits until the buffer has just passed the start of a segment in both levels. */
  const advance = () => {
    const details = hls.latestLevelDetails;
    if (!wanted || !details) return;
    const { level, until } = wanted;
    const pathOf = (/** @type {string} */ uri) => new URL(uri, details.url).pathname;
    const part = details.renditionReports?.find(({ URI }) => pathOf(URI) === pathOf(hls.levels[level].uri))?.decimalInteger("LAST-PART");
    const buffered = hls.mainForwardBufferInfo?.end ?? 0;
    if (part === undefined || video.paused || details.partEnd - buffered > AT_EDGE_SECONDS || performance.now() > until) {
      wanted = undefined;
      return void (hls.nextLevel = level);
    }
    const own = Math.max(...[...details.fragments.slice(-2), details.fragmentHint].map((segment) => (segment && segment.start + details.partTarget / 2 < buffered ? segment.start : 0)));
    const theirs = details.partEnd - (part + 1) * details.partTarget;
    // hls.js misreads a report of part 0, and then waits for the whole segment.
    if (part === 0 || Math.abs(own - theirs) > SKEW_SECONDS || own < video.currentTime - OVERLAP_SECONDS) return;
    wanted = undefined;
    hls.loadLevel = level;
  };
  hls.on(Events.LEVEL_UPDATED, advance);
  hls.on(Events.FRAG_BUFFERED, advance);

  // Where the new level has replaced the picture all the same, a seek has the browser decode it from its keyframe.
  hls.on(Events.FRAG_BUFFERED, (_, { frag, part }) => {
    if (frag.type !== "main" || frag.level === shown || (part ?? frag).end <= video.currentTime) return;
    if (shown !== undefined && frag.start < video.currentTime && !video.seeking) video.currentTime += 0;
    shown = frag.level;
  });

  return (/** @type {number} */ level) => {
    // Auto keeps what is buffered.
    wanted = level < 0 || level === hls.loadLevel || shown === undefined ? undefined : { level, until: performance.now() + LONGEST_WAIT_MS };
    if (wanted) advance();
    else hls.loadLevel = level;
  };
}
