// The admin API. Every failure is an error whose message is a sentence for the operator.

/** @typedef {{ viewers: number, publishers: number, bitrate_in: number, bitrate_out: number, bitrate_from_publishers: number, bitrate_to_viewers: number, cpu_cores: number, memory_bytes: number | null }} Load */
/** @typedef {{ id: string, instance: string, site: string | null, version: string, draining: boolean, started_at: string, load: Load, differences: Record<string, string[]> }} ClusterNode */
/** @typedef {{ id: string, site: string | null, viewers: number, relays: number, path: string[] }} Carrier */
/** @typedef {{ id: string, source_node: string | null, state: string, shape: string | null, epoch: string | null, bitrate: number, viewers: number, left_out: string[], rules: string[], nodes: Carrier[] }} Stream */
/** @typedef {{ site: string | null, urls: string[], up: boolean, problems: Record<string, string>, round_trip_ms: number | null, streams_in: number, bytes_in: number, bytes_out: number | null }} SiteLink */
/** @typedef {{ id: string, local: boolean, reachable: boolean, nodes: string[], links: SiteLink[], differences: string[] }} LinkedSite */
/** @typedef {{ kind: string, codec: string, width: number, height: number, sample_rate: number, channels: number }} Track */
/** @typedef {{ tracks: Track[], seconds: { time: number, bits: number, frames: number }[], keyframes: number[], has_b_frames: boolean, silence: number }} Health */
/** @typedef {{ round_trip_ms: number | null, lost: number, dropped: number }} Link */
/** @typedef {{ id: string, node: string, face: string, role: string, stream: string | null, address: string, started_at: string, bytes: number, skipped: number, sub: string | null, jti: string | null, link: Link | null, playback: Playback | null }} Session */
/** @typedef {Record<"throughput" | "bitrate" | "buffer_ms" | "first_picture_ms", number | null> & { stalls: number, stalling: boolean }} Playback */
/** @typedef {{ instance: string, reporting: number, stalling: number, timed: number, first_picture_ms: number | null }} NodePlayback */
/** @typedef {{ effects: { kind: string, live: boolean, text: string }[], omitted: number }} DryRun */
/** @typedef {{ id: string, stream_id: string, node: string, address: string, encoder: string | null, renditions: string[] }} Channel */
/** @typedef {{ id: string, node: string, address: string, capacity: number | null, load: number }} Encoder */
/** @typedef {{ id: string, channel: string, encoder: string, stopping: boolean, reason: string | null, kind: string | null, node: string | null, state: string | null, target: string | null, last_error: string | null, last_error_at: string | null }} Job */
/** @typedef {{ name: string, origin: string, match: string, overridden_by?: Record<string, string> } & Record<string, string | boolean | string[] | undefined>} Rule */
/** @typedef {{ id: string, stream: string, started_at: string, ended_at: string, offset: number, end_offset: number, duration: number, bytes: number, finished: boolean, partial: boolean, hls_path: string, mp4_path: string }} Recording */
/** @typedef {{ id: string, reason: string | null, created_at: string, expires_at: string } & Record<"address" | "jti" | "sub" | "stream" | "viewer", string | null>} Ban */
/** @typedef {{ stream: string | null, face: string | null, period: string | null, sent_bytes: number, received_bytes: number, relay_bytes: number, viewer_seconds: number, peak_viewers: number }} Usage */
/**
 * @typedef {object} Site
 * @property {string} node
 * @property {string | null} site_name
 * @property {string | null} public_url
 * @property {number} port
 * @property {boolean} tls
 * @property {string | null} rtmp_url
 * @property {number | null} rtmp_port
 * @property {boolean} verifies_keys
 * @property {string | null} demo_stream
 * @property {boolean} read_only
 * @property {boolean} public_play
 * @property {boolean} redis_up
 * @property {number} usage_period In seconds.
 */
/**
 * @template T
 * @typedef {{ items: T[], next: string | null, unreachable: string[], partial: boolean }} Page
 */
/** @typedef {Record<string, string | undefined>} Query */

import { names, sentence } from "./format.js";

const TIMEOUT_MS = 10_000;
/** A picture waits for ffmpeg, and a file of usage may be long. */
const FILE_TIMEOUT_MS = 30_000;
/** A dry run may go through every recording. */
const DRY_RUN_TIMEOUT_MS = 120_000;
const MOST_ON_A_PAGE = 1000;
const MOST_PAGES = 10;

