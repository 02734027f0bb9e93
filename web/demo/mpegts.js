const PACKET_SIZE = 188;

/**
 * The H.264 frames of a fragment that has one video track, each as its NAL units.
 * @param {Uint8Array} fragment
 * @returns {Uint8Array[][]}
 */
export function frames(fragment) {
  /** @type {Uint8Array[][]} */
  const payloads = [];
  let videoPid = -1;
  for (let at = 0; at + PACKET_SIZE <= fragment.length; at += PACKET_SIZE) {
    const packet = fragment.subarray(at, at + PACKET_SIZE);
    const pid = ((packet[1] & 0x1f) << 8) | packet[2];
    const payload = packet.subarray(packet[3] & 0x20 ? 5 + packet[4] : 4);
    const startsVideo = packet[1] & 0x40 && isStartCode(payload, 0) && payload[3] >> 4 === 0xe;
    if (startsVideo) {
      videoPid = pid;
      payloads.push([payload.subarray(9 + payload[8])]);
    } else if (pid === videoPid) {
      payloads.at(-1)?.push(payload);
    }
  }
  return payloads.map((parts) => nalUnits(join(parts)));
}

/** @param {ArrayLike<number>[]} parts */
export function join(parts) {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  let at = 0;
  for (const part of parts) {
    whole.set(part, at);
    at += part.length;
  }
  return whole;
}

/** @param {Uint8Array} frame */
function nalUnits(frame) {
  /** @type {number[]} */
  const starts = [];
  for (let at = 0; at < frame.length; at++) {
    if (isStartCode(frame, at)) starts.push(at);
  }
  return starts.map((start, index) => {
    let end = starts[index + 1] ?? frame.length;
    while (frame[end - 1] === 0) end--;
    return frame.subarray(start + 3, end);
  });
}

/**
 * @param {Uint8Array} bytes
 * @param {number} at
 */
function isStartCode(bytes, at) {
  return bytes[at] === 0 && bytes[at + 1] === 0 && bytes[at + 2] === 1;
}
