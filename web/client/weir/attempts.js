// Connects again and again, and keeps the status.

import { Damaged, Refused, Unfit, errorOf, refusalOf } from "./refusals.js";
import { get, nodesOf, routed, sleep, tokenOf } from "./requests.js";

const FIRST_RETRY_MS = 250;
const WAITING_MS = 2000;
const SLOWEST_RETRY_MS = 5000;
/** A node says at once that a stream is not live. It takes longer only while it waits for the stream's media. */
const SLOW_ANSWER_MS = 1500;
const FILE_NAME = /\.(mp4|webm|mkv|ts|m3u8)$/i;
/** The detail of `reconnecting` when the connection is sound, and the stream has changed or gone silent. */
export const INTERRUPTED = "the stream was interrupted";

/**
 * @typedef {object} Status
 * @property {"connecting" | "live" | "waiting" | "reconnecting" | "failed" | "stopped"} state `failed` is final.
 * @property {string} [face]
 * @property {string} [detail] The cause in the node's words, or the tracks that are left out.
 * @property {"not-started" | "no-file" | "ended" | import("./refusals.js").Refusal} [reason] Why it is waiting, or has failed.
 * @property {boolean} [isSoundBlocked] The browser allowed no sound, so the video was muted.
 */

/**
 * @typedef {object} Attempt
 * @property {URL} base
 * @property {string} stream
 * @property {string} token
 * @property {AbortSignal} signal
 * @property {() => Status["state"]} state
 * @property {(status: Status) => void} report
 * @property {() => void} found The stream is there, but does not play yet.
 */

/**
 * @param {import("./options.js").Options} options
 * @param {(attempt: Attempt) => Promise<void>} run It returns when the stream is not live.
 */
export function keepTrying(options, run) {
  const nodes = nodesOf(options);
  const stopper = new AbortController();
  let turn = 0;
  let pause = FIRST_RETRY_MS;
  let hasBeenLive = false;
  /** @type {Status["state"]} */
  let state = "connecting";
  const report = (/** @type {Status} */ status) => {
    state = status.state;
    if (state === "live") {
      pause = FIRST_RETRY_MS;
      hasBeenLive = true;
    }
    if (!stopper.signal.aborted) options.onStatus?.(state === "waiting" ? { state, reason: hasBeenLive ? "ended" : FILE_NAME.test(String(options.stream)) ? "no-file" : "not-started" } : status);
  };
  const found = () => {
    if (state === "waiting") report({ state: "connecting" });
    else if (state === "live") report({ state: "reconnecting", detail: INTERRUPTED });
  };
  (async () => {
    await report({ state: "connecting" });
    while (!stopper.signal.aborted) {
      try {
        const token = await tokenOf(options);
        const base = await routed(nodes[turn % nodes.length], String(options.stream), stopper.signal);
        if (stopper.signal.aborted) return;
        await run({ base, stream: String(options.stream), token, signal: stopper.signal, state: () => state, report, found });
        report({ state: "waiting" });
        pause = WAITING_MS;
      } catch (error) {
        const detail = error instanceof Error ? error.message : String(error);
        if (error instanceof Refused) return report({ state: "failed", detail, reason: refusalOf(error) });
        report({ state: "reconnecting", detail });
        turn++;
        pause = Math.min(2 * pause, SLOWEST_RETRY_MS);
      }
      // The jitter keeps the viewers of one node from all coming back at once.
      await sleep(pause * (0.5 + Math.random() / 2));
    }
  })();
  return {
    stop() {
      report({ state: "stopped" });
      stopper.abort();
    },
  };
}

/**
 * Asks for something about the stream. It gives nothing if that is neither live nor a file, and throws if it is refused.
 * @param {Attempt} attempt
 * @param {string} path
 */
export async function ask(attempt, path) {
  const slow = setTimeout(attempt.found, SLOW_ANSWER_MS);
  const response = await get(attempt, path).finally(() => clearTimeout(slow));
  const body = await response.text();
  if (response.ok) return body;
  if (response.status !== 404) throw errorOf(response.status, body);
}

/**
 * @param {Attempt} attempt
 * @returns {Promise<{ type?: string, meta?: { buffer_window: number } } | undefined>}
 */
export async function describe(attempt) {
  const text = await ask(attempt, `json_${encodeURIComponent(attempt.stream)}.js`).catch((error) => {
    throw error instanceof Unfit ? new Damaged(error.message) : error;
  });
  return text ? JSON.parse(text) : undefined;
}
