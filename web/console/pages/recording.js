// One recording: to play, to trim and download, and to delete.

import { ApiError, find, mayWatch, mediaUrl, refusal, token, withQuery } from "../api.js";
import { dayChooser } from "../days.js";
import { h, show } from "../dom.js";
import { Mistakes, field, submitter, textInput } from "../form.js";
import { bytes, dateTime, parseTimecode, timecode } from "../format.js";
import { panel } from "../panel.js";
import { card, empty, facts, heading, sheet, streamLink } from "../parts.js";
import { recordingPlayer } from "../player.js";
import { RECORDINGS_REST_MS, deleteRecordingButton, recordingState } from "./recordings.js";

/** @typedef {import("../api.js").Site} Site */
/** @typedef {import("../api.js").Recording} Recording */

const CHECK_TIMEOUT_MS = 60_000;
/** Timecodes are rounded to this many seconds. */
const PRECISION = 0.1;

/**
 * @param {Site} site
 * @param {string} id
 * @returns {import("../main.js").View}
 */
export function recordingPage(site, id) {
  const media = h("div", { class: "stack" });
  /** @type {ReturnType<typeof recordingPlayer> | undefined} */
  let screen;
  /** @type {ReturnType<typeof dayChooser> | undefined} */
  let days;
  /** @type {Recording} */
  let latest;
  let isClosed = false;

  /** @type {() => Promise<Recording | undefined>} */
  const load = () => find("recordings", id);
  const showMedia = (/** @type {Recording | undefined} */ recording) => {
    if (!recording) {
      screen?.close();
      screen = undefined;
      media.replaceChildren();
    } else if (!mayWatch(site)) {
      show(media, sheet(empty("The read-only token does not open recordings. Sign in with the admin token to watch or download.")));
    } else if (!screen && !isClosed) {
      screen = recordingPlayer(site, recording);
      days = dayChooser(screen, () => latest);
      media.replaceChildren(h("div", { class: "columns wide-first" }, sheet(h("div", { class: "stack" }, screen.element, days.element)), card("Trim and download", trimmer(site, screen, days, () => latest))));
    }
    days?.refresh();
  };
  const draw = (/** @type {Recording | undefined} */ recording) => {
    latest = recording ?? latest;
    showMedia(recording);
    if (!recording) return [empty("There is no such recording. It may have been deleted. ", h("a", { href: "#/recordings" }, "See all recordings"))];
    const { stream, started_at, ended_at, finished, offset, duration, bytes: size } = recording;
    const known = { Stream: streamLink(stream), State: recordingState(recording), Began: dateTime(started_at), Ended: finished && dateTime(ended_at), Length: timecode(duration), "Kept from": offset > 0 && timecode(offset), Size: bytes(size), Id: id };
    const remove = deleteRecordingButton(site, recording, () => (location.hash = "#/recordings"));
    return [facts(known), remove && h("div", { class: "row" }, remove)];
  };
  const details = panel(load, draw, RECORDINGS_REST_MS);
  return { title: "Recording", content: [heading("Recording"), media, card("Details", details.element)], panels: [details], close: () => ((isClosed = true), screen?.close()) };
}

/**
 * @param {Site} site
 * @param {ReturnType<typeof recordingPlayer>} screen
 * @param {ReturnType<typeof dayChooser>} days
 * @param {() => Recording} latest It grows until it is finished, and retention may delete its start.
 */
function trimmer(site, { element, video, clock }, days, latest) {
  const recording = latest();
  const position = () => clock().clockAt(video().currentTime);
  const fields = { from: field("Start time", textInput(), "Empty for the beginning."), to: field("End time", textInput(), "Empty for the end.") };
  const { trouble, handler } = submitter(fields);
  const piece = () => {
    const [from, to] = [fields.from, fields.to].map(({ control }) => (control.value.trim() ? parseTimecode(control.value) : undefined));
    const unreadable = (/** @type {number | undefined} */ time) => Number.isNaN(time) && "Write a time such as 90 or 1:30.";
    const { offset: start, end_offset: end } = latest();
    const tooEarly = `What came before ${timecode(start)} is deleted.`;
    const tooLate = `The recording ends at ${timecode(end)}.`;
    Mistakes.check({
      from: unreadable(from) || (from !== undefined && ((from < start - PRECISION && tooEarly) || (from >= end && tooLate))),
      to: unreadable(to) || (to !== undefined && ((to <= (from ?? start) && "The end must be after the start.") || (to > end + PRECISION && tooLate))),
    });
    return { from, to };
  };

  /** @type {number | undefined} */
  let stopAt;
  // Each day has a video of its own, whose events do not bubble.
  for (const event of ["pause", "loadstart"]) element.addEventListener(event, () => (stopAt = undefined), { capture: true });
  element.addEventListener("timeupdate", () => stopAt !== undefined && position() >= stopAt && video().pause(), { capture: true });
  const preview = handler(() => {
    const { from = latest().offset, to } = piece();
    days.reach(from, to ?? latest().end_offset, () => {
      const time = clock().timeAt(from);
      const reached = clock().clockAt(time);
      if (reached > from + 1) return fields.from.mark(`The recording has nothing from there until ${timecode(reached)}.`);
      video().currentTime = time;
      stopAt = to;
      // The player says why, if it cannot play.
      video().play().catch(() => {});
    });
  });
  const save = handler(async () => {
    const { from, to } = piece();
    const tkn = site.read_only ? "" : await token("play", recording.stream);
    await download(withQuery(mediaUrl(site) + recording.mp4_path.replace(/^\//, ""), { from: from?.toString(), to: to?.toString(), download: "1", tkn }));
  });

  /** @type {(mark: import("../form.js").Field, text: string) => HTMLElement} */
  const withButton = ({ element, control, mark }, text) => {
    const take = () => ((control.value = timecode(position())), mark(""));
    return h("div", { class: "trim" }, element, h("button", { type: "button", onclick: take }, text));
  };
  return h(
    "form",
    { class: "stack", onsubmit: save },
    h("p", { class: "dim" }, "Move the player to where the piece starts or ends, or type the times. The recording itself stays whole."),
    withButton(fields.from, "Start here"),
    withButton(fields.to, "End here"),
    trouble,
    h("div", { class: "row" }, h("button", { class: "primary" }, "Download MP4"), h("button", { type: "button", onclick: preview }, "Play the piece")),
  );
}

/**
 * The browser saves the file, which may be too large for memory. It would not say why one is refused, so one byte is fetched first.
 * @param {string} url
 */
async function download(url) {
  const response = await fetch(url, { headers: { range: "bytes=0-0" }, signal: AbortSignal.timeout(CHECK_TIMEOUT_MS) }).catch(() => {
    throw new ApiError(0, `The cluster does not answer at ${new URL(url).origin}. If players use another address, set WEIR_PUBLIC_URL.`);
  });
  if (!response.ok) throw await refusal(response);
  await response.body?.cancel();
  h("a", { href: url, download: true }).click();
}
