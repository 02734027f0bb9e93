import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { cluster, openPage, token } from "./cluster.js";
import { folder } from "./kit.js";
import { VP9, WITH_B_FRAMES, clip, hasMedia } from "./media.js";

const UNEVEN = "-vf select='not(between(mod(n,90),20,24))' -fps_mode vfr -g 250";

/** Appends all that the node sends, and gives what Media Source has kept of the first seconds once they have played. */
async function playSeconds([url, container, seconds]) {
  const video = document.body.appendChild(document.createElement("video"));
  const source = new MediaSource();
  video.src = URL.createObjectURL(source);
  await new Promise((resolve) => (source.onsourceopen = resolve));
  const socket = Object.assign(new WebSocket(url), { binaryType: "arraybuffer" });
  const queue = [];
  let buffer;
  const advance = () => buffer.updating || !queue.length || buffer.appendBuffer(queue.shift());
  socket.onopen = () => [{ type: "play", seek_time: 0 }, { type: "set_speed", play_rate: "fast-forward" }].forEach((request) => socket.send(JSON.stringify(request)));
  socket.onmessage = ({ data }) => {
    if (typeof data !== "string") return queue.push(data) && advance();
    const message = JSON.parse(data);
    if (message.type === "codec_data") (buffer = source.addSourceBuffer(`video/${container};codecs="${message.data.codecs}"`)).onupdateend = advance;
  };
  const until = async (what, condition) => {
    for (const begun = Date.now(); !condition(); await new Promise((resolve) => setTimeout(resolve, 20))) {
      if (video.error || Date.now() - begun > 60_000) throw new Error(`no ${what}: ${video.error?.message}, at ${video.currentTime} s in ${video.buffered.length} ranges`);
    }
  };
  await until("unbroken range", () => video.buffered.length && video.buffered.end(0) > video.buffered.start(0) + seconds);
  const from = (video.currentTime = video.buffered.start(0));
  video.playbackRate = 4;
  video.play();
  await until("playback", () => video.currentTime > from + seconds - 0.5);
  socket.close();
  video.pause();
  return { size: [video.videoWidth, video.videoHeight], hasSound: video.webkitAudioDecodedByteCount > 0 };
}

const address = (node, name) => `${node.http.replace("http", "ws")}/${name}?tkn=${token("stream_play", name.split(".")[0])}`;

test("files that are slow, uneven, trimmed, turned, or have MP3 or AC-3, play through Media Source", async (t) => {
  const data = folder();
  const [[node], { page }] = [await cluster(t, { WEIR_DATA_DIR: data }), await openPage(t)];
  const whole = clip("slow.mp4", "-r 10 -c:v libx264 -c:a aac", 5, data);
  clip("uneven.mp4", `${WITH_B_FRAMES} ${UNEVEN}`, 4, data);
  clip("mp3.mkv", `${WITH_B_FRAMES} -c:a libmp3lame`, 4, data);
  clip("ac3.mkv", `${WITH_B_FRAMES} -c:a ac3`, 4, data);
  execFileSync("ffmpeg", ["-v", "error", "-ss", "0.8", "-i", whole, "-c", "copy", join(data, "trimmed.mp4")]);
  const turned = readFileSync(whole);
  [0, 1, 0, -1, 0].forEach((number, index) => turned.writeInt32BE(number << 16, turned.indexOf("tkhd") + 44 + 4 * index));
  writeFileSync(join(data, "turned.mp4"), turned);
  for (const name of ["slow", "uneven", "trimmed", "turned", "mp3", "ac3"]) {
    const played = await page.evaluate(playSeconds, [address(node, `${name}.mp4`), "mp4", 3]).catch((error) => assert.fail(`${name}: ${error}`));
    assert.deepEqual(played, { size: name === "turned" ? [180, 320] : [320, 180], hasSound: true }, name);
  }
});

for (const [container, codecs] of [["mp4", WITH_B_FRAMES], ["webm", VP9]]) {
  test(`a live stream with pauses between its frames plays as .${container}`, async (t) => {
    const [[node], { page }] = [await cluster(t, {}), await openPage(t)];
    const bytes = readFileSync(clip("a.mkv", `${codecs} ${UNEVEN}`, 4)).toString("base64");
    // In small pieces, so that no frame has the next one beside it.
    const publish = async ([url, bytes]) => {
      const socket = (window.publishing = new WebSocket(url));
      const file = Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0));
      await new Promise((resolve) => (socket.onopen = resolve));
      for (let at = 0; at < file.length; at += 100) socket.send(file.subarray(at, at + 100));
    };
    await page.evaluate(publish, [`${node.http.replace("http", "ws")}/a.mkv?push=1&tkn=${token("stream_publish", "a")}`, bytes]);
    await hasMedia(node, "a");
    assert.ok((await page.evaluate(playSeconds, [address(node, `a.${container}`), container, 3])).hasSound);
  });
}
