// Media Source takes fragmented MP4 in every browser, and MPEG-TS in few.

import { join } from "./mpegts.js";

const TICKS_PER_SECOND = 90_000;
const [IDR, SPS, PPS] = [5, 7, 8];

/** @param {number[]} values */
const u16 = (...values) => values.flatMap((value) => [(value >>> 8) & 0xff, value & 0xff]);
/** @param {number[]} values */
const u32 = (...values) => values.flatMap((value) => u16(value >>> 16, value));
/** @param {number} count */
const zeros = (count) => new Uint8Array(count);
/** @param {string} text */
const ascii = (text) => new TextEncoder().encode(text);
/** @param {Uint8Array} unit */
const typeOf = (unit) => unit[0] & 0x1f;

/**
 * @param {string} type
 * @param {ArrayLike<number>[]} parts
 */
function box(type, ...parts) {
  const body = join(parts);
  return join([u32(8 + body.length), ascii(type), body]);
}

/**
 * The initialisation segment for one H.264 track, and its MIME type.
 * @param {Uint8Array[]} keyframe
 * @param {number} width
 * @param {number} height
 */
export function header(keyframe, width, height) {
  const [sps, pps] = [SPS, PPS].map((type) => keyframe.find((unit) => typeOf(unit) === type));
  if (!sps || !pps) throw new Error("the fragment does not start with a keyframe");
  const profile = sps.subarray(1, 4);
  const matrix = u32(0x10000, 0, 0, 0, 0x10000, 0, 0, 0, 0x40000000);
  const avcC = box("avcC", [1], profile, [0xff, 0xe1], u16(sps.length), sps, [1], u16(pps.length), pps);
  const size = u16(width, height);
  const avc1 = box("avc1", u32(0, 1), zeros(16), size, u32(0x480000, 0x480000, 0), u16(1), zeros(32), u16(24, -1), avcC);
  const empty = [box("stts", zeros(8)), box("stsc", zeros(8)), box("stsz", zeros(12)), box("stco", zeros(8))];
  const media = box(
    "mdia",
    box("mdhd", u32(0, 0, 0, TICKS_PER_SECOND, 0), u16(0x55c4, 0)),
    box("hdlr", zeros(8), ascii("vide"), zeros(13)),
    box(
      "minf",
      box("vmhd", u32(1, 0, 0)),
      box("dinf", box("dref", u32(0, 1), box("url ", u32(1)))),
      box("stbl", box("stsd", u32(0, 1), avc1), ...empty),
    ),
  );
  const movie = box(
    "moov",
    box("mvhd", u32(0, 0, 0, TICKS_PER_SECOND, 0, 0x10000), u16(0x100), zeros(10), matrix, zeros(24), u32(2)),
    box("trak", box("tkhd", u32(3, 0, 0, 1), zeros(24), matrix, u32(width << 16, height << 16)), media),
    box("mvex", box("trex", u32(0, 1, 1, 0, 0, 0))),
  );
  const codec = Array.from(profile, (byte) => byte.toString(16).padStart(2, "0")).join("");
  return { type: `video/mp4; codecs="avc1.${codec}"`, data: join([box("ftyp", ascii("iso5"), u32(1), ascii("iso5")), movie]) };
}

/**
 * One media segment. Its frames are evenly spaced and shown in the order that they come.
 * @param {Uint8Array[][]} frames
 * @param {number} number
 * @param {number} start In seconds.
 * @param {number} seconds
 */
export function segment(frames, number, start, seconds) {
  const samples = frames.map((units) => join(units.flatMap((unit) => [u32(unit.length), unit])));
  const step = Math.round((seconds * TICKS_PER_SECOND) / frames.length);
  const flags = frames.map((units) => (units.some((unit) => typeOf(unit) === IDR) ? 0x2000000 : 0x1010000));
  const entries = samples.map((sample, index) => u32(step, sample.length, flags[index]));
  const time = Math.round(start * TICKS_PER_SECOND);
  /** @param {number} dataOffset */
  const fragment = (dataOffset) =>
    box(
      "moof",
      box("mfhd", u32(0, number)),
      box(
        "traf",
        box("tfhd", u32(0x20000, 1)),
        box("tfdt", u32(0x1000000, Math.floor(time / 2 ** 32), time)),
        box("trun", u32(0x701, samples.length, dataOffset), ...entries),
      ),
    );
  return join([fragment(fragment(0).length + 8), box("mdat", ...samples)]);
}
