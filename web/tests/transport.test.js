import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { test } from "node:test";

import { cluster, openPage, token } from "./cluster.js";
import { WEIR, eventually, folder, start } from "./kit.js";
import { H264, VP9, WITH_B_FRAMES, advances, clip, hasMedia, push } from "./media.js";

const address = (node, name, action = "play") => `${node.http.replace("http", "ws")}/${name}?tkn=${token(`stream_${action}`, name.split(".")[0])}`;

/** The least that a Media Source player does. It shows the newest frame that it has, so the node alone sets its pace. */
async function openMediaSource([url, container, follows]) {
  const video = document.body.appendChild(document.createElement("video"));
  const [source, socket, queue] = [new MediaSource(), new WebSocket(url), []];
  let buffer;
  const advance = () => {
    if (buffer.updating) return;
    const { buffered } = video;
    if (buffered.length && !follows && video.currentTime < buffered.start(0)) video.currentTime = buffered.start(0);
    if (queue[0] === "clear") buffer.remove(0, Infinity);
    else if (queue.length) buffer.appendBuffer(queue[0]);
    queue.shift();
  };
  window.say = (message) => socket.send(JSON.stringify(message));
  window.heard = [];
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => {
    const message = typeof data === "string" ? JSON.parse(data) : {};
    if (message.type) window.heard.push(message);
    if (message.type === "codec_data") (buffer = source.addSourceBuffer(`video/${container};codecs="${message.data.codecs}"`)).onupdateend = advance;
    if (message.type === "seek" || !message.type) queue.push(message.type ? "clear" : data);
    if (buffer) advance();
  };
  video.src = URL.createObjectURL(source);
  await Promise.all([new Promise((resolve) => (source.onsourceopen = resolve)), new Promise((resolve) => (socket.onopen = resolve))]);
  window.say({ type: "play" });
  if (!follows) return video.play();
  setInterval(() => {
    const { buffered } = video;
    // A decoder wants some frames beyond the one that it shows.
    const wanted = buffered.length && buffered.end(buffered.length - 1) - 0.4;
    if (wanted && Math.abs(wanted - video.currentTime) > 0.01) video.currentTime = wanted;
  }, 250);
}

/** Sends a file as fast as it can, cut anywhere. */
async function pushFile([url, bytes]) {
  const socket = (window.pushing = new WebSocket(url));
  await new Promise((resolve) => (socket.onopen = resolve));
  socket.send(Uint8Array.from(atob(bytes), (letter) => letter.charCodeAt(0)));
}

test(".mp4 with B-frames plays through Media Source on a relay", async (t) => {
  const [[a, b], { page }] = [await cluster(t, {}, {}), await openPage(t)];
  await push(t, a, "a", WITH_B_FRAMES);
  await page.evaluate(openMediaSource, [address(b, "a.mp4"), "mp4", false]);
  await advances(page);
});

for (const [name, mimeType, container] of [["WebM", "video/webm;codecs=vp8,opus", "webm"], ["MP4", "video/mp4;codecs=avc1.42e01f,opus", "mp4"], ["Matroska", "video/x-matroska;codecs=avc1,opus", "mp4"]]) {
  test(`what MediaRecorder writes as ${name} plays as .${container} on a relay`, async (t) => {
    const [[a, b], { page }] = [await cluster(t, {}, {}), await openPage(t)];
    const record = async ([url, mimeType]) => {
      const [socket, media] = [new WebSocket(url), await navigator.mediaDevices.getUserMedia({ video: { width: 320, height: 180 }, audio: true })];
      const recorder = new MediaRecorder(media, { mimeType, videoKeyFrameIntervalDuration: 1000 });
      recorder.ondataavailable = ({ data }) => [data.slice(0, 7), data.slice(7)].forEach((part) => socket.send(part));
      if (socket.readyState !== WebSocket.OPEN) await new Promise((resolve) => (socket.onopen = resolve));
      recorder.start(100);
    };
    await page.evaluate(record, [`${address(a, `a.${name === "MP4" ? "mp4" : "webm"}`, "publish")}&push=1`, mimeType]);
    await hasMedia(a, "a");
    await page.evaluate(openMediaSource, [address(b, `a.${container}`), container, false]);
    await advances(page);
  });
}

