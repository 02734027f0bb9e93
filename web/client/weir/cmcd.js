// Tells the node how playback goes, as CMCD (CTA-5004), so that an operator can see why a viewer buffers.

const REPORT_MS = 4000;
/** A shorter wait is the browser stepping over a gap. */
const LEAST_STALL_MS = 200;

/**
 * Reports on one connection, until `signal` ends it.
 * @param {HTMLVideoElement} video
 * @param {() => import("./play.js").Controls | undefined} controls
 * @param {() => number} startedAt When the wait for the first picture began.
 * @param {AbortSignal} signal
 */
export function reportPlayback(video, controls, startedAt, signal) {
  /** @type {number | undefined} */
  let startDelay;
  let [waits, isWaiting, waitTimer] = [0, false, 0];
  let before = { stalls: 0, bytes: 0, at: performance.now() };
  const rest = () => (clearTimeout(waitTimer), (isWaiting = false));
  const wait = () => {
    rest();
    if (startDelay !== undefined && !video.seeking) waitTimer = setTimeout(() => ((isWaiting = true), waits++), LEAST_STALL_MS);
  };
  video.addEventListener("playing", () => (startDelay ??= performance.now() - startedAt()), { signal });
  video.addEventListener("waiting", wait, { signal });
  for (const event of ["playing", "pause", "emptied"]) video.addEventListener(event, rest, { signal });

  const report = async () => {
    const stats = await controls()?.stats();
    if (!stats) return;
    const now = { stalls: waits + (stats.freezes ?? 0), bytes: stats.bytes, at: performance.now() };
    const { buffered, currentTime } = video;
    const throughput = stats.throughput ?? (8000 * (now.bytes - before.bytes)) / (now.at - before.at);
    const buffer = video.srcObject ? NaN : buffered.length && Math.max(0, buffered.end(buffered.length - 1) - currentTime);
    const figures = { bl: 1000 * buffer, br: (stats.bitrate ?? NaN) / 1000, bsa: now.stalls, mtp: throughput / 1000 };
    const members = Object.entries(figures).flatMap(([key, value]) => (value >= 0 ? [`${key}=(${Math.round(value)})`] : []));
    if (isWaiting || now.stalls > before.stalls) members.push("bs");
    if (startDelay !== undefined) members.push(`msd=${Math.round(startDelay)}`);
    before = now;
    controls()?.report?.([...members, "v=2"].sort().join());
  };
  // A report that fails is made up for by the next.
  const timer = setInterval(() => report().catch(() => {}), REPORT_MS);
  signal.addEventListener("abort", () => (clearInterval(timer), rest()));
}
