// What a multivariant playlist says that a viewer can choose.

/**
 * @typedef {object} Offer
 * @property {boolean} rewinds
 * @property {{ name: string, language?: string }[]} subtitles Captions are among them.
 * @property {boolean} needsHls It has choices that no other face gives.
 * @property {Size[]} layers Those of simulcast, from the best.
 * @property {string[]} notes The tracks that are left out.
 */

/** @typedef {{ width: number, height: number, bitrate: number }} Size */

export const playlistPath = (/** @type {string} */ stream, name = "llhls") => `hls/${encodeURIComponent(stream)}/${name}.m3u8`;

/**
 * @param {Size} a
 * @param {Size} b
 */
export const bestFirst = (a, b) => b.height - a.height || b.bitrate - a.bitrate;

/** The comments of a playlist, of either kind. */
export const notesOf = (/** @type {string} */ text) => [...text.matchAll(/^# (.* left out.*)$/gm)].map(([, note]) => note);

/**
 * @param {string} text
 * @returns {Offer}
 */
export function readOffer(text) {
  // A stream with Opus is listed once more, with AAC.
  const [once] = text.split('TYPE=AUDIO,GROUP-ID="audio-aac"');
  const variants = [...once.matchAll(/^#EXT-X-STREAM-INF:BANDWIDTH=(\d+).*RESOLUTION=(\d+)x(\d+).*\n(.*)$/gm)];
  const sizes = variants.map(([, bitrate, width, height]) => ({ width: Number(width), height: Number(height), bitrate: Number(bitrate) }));
  // An encoder's renditions are another stream, in another folder. The stream's own sizes are layers, which WebRTC has too.
  const hasRenditions = sizes.length > 1 && variants[0][4].startsWith("../");
  const rewinds = text.includes('DATA-ID="weir.rewind"');
  const subtitles = [...text.matchAll(/TYPE=SUBTITLES,.*NAME="(.*?)".*LANGUAGE="(.*?)"/g)].map(([, name, language]) => ({ name, language: language === "und" ? undefined : language }));
  const hasLanguages = once.split("TYPE=AUDIO").length > 2;
  const layers = hasRenditions ? [] : sizes.sort(bestFirst);
  return { rewinds, subtitles, needsHls: hasRenditions || rewinds || subtitles.length > 0 || hasLanguages, layers, notes: notesOf(text) };
}

/**
 * Names such as 720p, with the bitrate where two would be alike.
 * @param {Size[]} sizes From the best.
 * @returns {import("./play.js").Choice[]}
 */
export function qualities(sizes) {
  if (sizes.length < 2) return [];
  const name = (/** @type {Size} */ { width, height }) => `${Math.min(width, height)}p`;
  const label = (/** @type {Size} */ size) => name(size) + (sizes.some((other) => other !== size && name(other) === name(size)) ? `, ${Math.round(size.bitrate / 1000)} kbit/s` : "");
  return [{ id: "auto", label: "Auto" }, ...sizes.map((size, rank) => ({ id: String(rank), label: label(size) }))];
}
