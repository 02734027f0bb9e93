// Writes fragmented MP4 for Media Source.

import { join } from "./mpegts.js";

/** @typedef {import("./mpegts.js").Track} Track */

const MATRIX = [0x10000, 0, 0, 0, 0x10000, 0, 0, 0, 0x40000000];
/** A decoder takes the real size from the video itself. */
const [WIDTH, HEIGHT] = [1280, 720];

const words = (/** @type {number[]} */ ...values) => values.flatMap((value) => [value >>> 24, value >>> 16, value >>> 8, value]);
const letters = (/** @type {string} */ text) => [...text].map((letter) => letter.charCodeAt(0));
const zeros = (/** @type {number} */ count) => new Uint8Array(count);
const idOf = (/** @type {Track} */ track) => (track.isVideo ? 1 : 2);

/**
 * @param {string} name
 * @param {ArrayLike<number>[]} parts
 */
function box(name, ...parts) {
  return join([words(parts.reduce((size, part) => size + part.length, 8)), letters(name), ...parts]);
}

/** @param {Track} track */
function describe(track) {
  const { isVideo, config, rate, channels } = track;
  const entry = isVideo
    ? box("avc1", words(0, 1, 0, 0, 0, 0, (WIDTH << 16) | HEIGHT, 0x480000, 0x480000, 0), [0, 1], zeros(32), [0, 24, 255, 255], box("avcC", config))
    : box("mp4a", words(0, 1, 0, 0, (channels << 16) | 16, 0, rate << 16), box("esds", zeros(4), [3, 25, 0, 0, 0, 4, 17, 0x40, 0x15], zeros(11), [5, 2, ...config, 6, 1, 2]));
  const table = box("stbl", box("stsd", words(0, 1), entry), box("stts", zeros(8)), box("stsc", zeros(8)), box("stsz", zeros(12)), box("stco", zeros(8)));
  const information = box("minf", isVideo ? box("vmhd", words(1, 0, 0)) : box("smhd", zeros(8)), box("dinf", box("dref", words(0, 1), box("url ", words(1)))), table);
  const media = box("mdia", box("mdhd", words(0, 0, 0, rate, 0, 0x55c40000)), box("hdlr", zeros(8), letters(isVideo ? "vide" : "soun"), zeros(13)), information);
  return box("trak", box("tkhd", words(3, 0, 0, idOf(track), 0, 0, 0, 0, 0, isVideo ? 0 : 0x1000000, ...MATRIX, 0, 0)), media);
}

/** @param {Track[]} tracks */
export function header(tracks) {
  const defaults = box("mvex", ...tracks.map((track) => box("trex", words(0, idOf(track), 1, 0, 0, 0))));
  const movie = box("mvhd", words(0, 0, 0, 1000, 0, 0x10000, 0x1000000, 0, 0, ...MATRIX, 0, 0, 0, 0, 0, 0, 3));
  return join([box("ftyp", letters("iso5"), zeros(4), letters("iso5")), box("moov", movie, ...tracks.map(describe), defaults)]);
}

/**
 * @param {Track} track
 * @param {number} shift Added to its times.
 */
export function segment(track, shift) {
  const ticks = (/** @type {number} */ time) => Math.round((time * track.rate) / 90_000);
  const [samples, time] = [track.frames.map((frame) => join(frame.parts)), ticks(Math.max(0, track.frames[0].time + shift))];
  const rows = track.frames.flatMap((frame, index) => words(ticks(frame.duration), samples[index].length, frame.isKey ? 0x2000000 : 0x1010000, frame.offset));
  const run = box("trun", words(0xf01, samples.length, 96 + rows.length), rows);
  const fragment = box("traf", box("tfhd", words(0x20000, idOf(track))), box("tfdt", words(0x1000000, Math.floor(time / 2 ** 32), time)), run);
  return join([box("moof", box("mfhd", words(0, 1)), fragment), box("mdat", join(samples))]);
}
