// The pictures in a list of streams. Each costs its node a run of ffmpeg, so only those in sight are fetched.

import { explain, fetchFile } from "./api.js";
import { h, show } from "./dom.js";

const LIFETIME_MS = 30_000;
const RETRY_MS = 8000;
/** A browser has only six connections to the node, and the lists need theirs. */
const AT_ONCE = 2;

export function pictures() {
  /** @type {Map<string, { url?: string, failure?: string, dueAt: number }>} */
  const known = new Map();
  let fetching = 0;
  let isClosed = false;

  const content = (/** @type {string} */ stream) => {
    const { url, failure } = known.get(stream) ?? {};
    return url ? h("img", { src: url, alt: "" }) : h("small", { title: failure }, failure && "No picture");
  };
  const forget = (/** @type {string} */ stream) => {
    URL.revokeObjectURL(known.get(stream)?.url ?? "");
    known.delete(stream);
  };
  const frames = () => [.../** @type {NodeListOf<HTMLElement>} */ (document.querySelectorAll("[data-picture]"))].map((frame) => ({ frame, stream: frame.dataset.picture ?? "" }));

  const fetchOne = async (/** @type {string} */ stream) => {
    known.set(stream, { ...known.get(stream), dueAt: Infinity });
    fetching++;
    const fresh = await fetchFile(`pictures/${encodeURIComponent(stream)}`).then(
      (picture) => ({ url: URL.createObjectURL(picture), dueAt: Date.now() + LIFETIME_MS }),
      (error) => ({ failure: explain(error), dueAt: Date.now() + (error.status === 503 ? RETRY_MS : LIFETIME_MS) }),
    );
    fetching--;
    forget(stream);
    known.set(stream, fresh);
    if (isClosed) return forget(stream);
    for (const { frame } of frames().filter((shown) => shown.stream === stream)) show(frame, content(stream));
    refresh();
  };

  const refresh = () => {
    const shown = isClosed ? [] : frames();
    for (const stream of known.keys()) if (!shown.some((one) => one.stream === stream)) forget(stream);
    for (const { frame, stream } of shown) {
      const { top, bottom } = frame.getBoundingClientRect();
      const isDue = Date.now() >= (known.get(stream)?.dueAt ?? 0);
      if (fetching < AT_ONCE && isDue && bottom > 0 && top < innerHeight) fetchOne(stream);
    }
  };

  return {
    /** @type {(stream: string, hasMedia: boolean) => HTMLElement} */
    frame: (stream, hasMedia) => h("span", { class: "picture", "data-picture": hasMedia && stream }, hasMedia ? content(stream) : h("small", {}, "No media")),
    refresh,
    close: () => ((isClosed = true), refresh()),
  };
}
