// Connecting again and again, and the websocket that each attempt runs on.

const HEARTBEAT_MS = 20_000;
const CONNECT_MS = 8000;
const DESCRIBE_MS = 15_000;
const WAITING_MS = 2000;
const SLOWEST_RETRY_MS = 5000;

/**
 * @typedef {object} Status
 * @property {"connecting" | "live" | "waiting" | "reconnecting" | "failed" | "stopped"} state `failed` is final.
 * @property {string} [face]
 * @property {string} [detail] The reason, or the tracks that are left out.
 */

/**
 * @typedef {object} Attempt
 * @property {URL} base
 * @property {string} stream
 * @property {string} token
 * @property {AbortSignal} signal
 * @property {(status: Status) => void} report
 */

/**
 * @typedef {object} Screen
 * @property {HTMLVideoElement} video
 * @property {string} face
 * @property {boolean} takesPart No other face is left to try.
 * @property {(note: string) => void} leftOut
 */

/** Trying again would not help. */
export class Refused extends Error {}

/** Another face might do better. */
export class Unfit extends Refused {}

/**
 * @param {{ url: string | string[], stream: string, token?: string | (() => string | Promise<string>), onStatus?: (status: Status) => void }} options
 * @param {(attempt: Attempt) => Promise<void>} run It returns when the stream is not live.
 */
export function keepTrying({ url, stream, token = "", onStatus }, run) {
  const [urls, stopper] = [[url].flat(), new AbortController()];
  let [turn, pause] = [0, 250];
  const report = (/** @type {Status} */ status) => {
    if (status.state === "live") pause = 250;
    if (!stopper.signal.aborted) onStatus?.(status);
  };
  (async () => {
    await report({ state: "connecting" });
    while (!stopper.signal.aborted) {
      try {
        const base = new URL(urls[turn % urls.length].replace(/^ws/, "http").replace(/\/?$/, "/"), location.href);
        await run({ base, stream, token: typeof token === "string" ? token : await token(), signal: stopper.signal, report });
        report({ state: "waiting" });
        pause = WAITING_MS;
      } catch (error) {
        const detail = error instanceof Error ? error.message : String(error);
        if (error instanceof Refused) return report({ state: "failed", detail });
        report({ state: "reconnecting", detail });
        [turn, pause] = [turn + 1, Math.min(2 * pause, SLOWEST_RETRY_MS)];
      }
      // The jitter keeps the viewers of one node from all coming back at once.
      await new Promise((resolve) => setTimeout(resolve, pause * (0.5 + Math.random() / 2)));
    }
  })();
  return {
    stop() {
      report({ state: "stopped" });
      stopper.abort();
    },
  };
}

/** @param {Attempt} attempt */
export const tokenQuery = ({ token }) => token && `?tkn=${encodeURIComponent(token)}`;

/**
 * Asks for the stream's description. The answer is 404 if it is neither live nor a file.
 * @param {Attempt} attempt
 */
export function describe(attempt) {
  const url = new URL(`json_${encodeURIComponent(attempt.stream)}.js${tokenQuery(attempt)}`, attempt.base);
  return fetch(url, { signal: AbortSignal.any([attempt.signal, AbortSignal.timeout(DESCRIBE_MS)]) });
}

/**
 * @typedef {object} Talk
 * @property {string} path
 * @property {string} hello
 * @property {string} heartbeat
 * @property {number} silenceMs
 * @property {string} [goodbye] Sent when the attempt is stopped.
 * @property {(data: string | ArrayBuffer, send: (text: string) => void) => boolean | void | Promise<boolean | void>} hear It returns true at the stream's end.
 * @property {Promise<never>} [trouble]
 */

/**
 * Returns at the stream's end or when stopped, and throws when the connection is lost.
 * @param {Attempt} attempt
 * @param {Talk} talk
 * @returns {Promise<void>}
 */
export function converse({ base, signal }, { path, hello, heartbeat, silenceMs, goodbye, hear, trouble }) {
  const socket = new WebSocket(new URL(path, base).href.replace(/^http/, "ws"));
  const over = new AbortController();
  const send = (/** @type {string} */ text) => void (socket.readyState === WebSocket.OPEN && socket.send(text));
  const beats = setInterval(() => send(heartbeat), HEARTBEAT_MS);
  let watchdog = 0;
  /** @type {Promise<void>} */
  const talking = new Promise((resolve, reject) => {
    const expect = (/** @type {number} */ milliseconds) => {
      clearTimeout(watchdog);
      watchdog = setTimeout(() => reject(new Error("the node went silent")), milliseconds);
    };
    // Messages are taken one after the other, also where one needs time.
    let queue = Promise.resolve();
    const then = (/** @type {() => void | Promise<void>} */ step) => (queue = queue.then(() => (over.signal.aborted ? undefined : step())).catch(reject));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => (send(hello), expect(silenceMs));
    socket.onmessage = ({ data }) => (expect(silenceMs), then(async () => void ((await hear(data, send)) && resolve())));
    socket.onclose = ({ code, reason }) => then(() => reject(Object.assign(new Error(reason || "the connection was lost"), { code })));
    signal.addEventListener("abort", () => (goodbye && send(goodbye), resolve()), { signal: over.signal });
    if (signal.aborted) resolve();
    trouble?.catch(reject);
    expect(CONNECT_MS);
  });
  return talking.finally(() => {
    over.abort();
    clearInterval(beats);
    clearTimeout(watchdog);
    socket.onmessage = null;
    socket.close();
  });
}

/**
 * Browsers allow sound only after a click, so the picture starts without if it must.
 * @param {HTMLVideoElement} video
 */
export function start(video) {
  video.play().catch((error) => {
    if (error.name !== "NotAllowedError" || video.muted) return;
    video.muted = true;
    start(video);
  });
}
