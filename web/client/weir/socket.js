// The websocket that an attempt runs on.

const HEARTBEAT_MS = 20_000;
const CONNECT_MS = 8000;

/**
 * @typedef {object} Talk
 * @property {URL} url
 * @property {string} hello
 * @property {string} heartbeat
 * @property {() => number} silenceMs How long the node may say nothing, as things stand.
 * @property {string} [goodbye] Sent when the attempt is stopped.
 * @property {(data: string | ArrayBuffer, send: (text: string) => void) => boolean | void | Promise<boolean | void>} hear It returns true at the stream's end.
 * @property {Promise<never>} [trouble]
 */

/**
 * Returns at the stream's end or when stopped, and throws when the connection is lost.
 * @param {import("./attempts.js").Attempt} attempt
 * @param {Talk} talk
 * @returns {Promise<void>}
 */
export function converse({ signal }, { url, hello, heartbeat, silenceMs, goodbye, hear, trouble }) {
  const socket = new WebSocket(url.href.replace(/^http/, "ws"));
  const over = new AbortController();
  const write = (/** @type {string} */ text) => void (socket.readyState === WebSocket.OPEN && socket.send(text));
  const beats = setInterval(() => write(heartbeat), HEARTBEAT_MS);
  let watchdog = 0;
  let limit = CONNECT_MS;
  let wasOpen = false;
  /** @type {Promise<void>} */
  const talking = new Promise((resolve, reject) => {
    const expect = (/** @type {number} */ milliseconds) => {
      clearTimeout(watchdog);
      limit = milliseconds;
      if (milliseconds < Infinity && !over.signal.aborted) watchdog = setTimeout(() => reject(new Error("the node went silent")), milliseconds);
    };
    // What is sent may change how long a silence can last, and is itself no sign of life.
    const send = (/** @type {string} */ text) => (write(text), silenceMs() === limit || expect(silenceMs()));
    // Messages are taken one after the other, also where one needs time.
    let queue = Promise.resolve();
    const then = (/** @type {() => void | Promise<void>} */ step) => (queue = queue.then(() => (over.signal.aborted ? undefined : step())).catch(reject));
    socket.binaryType = "arraybuffer";
    socket.onopen = () => ((wasOpen = true), send(hello));
    socket.onmessage = ({ data }) => then(async () => ((await hear(data, send)) ? resolve() : expect(silenceMs())));
    socket.onclose = ({ code, reason }) => then(() => reject(Object.assign(new Error(reason || "the connection was lost"), { code, wasOpen })));
    signal.addEventListener("abort", () => (goodbye && write(goodbye), resolve()), { signal: over.signal });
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