export class ApiError extends Error {
  /**
   * @param {number} status 0 if no answer came.
   * @param {string} message
   * @param {string} [detail] The node's own words.
   * @param {{ field: string, fix: string }[]} [mistakes]
   */
  constructor(status, message, detail = "", mistakes = []) {
    super(message);
    this.status = status;
    this.detail = detail;
    this.mistakes = mistakes;
  }
}

/** It lasts as long as the tab. */
export const credentials = {
  get: () => sessionStorage.getItem("token") ?? "",
  set: (/** @type {string} */ token) => sessionStorage.setItem("token", token),
};

/** @param {Response} response One that is not OK. */
export async function refusal(response) {
  const { status } = response;
  const { detail, mistakes } = (await response.json().catch(() => undefined)) ?? {};
  if (typeof detail !== "string") return new ApiError(status, `The node, or a proxy in front of it, answered with status ${status}.`);
  const readable = detail.replace(/^no such (\w+)$/, "that $1 does not exist, or no longer does").replace(/\["(.*?)"\]/g, (_, list) => names(list.split('", "')));
  return new ApiError(status, sentence(readable), detail, mistakes);
}

/** What to tell the operator of anything that was thrown. */
export function explain(/** @type {unknown} */ error) {
  if (error instanceof ApiError) return error.message;
  reportError(error);
  return "The console cannot show this. Reload the page.";
}

/**
 * @template T
 * @param {string} path
 * @param {RequestInit} init
 * @param {(response: Response) => Promise<T>} read
 */
async function send(path, init, read) {
  const headers = { "content-type": "application/json", ...(credentials.get() && { authorization: `Bearer ${credentials.get()}` }) };
  try {
    const response = await fetch(`api/v1/${path}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS), ...init });
    if (!response.ok) throw await refusal(response);
    return await read(response);
  } catch (error) {
    if (error instanceof ApiError) throw error;
    if (error instanceof SyntaxError) throw new ApiError(502, "The answer cannot be read. A proxy may have sent its own page.");
    throw new ApiError(0, init.method && path !== "dry-run" ? "The node did not answer, so it is not known whether this was done." : "The node does not answer.");
  }
}

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export const call = (path, method, body) => send(path, { method, body: body && JSON.stringify(body) }, async (response) => ([202, 204].includes(response.status) ? undefined : response.json()));

/**
 * One item of a list. Undefined if there is none of that id.
 * @template T
 * @param {string} list
 * @param {string} id
 * @returns {Promise<T | undefined>}
 */
export const find = (list, id) => call(`${list}/${encodeURIComponent(id)}`).catch((error) => (error.status === 404 && error.detail ? undefined : Promise.reject(error)));

/**
 * What a change of the rules would do.
 * @param {{ set?: object[], delete?: string[] }} change
 * @returns {Promise<DryRun>}
 */
export const dryRun = (change) => send("dry-run", { method: "POST", body: JSON.stringify(change), signal: AbortSignal.timeout(DRY_RUN_TIMEOUT_MS) }, (response) => response.json());

/** @param {string} path */
export const fetchFile = (path) => send(path, { signal: AbortSignal.timeout(FILE_TIMEOUT_MS) }, (response) => response.blob());

/**
 * Leaves out the parameters that are empty.
 * @param {string} path
 * @param {Query} query
 */
export function withQuery(path, query) {
  const text = String(new URLSearchParams(Object.entries(query).flatMap(([name, value]) => (value ? [[name, value]] : []))));
  return text ? `${path}?${text}` : path;
}

/**
 * A list from all its pages. `next` stays set if there are too many.
 * @template T
 * @param {string} path
 * @param {Query} [query]
 * @returns {Promise<Page<T>>}
 */
export async function wholeList(path, query = {}) {
  /** @type {Page<T>} */
  const whole = { items: [], next: "", unreachable: [], partial: false };
  for (let pages = 0; whole.next !== null && pages < MOST_PAGES; pages++) {
    /** @type {Page<T>} */
    const page = await call(withQuery(path, { limit: String(MOST_ON_A_PAGE), ...query, cursor: whole.next }));
    whole.items.push(...page.items);
    whole.unreachable = [...new Set([...whole.unreachable, ...page.unreachable])];
    whole.partial ||= page.partial;
    whole.next = page.next;
  }
  return whole;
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

/** The read-only token signs nothing, so it sees only the media that anyone may. */
export const mayWatch = (/** @type {Site} */ site) => !site.read_only || site.public_play;