for (const container of ["mp4", "webm"]) {
  test(`pause, seek and speed show in a .${container} player`, async (t) => {
    const [[a, b], { page }] = [await cluster(t, {}, {}), await openPage(t)];
    const file = readFileSync(clip("clip.mkv", container === "mp4" ? H264 : VP9, 55), "base64");
    await page.evaluate(pushFile, [`${address(a, "a.mkv", "publish")}&push=1`, file]);
    await eventually("all of it", async () => (await (await fetch(`${a.http}/json_a.js?tkn=${token("stream_play", "a")}`)).json()).meta?.buffer_window > 54_000);
    await page.evaluate(openMediaSource, [address(b, `a.${container}`), container, true]);
    const say = (message) => page.evaluate((message) => window.say(message), message);
    const shows = (from, to) => page.waitForFunction(([from, to], video = document.querySelector("video")) => video.readyState >= 2 && video.currentTime > from && video.currentTime < to && video.currentTime, [from, to]);
    const reports = async () => (await page.evaluate(() => window.heard)).filter(({ type }) => type === "on_time").map(({ data }) => data.current);
    await shows(54, 56);
    await say({ type: "seek", seek_time: 5000 });
    await shows(5, 9);
    // Reports come twice a second, so how far apart they are in the media is the speed.
    for (const [play_rate, least, most] of [[4, 1500, 4000], [0.5, 150, 500]]) {
      await say({ type: "set_speed", play_rate });
      const from = (await reports()).length + 1;
      const [first, second] = await eventually("two reports", async () => (await reports()).slice(from).length > 1 && (await reports()).slice(from));
      assert.ok(second - first >= least && second - first <= most, `${second - first} ms at ${play_rate}`);
      await shows(second / 1000, 50);
    }
    await say({ type: "pause" });
    await page.waitForFunction(() => window.heard.at(-1).paused && !document.querySelector("video").seeking);
    const frozen = await page.$eval("video", async (video) => {
      const end = () => video.buffered.end(video.buffered.length - 1);
      const [, before] = [await new Promise((resolve) => setTimeout(resolve, 200)), end()];
      await new Promise((resolve) => setTimeout(resolve, 700));
      return [before, end()];
    });
    assert.equal(frozen[0], frozen[1]);
    await say({ type: "play" });
    await shows(frozen[0], frozen[0] + 3);
  });
}

test("what WebCodecs encodes is decoded by WebCodecs from .raw, and can be pulled as MPEG-TS", async (t) => {
  const [[a, b], { page }] = [await cluster(t, {}, {}), await openPage(t)];
  await page.evaluate(async (url) => {
    const [socket, context] = [new WebSocket(url), new OffscreenCanvas(320, 180).getContext("2d")];
    await new Promise((resolve) => (socket.onopen = resolve));
    socket.send(JSON.stringify({ type: "codec_data", data: { codecs: ["H264", "opus"], tracks: [0, 1] } }));
    const send = (track, kind, micros, data) => {
      const header = new DataView(new ArrayBuffer(12));
      header.setUint16(0, (track << 8) | kind);
      header.setBigUint64(2, BigInt(Math.round(micros / 1000)));
      socket.send(new Blob([header, data]));
    };
    const callbacks = (track) => ({
      error: console.error,
      output(chunk, { decoderConfig }) {
        const data = new Uint8Array(chunk.byteLength);
        chunk.copyTo(data);
        if (decoderConfig?.description) send(track, 2, 0, decoderConfig.description);
        send(track, Number(chunk.type === "key"), chunk.timestamp, data);
      },
    });
    const [video, audio] = [new VideoEncoder(callbacks(0)), new AudioEncoder(callbacks(1))];
    video.configure({ codec: "avc1.42e01f", width: 320, height: 180, latencyMode: "realtime" });
    audio.configure({ codec: "opus", sampleRate: 48_000, numberOfChannels: 1 });
    let index = 0;
    setInterval(() => {
      Object.assign(context, { fillStyle: "rgb(200,40,40)" }).fillRect(0, 0, 320, 180);
      Object.assign(context, { fillStyle: "white" }).fillRect(index % 300, 100, 20, 20);
      const [timestamp, data] = [index * 40_000, Float32Array.from({ length: 1920 }, (_, at) => Math.sin((at * Math.PI) / 48) / 2)];
      const frame = new VideoFrame(context.canvas, { timestamp });
      video.encode(frame, { keyFrame: index++ % 25 === 0 });
      frame.close();
      audio.encode(new AudioData({ format: "f32", sampleRate: 48_000, numberOfFrames: 1920, numberOfChannels: 1, timestamp, data }));
    }, 40);
  }, `${address(a, "a.raw", "publish")}&push=1`);
  await hasMedia(a, "a");
  const seen = await page.evaluate((url) => new Promise((resolve, error) => {
    const [socket, context, seen] = [new WebSocket(url), new OffscreenCanvas(320, 180).getContext("2d"), { pictures: 0, sounds: 0 }];
    const picture = (frame) => (context.drawImage(frame, 0, 0), frame.close(), ++seen.pictures === 50 && resolve({ ...seen, colour: [...context.getImageData(9, 9, 1, 1).data] }));
    const decoders = [new VideoDecoder({ output: picture, error }), new AudioDecoder({ output: (data) => (seen.sounds++, data.close()), error })];
    let codecs;
    socket.binaryType = "arraybuffer";
    socket.onopen = () => socket.send('{"type":"play"}');
    socket.onmessage = ({ data: message }) => {
      if (typeof message === "string") return (codecs ??= JSON.parse(message).data.codecs);
      const [header, data] = [new DataView(message), message.slice(12)];
      const [track, kind, timestamp] = [header.getUint8(0), header.getUint8(1), (Number(header.getBigUint64(2)) + header.getInt16(10)) * 1000];
      if (kind === 2) decoders[track].configure({ codec: codecs[track], description: data, sampleRate: 48_000, numberOfChannels: 1 });
      else decoders[track].decode(new (track ? EncodedAudioChunk : EncodedVideoChunk)({ type: kind ? "key" : "delta", timestamp, data }));
    };
  }), address(b, "a.raw"));
  assert.ok(seen.sounds > 50 && Math.abs(seen.colour[0] - 200) < 25 && seen.colour[2] < 70, JSON.stringify(seen));
  await pullsAsTs(t, b);
});

