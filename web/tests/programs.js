// Other people's programs as they come, against a node with its default ports. scripts/programs runs this.

import assert from "node:assert/strict";
import { execFile, execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { SECRET, filter, token } from "./cluster.js";
import { WEIR, eventually, folder, start } from "./kit.js";
import { H264, clip } from "./media.js";

const NODE = "http://127.0.0.1:8080";
const TOKEN = token("stream_play", "obs");
const RTMP = `rtmp://127.0.0.1/obs/${TOKEN}`;
const PATIENCE = 120_000;
const run = (program, args) => promisify(execFile)(program, args, { timeout: PATIENCE, killSignal: "SIGKILL", encoding: "buffer", maxBuffer: 1 << 30, env: { ...process.env, HOME: folder() } });

function write(root, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), typeof content === "string" ? content : JSON.stringify(content));
  }
  return root;
}

/** The profile has a name and where to stream, and no other setting. The scene loops a clip. */
async function startObs(t, key) {
  const source = { id: "ffmpeg_source", name: "Clip", mixers: 255, settings: { local_file: clip("clip.mp4", H264, 20), looping: true } };
  const home = write(folder(), {
    "obs-studio/global.ini": "[General]\nFirstRun=true\n[Basic]\nProfile=Untitled\nProfileDir=Untitled\nSceneCollection=Untitled\nSceneCollectionFile=Untitled\n",
    "obs-studio/basic/profiles/Untitled/basic.ini": "[General]\nName=Untitled\n",
    "obs-studio/basic/profiles/Untitled/service.json": { type: "rtmp_custom", settings: { server: "rtmp://127.0.0.1/obs", key } },
    "obs-studio/basic/scenes/Untitled.json": { name: "Untitled", current_scene: "Scene", current_program_scene: "Scene", sources: [source, { id: "scene", name: "Scene", settings: { items: [{ name: "Clip", visible: true, scale: { x: 2, y: 2 } }] } }] },
  });
  const screen = await start(t, "Xvfb", ["-displayfd", "1", "-screen", "0", "640x360x24"], "\n");
  const display = await eventually("a display", () => screen.output.match(/^\d+$/m));
  await start(t, "obs", ["--startstreaming", "--minimize-to-tray"], "", { HOME: home, XDG_CONFIG_HOME: home, DISPLAY: `:${display}` });
}

/** The clip's tone, from samples of 16 bits at 8 kHz. */
function assertTone(bytes) {
  const samples = Array.from({ length: bytes.length / 2 }, (_, index) => bytes.readInt16LE(2 * index)).slice(4000, 20_000);
  const rises = samples.filter((sample, index) => sample >= 0 && samples[index - 1] < 0).length;
  assert.ok(samples.length === 16_000 && Math.abs(rises / 2 - 440) < 25, `${samples.length} samples at ${rises / 2} Hz`);
}

const soundOf = async (...input) => (await run("ffmpeg", ["-v", "error", ...input, "-t", "3", "-ac", "1", "-ar", "8000", "-f", "s16le", "-"])).stdout;

/** Runs in Firefox: plays on each face with weir.js, and reports once pictures have run for a while. */
async function inFirefox(node, tokens) {
  const { play, publish } = await import(`${node}/weir.js`);
  const watch = async (stream, face) => {
    const video = document.body.appendChild(document.createElement("video"));
    const viewer = play(video, { stream, token: tokens[stream], faces: [face], onStatus: (status) => (video.status = status) });
    const seen = { pictures: 0 };
    const count = () => video.requestVideoFrameCallback(() => (seen.pictures++, count()));
    count();
    for (const begun = Date.now(); Date.now() - begun < 60_000 && seen.pictures < 30 && video.status?.state !== "failed"; ) await new Promise((resolve) => setTimeout(resolve, 200));
    const result = { plays: seen.pictures >= 30, hasSound: video.mozHasAudio, state: video.status.state };
    if (!result.plays) result.detail = video.status.detail;
    viewer.stop();
    return [`${stream} as ${face}`, result];
  };
  const results = [];
  for (const face of ["mp4", "fragments", "webrtc"]) results.push(await watch("obs", face));
  publish(await navigator.mediaDevices.getUserMedia({ video: { width: 320 }, audio: true }), { stream: "camera", token: tokens.publish });
  results.push(await watch("camera", "webrtc"));
  await fetch("/", { method: "POST", body: JSON.stringify(results) });
}

