// Measures how far behind hls.js and dash.js play, by a clock in the picture. One encoder feeds every server, and the players of
// all servers run side by side. Usage: scripts/benchmark-delay [chromium|firefox] [joins] [MediaMTX's program]
// KEYFRAME_INTERVAL sets that in pictures. DASH is in low-latency mode at up to 120.

import { writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import { DASH_SCRIPT, OBS_DEFAULTS, PAGE_SCRIPT, manifest, playlist, rtmpCluster } from "./hls-kit.js";
import { folder, freePort, openBrowser, start } from "./kit.js";

const [browser = "chromium", joins = "20", mediamtx] = process.argv.slice(2);
const WIDTH = 320;
const HEIGHT = 180;
const FRAMES_PER_SECOND = 30;
const cleanups = [];
const t = { after: (cleanup) => cleanups.push(cleanup) };

async function startMediaMtx() {
  const rtmp = `127.0.0.1:${await freePort()}`;
  const hls = `127.0.0.1:${await freePort()}`;
  const config = join(folder(), "mediamtx.yml");
  writeFileSync(config, `rtsp: no\nwebrtc: no\nsrt: no\nrtmpAddress: ${rtmp}\nhlsAddress: ${hls}\nhlsAlwaysRemux: yes\npaths:\n  all_others:\n`);
  await start(t, mediamtx, [config], "[HLS]");
  return { rtmp: `rtmp://${rtmp}/live/a`, url: `http://${hls}/live/a/index.m3u8` };
}

async function drawClock(targets) {
  const inputs = `-v error -f rawvideo -pix_fmt gray -s ${WIDTH}x${HEIGHT} -r ${FRAMES_PER_SECOND} -probesize 32 -i - -f lavfi -i sine=sample_rate=48000`;
  const output = `${OBS_DEFAULTS} -g ${process.env.KEYFRAME_INTERVAL ?? 250} -tune zerolatency -bf 2 -threads 1 -map 0 -map 1 -flags +global_header -f tee`;
  const encoder = await start(t, "ffmpeg", [...`${inputs} ${output}`.split(" "), targets.map((url) => `[f=flv]${url}`).join("|")], "");
  encoder.stdin.on("error", () => {});
  const began = Date.now();
  for (let frame = 0; ; frame++) {
    await sleep(began + (1000 * frame) / FRAMES_PER_SECOND - Date.now());
    const now = Date.now();
    const row = Buffer.from(Array.from({ length: WIDTH }, (_, x) => 255 * ((now >> Math.floor((32 * x) / WIDTH)) & 1)));
    encoder.stdin.write(Buffer.alloc(WIDTH * HEIGHT, row));
  }
}

/** Runs in the browser. The servers take turns at joining first. */
async function measure(urls, joins) {
  const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
  const results = urls.map(() => []);
  for (let round = 0; round < joins; round++) {
    const players = [];
    for (const index of urls.map((_, offset) => (round + offset) % urls.length)) {
      const url = urls[index];
      await (url.includes(".mpd") ? window.joinWith("dash.js", url) : window.join(url)).then((player) => players.push([index, player]), console.error);
    }
    await pause(1500 + 1000 * Math.random());
    for (const [index, player] of players) {
      const delay = await Promise.race([window.delayOf(player), pause(3000)]);
      if (delay !== undefined) results[index].push({ firstPicture: player.firstPicture, delay });
    }
    players.forEach(([, player]) => player.leave());
  }
  await fetch("/", { method: "POST", body: JSON.stringify(results) });
}

async function inBrowser(script) {
  const server = createServer();
  const posted = new Promise((resolve) =>
    server.on("request", async (request, response) => {
      if (request.method === "POST") resolve(JSON.parse(Buffer.concat(await request.toArray())));
      response.setHeader("content-type", `text/${request.url === "/" ? "html" : "javascript"}; charset=utf-8`);
      response.end(request.url === "/" ? '<!doctype html><body><script src="page.js"></script>' : script);
    }),
  );
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  const url = `http://127.0.0.1:${server.address().port}/`;
  if (browser === "firefox") await start(t, "firefox", ["--headless", "--profile", folder(), url], "", { HOME: folder() });
  else await (await (await openBrowser(t)).newPage()).goto(url);
  return posted;
}

try {
  const nodes = await rtmpCluster(t, 2);
  const peer = mediamtx && (await startMediaMtx());
  const servers = { weir: playlist(nodes[0].http, "llhls"), "weir, relayed": playlist(nodes[1].http, "llhls"), "weir, relayed, dash.js": manifest(nodes[1].http), ...(peer && { MediaMTX: peer.url }) };
  drawClock([nodes[0].rtmp, ...(peer ? [peer.rtmp] : [])]);
  // Every server gets to see two keyframes.
  await sleep(20_000);
  const results = await inBrowser(`${PAGE_SCRIPT}\n${DASH_SCRIPT}\n(${measure})(${JSON.stringify(Object.values(servers))}, ${Number(joins)});`);
  console.log(`| ${browser} | Joins | First picture p50, ms | Slowest, ms | Delay p50, ms | Longest, ms |\n|---|--:|--:|--:|--:|--:|`);
  Object.keys(servers).forEach((name, index) => {
    const figures = ["firstPicture", "delay"].flatMap((field) => {
      const sorted = results[index].map((result) => Math.round(result[field])).sort((a, b) => a - b);
      return [sorted[sorted.length >> 1], sorted.at(-1)];
    });
    console.log(`| ${name} | ${results[index].length} of ${joins} | ${figures.join(" | ")} |`);
  });
} catch (error) {
  console.error(error);
  process.exitCode = 1;
}
await Promise.all(cleanups.map((cleanup) => cleanup()));
process.exit();
