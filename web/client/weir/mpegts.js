// Takes H.264 and AAC out of a fragment, since few browsers read MPEG-TS themselves.

/** @typedef {{ time: number, offset: number, duration: number, isKey: boolean, parts: ArrayLike<number>[] }} Frame Times are at 90 kHz. */
/** @typedef {{ isVideo: boolean, codec: string, config: number[], rate: number, channels: number, frames: Frame[] }} Track */
/** @typedef {{ time: number, offset: number, data: Uint8Array }} Packet */

const [H264, AAC] = [0x1b, 0x0f];
/** @type {Record<number, string>} */
const FOREIGN = { 0x02: "video", 0x24: "video", 0x03: "audio", 0x04: "audio", 0x81: "audio" };
const RATES = [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000, 7350];

/** @param {ArrayLike<number>[]} parts */
export function join(parts) {
  const all = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  parts.reduce((at, part) => (all.set(part, at), at + part.length), 0);
  return all;
}

/**
 * @param {Uint8Array} fragment
 * @returns {{ tracks: Track[], foreign: string[] }} The video track first, and the kinds that cannot be read.
 */
export function demux(fragment) {
  /** @type {Map<number, Uint8Array[][]>} */
  const units = new Map();
  for (let at = 0; at + 188 <= fragment.length && fragment[at] === 0x47; at += 188) {
    const pid = ((fragment[at + 1] & 0x1f) << 8) | fragment[at + 2];
    const ofPid = units.get(pid) ?? [];
    if (fragment[at + 1] & 0x40) units.set(pid, ofPid).get(pid)?.push([]);
    if (fragment[at + 3] & 0x10) ofPid[ofPid.length - 1]?.push(fragment.subarray(at + (fragment[at + 3] & 0x20 ? 5 + fragment[at + 4] : 4), at + 188));
  }
  const table = (/** @type {number} */ pid) => {
    const unit = join(units.get(pid)?.[0] ?? []);
    return unit.subarray(1 + unit[0]);
  };
  const field = (/** @type {Uint8Array} */ bytes, /** @type {number} */ at) => ((bytes[at] & 0x1f) << 8) | bytes[at + 1];
  const pat = table(0);
  const pmt = table(field(pat, field(pat, 8) === 0 ? 14 : 10));
  /** @type {Map<number, Packet[]>} */
  const streams = new Map();
  for (let at = 12 + (field(pmt, 10) & 0xfff); at < (field(pmt, 1) & 0xfff) - 1; at += 5 + (field(pmt, at + 3) & 0xfff)) {
    if (!streams.has(pmt[at])) streams.set(pmt[at], (units.get(field(pmt, at + 1)) ?? []).map(join).map(readPacket));
  }
  const tracks = [readVideo(streams.get(H264) ?? []), readAudio(streams.get(AAC) ?? [])];
  return { tracks: tracks.filter((track) => track.frames.length > 0), foreign: [...streams.keys()].flatMap((type) => FOREIGN[type] ?? []) };
}

/** @param {Uint8Array} pes */
function readPacket(pes) {
  const stamp = (/** @type {number} */ at) => (pes[at] & 0x0e) * 2 ** 29 + (pes[at + 1] << 22) + ((pes[at + 2] >> 1) << 15) + (pes[at + 3] << 7) + (pes[at + 4] >> 1);
  const time = stamp(pes[7] & 0x40 ? 14 : 9);
  return { time, offset: (stamp(9) - time + 2 ** 33) % 2 ** 33, data: pes.subarray(9 + pes[8]) };
}

/** @param {Uint8Array} data */
function* nalUnits(data) {
  let from = -1;
  for (let one = data.indexOf(1, 2); ; one = data.indexOf(1, one + 1)) {
    if (one >= 0 && (data[one - 1] || data[one - 2])) continue;
    let to = one < 0 ? data.length : one;
    while (to > from && data[to - 1] === 0) to--;
    if (from >= 0 && to > from) yield data.subarray(from, to);
    if (one < 0) return;
    from = one + 1;
  }
}

/**
 * @param {Packet[]} packets
 * @returns {Track}
 */
function readVideo(packets) {
  /** @type {Record<number, Uint8Array>} */
  const sets = {};
  const frames = packets.map(({ time, offset, data }, index) => {
    const units = [...nalUnits(data)];
    for (const unit of units) sets[unit[0] & 0x1f] ??= unit;
    const step = index + 1 < packets.length ? packets[index + 1].time - time : time - (packets[index - 1]?.time ?? time - 3000);
    const parts = units.flatMap((unit) => [[24, 16, 8, 0].map((bits) => unit.length >> bits), unit]);
    return { time, offset, duration: step > 0 ? step : 3000, isKey: units.some((unit) => (unit[0] & 0x1f) === 5), parts };
  });
  const [sps, pps, profile] = [sets[7], sets[8], [...(sets[7]?.subarray(1, 4) ?? [])]];
  const config = sps && pps ? [1, ...profile, 0xff, 0xe1, sps.length >> 8, sps.length, ...sps, 1, pps.length >> 8, pps.length, ...pps] : [];
  return { isVideo: true, codec: `avc1.${profile.map((byte) => byte.toString(16).padStart(2, "0")).join("")}`, config, rate: 90_000, channels: 0, frames };
}

/**
 * @param {Packet[]} packets
 * @returns {Track}
 */
function readAudio(packets) {
  const [, , a = 0, b = 0] = packets[0]?.data ?? [];
  const [object, index, channels] = [(a >> 6) + 1, (a >> 2) & 0xf, ((a & 1) << 2) | (b >> 6)];
  const duration = (1024 * 90_000) / RATES[index];
  /** @type {Frame[]} */
  const frames = [];
  for (let { time, data } of packets) {
    for (let length; data[0] === 0xff && (length = ((data[3] & 3) << 11) | (data[4] << 3) | (data[5] >> 5)) > 7; time += duration) {
      frames.push({ time, offset: 0, duration, isKey: true, parts: [data.subarray(data[1] & 1 ? 7 : 9, length)] });
      data = data.subarray(length);
    }
  }
  const config = [(object << 3) | (index >> 1), ((index << 7) | (channels << 3)) & 0xff];
  return { isVideo: false, codec: `mp4a.40.${object}`, config, rate: RATES[index], channels, frames };
}