test("OBS with an untouched profile", async (t) => {
  await start(t, WEIR, ["serve"], "weir is up", { WEIR_SECRET: SECRET, WEIR_DATA_DIR: folder(), WEIR_RTC_TCP_LISTEN: ":8189" });
  await startObs(t, execFileSync(WEIR, ["token", "key", "obs"], { env: { WEIR_SECRET: SECRET } }).toString().trim());
  const hls = `${NODE}/hls/obs/index.m3u8?tkn=${TOKEN}`;
  await eventually("three segments", async () => (await (await fetch(hls)).text()).split("#EXTINF").length > 3, PATIENCE);
  const urls = { HLS: hls, RTMP, "MPEG-TS": `${NODE}/obs.ts?tkn=${TOKEN}` };

  for (const [face, url] of Object.entries(urls)) {
    await t.test(`plays in mpv over ${face}`, async () => {
      const out = folder();
      await run("mpv", ["--length=4", "--vo=image", `--vo-image-outdir=${out}`, "--vo-image-format=jpg", "--ao=pcm", `--ao-pcm-file=${out}/sound.wav`, url]);
      assert.ok(new Set(readdirSync(out).map((name) => readFileSync(join(out, name), "latin1"))).size > 20);
      assertTone(await soundOf("-i", join(out, "sound.wav")));
    });

    await t.test(`plays in VLC over ${face}`, async (t) => {
      const out = folder();
      const outputs = ["--vout=yuv", `--yuv-file=${out}/pictures.yuv`, "--aout=afile", `--audiofile-file=${out}/sound.wav`];
      // VLC refuses to run as root.
      const vlc = await start(t, "unshare", ["--map-user=1000", "vlc", "--intf=dummy", ...outputs, url], "", { HOME: out });
      const read = (name) => (readdirSync(out).includes(name) ? readFileSync(join(out, name)) : Buffer.alloc(0));
      await eventually("pictures and sound", () => read("sound.wav").length > 800_000 && read("pictures.yuv").length > 20_000_000, PATIENCE).catch((error) => assert.fail(`${error}\n${vlc.output}`));
      assertTone(await soundOf("-ignore_length", "1", "-i", join(out, "sound.wav")));
    });
  }

  const playsInFirefox = async (t) => {
    const tokens = { obs: TOKEN, camera: token("stream_play", "camera"), publish: token("stream_publish", "camera") };
    let results = "";
    const server = createServer((request, response) => {
      request.on("data", (text) => (results += text));
      response.writeHead(200, { "content-type": "text/html" }).end(`<body><script type="module">(${inFirefox})("${NODE}", ${JSON.stringify(tokens)})</script>`);
    }).listen(8000, "127.0.0.1");
    t.after(() => (server.closeAllConnections(), server.close()));
    // A camera, the permission to use it, and sound without a click. Its network settings are untouched.
    const preferences = { "media.navigator.streams.fake": true, "media.navigator.permission.disabled": true, "media.autoplay.default": 0 };
    const profile = write(folder(), { "user.js": Object.entries(preferences).map(([name, value]) => `user_pref("${name}", ${value});\n`).join("") });
    await start(t, "firefox-esr", ["--headless", "--profile", profile, "http://127.0.0.1:8000/"], "", { HOME: profile });
    const seen = JSON.parse(await eventually("Firefox's report", () => results, 3 * PATIENCE));
    // Firefox downloads its H.264 codec for WebRTC at its first start, which it cannot do in this network.
    const refused = { plays: false, hasSound: false, state: "failed", detail: "no codec in common: the stream has H264" };
    for (const [name, result] of seen) assert.deepEqual(result, name === "obs as webrtc" ? refused : { plays: true, hasSound: true, state: "live" }, `${name}: ${JSON.stringify(result)}`);
  };
  await t.test("plays in Firefox, which also publishes over WebRTC", playsInFirefox);
  await t.test("does both in Firefox with UDP blocked", (t) => (filter(t, ["meta l4proto udp drop"]), playsInFirefox(t)));

  await t.test("is pulled by nginx-rtmp", async (t) => {
    const config = `load_module /usr/lib/nginx/modules/ngx_rtmp_module.so; daemon off; master_process off; pid pid; error_log stderr info; events {}
      rtmp { access_log off; server { listen 127.0.0.1:1936; application live { live on; pull ${RTMP} name=obs; } } }`;
    await start(t, "nginx", ["-p", write(folder(), { "nginx.conf": config }), "-c", "nginx.conf"], "nginx/");
    assertTone(await soundOf("-i", "rtmp://127.0.0.1:1936/live/obs"));
  });

  await t.test("is pulled by MediaMTX", async (t) => {
    const config = { rtmpAddress: "127.0.0.1:1937", rtsp: false, hls: false, webrtc: false, srt: false, paths: { obs: { source: RTMP } } };
    const server = await start(t, "mediamtx", [join(write(folder(), { "mediamtx.yml": config }), "mediamtx.yml")], "");
    await eventually("its source", () => server.output.includes("2 tracks"), PATIENCE).catch((error) => assert.fail(`${error}\n${server.output}`));
    assertTone(await soundOf("-i", "rtmp://127.0.0.1:1937/obs"));
  });
});