async function pullsAsTs(t, node) {
  const [file, copy] = ["pulled.ts", "copy.ts"].map((name) => join(folder(), name));
  await start(t, WEIR, ["pull", "a", file, "--url", node.ws.replace(/ws$/, "")], "", { WEIR_TOKEN: token("stream_play", "a") });
  const probe = "-v quiet -count_frames -of csv=p=0 -show_entries stream=codec_name,nb_read_frames".split(" ");
  await eventually("H.264 and AAC that decode", () => {
    try {
      writeFileSync(copy, readFileSync(file));
      return /^h264,([6-9]\d|\d{3}).*^aac,\d{3}/ms.test(execFileSync("ffprobe", [...probe, copy]).toString());
    } catch {
      return false;
    }
  });
  execFileSync("ffmpeg", ["-v", "error", "-xerror", "-i", copy, "-t", "2", "-f", "null", "-"]);
}

async function playHls(page, urls) {
  await page.addScriptTag({ path: createRequire(import.meta.url).resolve("hls.js/dist/hls.min.js") });
  await page.evaluate((urls) => {
    let turn = 0;
    // Each request goes to the next node.
    const hls = new window.Hls({ xhrSetup: (request, url) => request.open("GET", url.replace(new URL(url).host, new URL(urls[turn++ % urls.length]).host)) });
    const video = document.body.appendChild(document.createElement("video"));
    window.breaks = new Set();
    hls.on(window.Hls.Events.FRAG_CHANGED, (_, { frag }) => window.breaks.add(frag.cc));
    hls.loadSource(urls[0]);
    hls.attachMedia(video);
    video.play();
  }, urls);
}

const playlist = (node) => `${node.http}/hls/a/index.m3u8?tkn=${token("stream_play", "a")}`;
const SHORT = { WEIR_HLS_TARGET_DURATION: "2s" };

test("hls.js plays from two nodes in turn, and on through a takeover", async (t) => {
  const [nodes, { page }] = [await cluster(t, SHORT, SHORT), await openPage(t)];
  await push(t, nodes[0], "a", WITH_B_FRAMES);
  await playHls(page, nodes.map(playlist));
  await advances(page);
  await push(t, nodes[1], "a", H264);
  await page.waitForFunction(() => window.breaks.size === 2);
  await advances(page);
});

test("a browser's WebRTC publish is asked for keyframes, and plays as HLS and MPEG-TS", async (t) => {
  const [nodes, { page, signal }] = [await cluster(t, SHORT, SHORT), await openPage(t)];
  await signal(nodes[0], "a", { publish: "DUAL" });
  await hasMedia(nodes[0], "a");
  await page.evaluate(() => document.querySelectorAll("video").forEach((video) => video.remove()));
  await playHls(page, nodes.map(playlist));
  await advances(page);
  await pullsAsTs(t, nodes[1]);
  assert.ok((await nodes[0].metric("rtc_keyframe_requests_total")) >= 2);
});
