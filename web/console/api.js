// The admin API, and its event feed.

/** @typedef {{ viewers: number, publishers: number, relays_in: number, bitrate_in: number, bitrate_out: number, cpu_cores: number, memory_bytes: number | null }} Load */
/** @typedef {{ id: string, version: string, draining: boolean, started_at: string, load: Load }} ClusterNode */
/** @typedef {{ id: string, viewers: number, relays: number, path: string[] }} Carrier */
/** @typedef {{ id: string, source_node: string | null, state: string, shape: string | null, bitrate: number, viewers: number, nodes: Carrier[] }} Stream */
/** @typedef {{ id: string, node: string, face: string, role: string, address: string, started_at: string, bytes: number, skipped: number }} Session */
/** @typedef {{ id: string, node: string, address: string, capacity: number | null, load: number }} Encoder */
/** @typedef {{ id: string, channel: string, encoder: string, stopping: boolean }} Job */
/** @typedef {{ node: string, public_url: string | null, port: number, tls: boolean, rtmp_url: string | null, rtmp_port: number | null, verifies_keys: boolean, demo_stream: string | null }} Site */
/**
 * @template T
 * @typedef {{ items: T[], next: string | null, unreachable: string[] }} Page
 */

const TIMEOUT_MS = 10_000;
/** The feed sends something every 15 s. */
const FEED_SILENCE_MS = 35_000;

export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** It lasts as long as the tab. */
export const credentials = {
  get: () => sessionStorage.getItem("token") ?? "",
  set: (/** @type {string} */ token) => sessionStorage.setItem("token", token),
};

/**
 * @param {string} path
 * @param {RequestInit} init
 */
async function send(path, init) {
  const headers = { "content-type": "application/json", ...(credentials.get() && { authorization: `Bearer ${credentials.get()}` }) };
  const response = await fetch(`api/v1/${path}`, { headers, ...init });
  if (response.ok) return response;
  throw new ApiError(response.status, (await response.json().catch(() => ({}))).detail ?? `the node answered ${response.status}`);
}

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(path, method, body) {
  const text = await (await send(path, { method, body: body && JSON.stringify(body), signal: AbortSignal.timeout(TIMEOUT_MS) })).text();
  return text && JSON.parse(text);
}

/**
 * @param {"play" | "publish" | "key"} action
 * @param {string} stream
 * @param {number} seconds
 * @returns {Promise<string>} Empty if none is needed.
 */
export async function token(action, stream, seconds = 3600) {
  /** @type {{ token: string | null }} */
  const signed = await call("tokens", "POST", { action, stream, expires_in: seconds });
  return signed.token ?? "";
}

/**
 * Where players and publishers reach the cluster. It ends with a slash.
 * @param {Site} site
 */
export const mediaUrl = (site) => (site.public_url ?? `${site.tls ? "https" : "http"}://${location.hostname}:${site.port}`).replace(/\/?$/, "/");

/**
 * Calls `news` when the feed opens and at each event, and returns or throws when it ends.
 * @param {AbortSignal} signal
 * @param {() => void} news
 */
export async function follow(signal, news) {
  const silence = new AbortController();
  const reader = (await send("events", { signal: AbortSignal.any([signal, silence.signal]) })).body?.pipeThrough(new TextDecoderStream()).getReader();
  for (let text = "event:"; reader; ) {
    if (text.includes("event:")) news();
    const watchdog = setTimeout(() => silence.abort(), FEED_SILENCE_MS);
    const { value } = await reader.read().finally(() => clearTimeout(watchdog));
    if (value === undefined) return;
    text = value;
  }
}
