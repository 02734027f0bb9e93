// What the console works out by itself, which needs no browser.

import assert from "node:assert/strict";
import { test } from "node:test";

import { advise, allClear } from "../console/advice.js";
import { parseTimecode, timecode, withoutSecrets } from "../console/format.js";
import { healthHistory } from "../console/health.js";

const VIDEO = { kind: "video", codec: "H264", width: 1280, height: 720 };

/** A minute that ends at `end`. `second` may change each of its seconds. */
function minute({ end = 60, gop = 2, second = () => ({}), ...other } = {}) {
  const seconds = Array.from({ length: 60 }, (_, index) => ({ time: end - 60 + index, bits: 3e6, frames: 30, ...second(index) }));
  const keyframes = Array.from({ length: Math.ceil(60 / gop) }, (_, index) => end - 60 + index * gop);
  return { tracks: [VIDEO], seconds, keyframes, has_b_frames: false, silence: 0, ...other };
}

test("each setting that hurts gets its advice, and only that", () => {
  const cases = [
    [{}, {}],
    [{ gop: 4 }, {}],
    [{ gop: 8.3 }, {}, "Keyframes are 8.3 s apart."],
    [{ keyframes: [0, 10, 20, 30, 40, 50, 53, 55, 58] }, {}, "Keyframes are 10 s apart."],
    [{ keyframes: [] }, {}, "Keyframes are more than 60 s apart."],
    [{ keyframes: [] }, { isWebrtc: true }],
    [{ gop: 0.25 }, {}, "Keyframes come several times a second."],
    [{ has_b_frames: true }, {}, "The video has B-frames."],
    [{ second: () => ({ frames: 5 }) }, {}, "The video has only 5 frames a second."],
    [{ second: (index) => index % 5 === 0 && { frames: 12 } }, {}, "Frames were missing in 4 of the last 20 seconds."],
    [{ second: (index) => ({ bits: index % 2 ? 1e6 : 7e6 }) }, {}],
    [{ second: (index) => index > 57 && { bits: 15e6 } }, {}, "The bitrate peaks at 15 Mbit/s, far above its mean."],
    [{ second: () => ({ bits: 12e6 }) }, {}, "12 Mbit/s is more than many viewers' links carry."],
    [{ second: () => ({ bits: 12e6 }) }, { hasRenditions: true }],
    [{ tracks: [{ ...VIDEO, codec: "HEVC" }] }, {}, "Many browsers cannot play H.265."],
    [{ tracks: [{ kind: "audio", codec: "AAC" }], keyframes: [], second: () => ({ frames: 0 }) }, {}],
    [{}, { speed: 0.6 }, "Media arrives at 60% of real time."],
    [{ silence: 7.5, gop: 10 }, {}, "Nothing has arrived for 7 s."],
  ];
  for (const [health, stream, ...findings] of cases) assert.deepEqual(advise(minute(health), stream).map(({ finding }) => finding), findings);
});

test("health is kept for five minutes of one publisher, and its speed is measured against the clock", (t) => {
  let now = 0;
  t.mock.method(performance, "now", () => now);
  const remember = healthHistory();
  let last;
  for (let end = 60; end <= 600; end += 10, now += 20_000) last = remember(minute({ end }), "first");
  assert.deepEqual(last.health.seconds.map(({ time }) => time), Array.from({ length: 300 }, (_, index) => 300 + index));
  assert.deepEqual([last.health.keyframes.length, last.speed], [150, 0.5]);
  last = remember(minute({ end: 610 }), "second");
  assert.deepEqual([last.health.seconds.length, last.speed], [60, undefined]);
  assert.deepEqual([allClear(last)[0], allClear({ speed: 1 })[0]], ["dim", "good"]);
});

test("timecodes are read as they are written, and URLs lose their secrets", () => {
  for (const [seconds, text] of [[0, "0:00"], [61.5, "1:01.5"], [3723, "1:02:03"]]) assert.deepEqual([timecode(seconds), parseTimecode(text)], [text, seconds]);
  assert.equal(timecode(59.99), "1:00");
  for (const text of ["", "-1", "1:75", "1e3"]) assert.equal(parseTimecode(text), NaN);
  const urls = ["rtsp+udp://me:p@ss@cam:554/1", " srt://host:9000?passphrase=hush", "films/talk.mp4"];
  assert.deepEqual(urls.map(withoutSecrets), ["rtsp+udp://cam:554", "srt://host:9000", "films/talk.mp4"]);
});
