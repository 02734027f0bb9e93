// HTTP requests to a node.

const HOME = new URL("..", import.meta.url).href;
/** A node waits up to 25 s for a new stream's first segment. */
const TIMEOUT_MS = 30_000;

/**
 * @param {import("./options.js").Connection} options
 * @returns {URL[]} Each ends with a slash.
 */
export const nodesOf = ({ url }) => [url ?? HOME].flat().map((text) => new URL(text.replace(/^ws/, "http").replace(/\/?$/, "/"), location.href));

/**
 * The node to connect to. A websocket follows no redirect, so a URL that ends in `/route/` is asked for a small file first.
 * @param {URL} base
 * @param {string} stream
 * @param {AbortSignal} signal
 */
export async function routed(base, stream, signal) {
  if (!base.pathname.endsWith("/route/")) return base;
  const response = await get({ base, token: "", signal }, `weir.js?stream=${encodeURIComponent(stream)}`);
  await response.text();
  if (!response.ok || !response.redirected) throw new Error(`the route named no node, and answered with status ${response.status}`);
  return new URL(".", response.url);
}

/** @param {import("./options.js").Connection} options */
export const tokenOf = async ({ token }) => (typeof token === "function" ? await token() : token) ?? "";

/**
 * @param {{ base: URL, token: string }} node
 * @param {string} path
 */
export const urlOf = ({ base, token }, path) => new URL(`./${path}${token && `${path.includes("?") ? "&" : "?"}tkn=${encodeURIComponent(token)}`}`, base);

/**
 * A controller that is aborted with `parent` too. Safari has `AbortSignal.any` only from 17.4 on.
 * @param {AbortSignal} parent
 */
export function within(parent) {
  const child = new AbortController();
  if (parent.aborted) child.abort();
  else parent.addEventListener("abort", () => child.abort(), { signal: child.signal });
  return child;
}

/**
 * @param {{ base: URL, token: string, signal: AbortSignal }} node
 * @param {string} path
 */
export function get(node, path) {
  const request = within(node.signal);
  setTimeout(() => request.abort(new DOMException("the node did not answer in time", "TimeoutError")), TIMEOUT_MS);
  return fetch(urlOf(node, path), { signal: request.signal }).catch((error) => {
    // Each browser has words of its own for this, such as "Load failed".
    throw error instanceof TypeError ? new TypeError("the node cannot be reached") : error;
  });
}

/**
 * For what a player can do without. It gives nothing unless the first node that answers has it.
 * @param {import("./options.js").Connection} options
 * @param {string} path
 * @param {AbortSignal} signal
 */
export async function getIfThere(options, path, signal) {
  for (const base of nodesOf(options)) {
    try {
      const response = await get({ base, token: await tokenOf(options), signal }, path);
      return response.ok ? await response.blob() : undefined;
    } catch {
      // The next node may be up.
    }
  }
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export const sleep = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
