// Decrypts HLS in cbcs with ClearKey, which hls.js does not do itself.

import { Refused, errorOf } from "./refusals.js";
import { urlOf } from "./requests.js";

/** Those of older keys are closed. */
const MAX_SESSIONS = 32;
const KEY_TAGS = /^#EXT-X-KEY:.*METHOD=SAMPLE-AES.*\n/gm;
const CONFIGURATION = { initDataTypes: ["cenc"], videoCapabilities: [{ contentType: 'video/mp4; codecs="avc1.42e01e"', encryptionScheme: "cbcs" }] };

/**
 * Fetches a license for each key that the video comes upon.
 * @param {typeof import("hls.js").default} Hls
 * @param {import("./attempts.js").Attempt} attempt
 * @param {HTMLVideoElement} video
 * @param {(error: unknown) => void} fail
 * @returns {import("hls.js").PlaylistLoaderConstructor} It leaves the keys out, so that hls.js passes the media on as it is.
 */
export function followKeys(Hls, attempt, video, fail) {
  /** @type {Promise<void> | undefined} */
  let attached;
  /** @type {Map<string, MediaKeySession>} */
  const sessions = new Map();
  const needsDrm = () => fail(new Refused("the stream needs a player with DRM"));
  const close = (/** @type {MediaKeySession} */ session) => session.close().catch(() => {});
  const attach = async () => {
    if (!video.mediaKeys) await video.setMediaKeys(await (await navigator.requestMediaKeySystemAccess("org.w3.clearkey", [CONFIGURATION])).createMediaKeys());
  };
  const license = async (/** @type {MediaKeySession} */ session, /** @type {ArrayBuffer} */ body) => {
    const response = await fetch(urlOf(attempt, `dash/${encodeURIComponent(attempt.stream)}/license`), { method: "POST", body, signal: attempt.signal });
    if (!response.ok) throw errorOf(response.status, await response.text());
    await session.update(await response.arrayBuffer());
  };
  const open = async (/** @type {ArrayBuffer} */ header) => {
    const name = new Uint8Array(header).join();
    if (sessions.has(name) || !video.mediaKeys) return;
    const session = video.mediaKeys.createSession();
    sessions.set(name, session);
    for (const [old, unused] of [...sessions].slice(0, -MAX_SESSIONS)) if (sessions.delete(old)) close(unused);
    session.addEventListener("message", ({ message }) => license(session, message).catch(fail));
    await session.generateRequest("cenc", header);
  };
  video.addEventListener("encrypted", ({ initData }) => initData && open(initData).catch(needsDrm), { signal: attempt.signal });
  attempt.signal.addEventListener("abort", () => sessions.forEach(close));

  const Loader = class extends Hls.DefaultConfig.loader {
    /** @type {import("hls.js").Loader<import("hls.js").LoaderContext>["load"]} */
    load = (context, config, callbacks) => {
      /** @type {typeof callbacks.onSuccess} */
      const onSuccess = (response, ...rest) => {
        const data = String(response.data).replace(KEY_TAGS, "");
        const passOn = () => attempt.signal.aborted || callbacks.onSuccess({ ...response, data }, ...rest);
        // hls.js drops encrypted media until the video has a key system.
        if (data === response.data) passOn();
        else (attached ??= attach()).then(passOn, needsDrm);
      };
      super.load(context, config, { ...callbacks, onSuccess });
    };
  };
  return /** @type {import("hls.js").PlaylistLoaderConstructor} */ (/** @type {unknown} */ (Loader));
}
