// Why a viewer or a publisher cannot go on.

/** Trying again would not help. */
export class Refused extends Error {}

/** Another face might do better. */
export class Unfit extends Refused {}

/** The node cannot read the file, so no face would do better. */
export class Damaged extends Refused {}

/**
 * @typedef {"token-missing" | "token-expired" | "token-early" | "token-address" | "token-invalid" | "too-many-viewers"
 *   | "forbidden" | "country" | "drm" | "closed" | "replaced" | "not-found" | "damaged" | "bad-name" | "no-hls" | "unplayable" | "other"} Refusal
 */

/**
 * Each face has error codes of its own, but all give a cause in the same words.
 * @type {[Refusal, RegExp][]}
 */
const CAUSES = [
  ["token-missing", /a token is required/],
  ["token-expired", /the token has expired/],
  ["token-early", /the token is not valid yet/],
  ["token-address", /the token is bound to another address/],
  ["too-many-viewers", /as many viewers as it allows/],
  ["forbidden", /an operator has banned|the application has refused|takes no publishers/],
  ["country", /not available in this country|available only in some countries/],
  ["drm", /a player with DRM|DRM license server|encrypted, and plays only/],
  ["token-invalid", /the token (is|was|has) /],
  ["closed", /an operator (closed|ended)/],
  ["replaced", /another publisher took over/],
  ["not-found", /no such recording/],
  ["bad-name", /stream.id/i],
  ["no-hls", /hls\.js/],
];

/**
 * @param {Refused} error
 * @returns {Refusal}
 */
export const refusalOf = (error) => (error instanceof Damaged ? "damaged" : CAUSES.find(([, words]) => words.test(error.message))?.[0] ?? (error instanceof Unfit ? "unplayable" : "other"));

/**
 * What an answer other than 200 and 404 means.
 * @param {number} status
 * @param {string} body
 */
export function errorOf(status, body) {
  let detail = `the node answered ${status}`;
  try {
    detail = JSON.parse(body).detail ?? detail;
  } catch {
    // A proxy's answer is not JSON.
  }
  if (status >= 500 || status === 429) return new Error(status === 429 ? detail : "the node cannot reach the stream");
  return status === 415 ? new Unfit(detail) : new Refused(detail);
}
