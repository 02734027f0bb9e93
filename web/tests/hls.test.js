import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { SECRET, openPage } from "./cluster.js";
import { OBS_DEFAULTS, PAGE_SCRIPT, playlist, roundRobin, rtmpCluster, stream } from "./hls-kit.js";
import { eventually, folder, freePort, start } from "./kit.js";
import { WITH_B_FRAMES, advances, clip, hasMedia } from "./media.js";

async function openPlayer(t) {
  const { page } = await openPage(t);
  await page.addScriptTag({ content: PAGE_SCRIPT });
  return page;
}

const watch = (page, url) => page.evaluate(async (url) => void (window.player?.leave(), (window.player = await window.join(url))), url);
const faults = (page) => page.evaluate(() => window.player.errors.filter(({ fatal, status }) => fatal || status === 404));

test("hls.js joins a stream with OBS's defaults wherever it is in its GOP, and gets its timed metadata", async (t) => {
  const [node] = await rtmpCluster(t, 1);
  const page = await openPlayer(t);
  const cues = join(folder(), "cues.vtt");
  const second = (number) => `00:${String(Math.floor(number / 60)).padStart(2, "0")}:${String(number % 60).padStart(2, "0")}`;
  writeFileSync(cues, `WEBVTT\n\n${Array.from({ length: 120 }, (_, number) => `${second(number)}.000 --> ${second(number)}.500\ngoal\n\n`).join("")}`);
  await stream(t, node, clip("obs.flv", `-i ${cues} ${OBS_DEFAULTS} -c:s text`, 120));
  await hasMedia(node, "a");
  for (const name of ["llhls", "llhls", "llhls", "master", "llhls", "index", "llhls", "index"]) {
    await watch(page, playlist(node.http, name));
    await advances(page);
    await page.waitForFunction(() => window.player.metadata.includes("goal"));
    assert.deepEqual(await faults(page), [], name);
  }
});

test("behind a round-robin proxy, hls.js plays through a reconnection and the death of the source's node", async (t) => {
  const nodes = await rtmpCluster(t, 3);
  const page = await openPlayer(t);
  const { origin, statuses } = await roundRobin(t, nodes);
  const file = clip("clip.flv", WITH_B_FRAMES, 120);
  const streamer = await stream(t, nodes[0], file);
  await hasMedia(nodes[0], "a");
  await watch(page, playlist(origin, "llhls"));
  await advances(page);

  const comeBackOn = async (node, breaks) => {
    let next = await stream(t, node, file);
    await eventually("the next publish to play", async () => {
      // An encoder tries again when it is denied.
      if (next.exitCode !== null) next = await stream(t, node, file);
      return page.evaluate((breaks) => window.player.breaks.size === breaks, breaks);
    });
    await advances(page);
  };
  streamer.kill("SIGKILL");
  await comeBackOn(nodes[1], 2);
  nodes[1].process.kill("SIGKILL");
  await comeBackOn(nodes[2], 3);
  assert.deepEqual([await faults(page), [...statuses]], [[], [200]]);
});

test("behind nginx's cache, fifty viewers with their own tokens fetch each part from weir once", async (t) => {
  const [node] = await rtmpCluster(t, 1, { WEIR_HLS_SHARED_URLS: "true" });
  const port = await freePort();
  const root = folder();
  const spill = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${name};`).join(" ");
  const proxy = `proxy_pass ${node.http}; proxy_cache hls; proxy_cache_lock on; add_header x-cache $upstream_cache_status;`;
  const http = `${spill} access_log off; proxy_cache_path cache keys_zone=hls:1m; server { listen 127.0.0.1:${port}; location / { ${proxy} } }`;
  writeFileSync(join(root, "nginx.conf"), `daemon off; master_process off; pid pid; error_log stderr notice; events {} http { ${http} }`);
  await start(t, "nginx", ["-e", "stderr", "-c", "nginx.conf", "-p", root], "OS: ");
  await stream(t, node, clip("clip.flv", WITH_B_FRAMES));
  await hasMedia(node, "a");

  const misses = new Map();
  const view = async (viewer) => {
    const signed = [{ alg: "HS256" }, { sub: "stream_play", sid: "a", jti: viewer }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    const master = `http://127.0.0.1:${port}/hls/a/llhls.m3u8?tkn=${signed}.${createHmac("sha256", SECRET).update(signed).digest("base64url")}`;
    const variant = new URL((await (await fetch(master)).text()).trim().split("\n").at(-1), master);
    const parts = [...(await (await fetch(variant)).text()).matchAll(/#EXT-X-PART:.*URI="(.*?)"/g)];
    for (const [, uri] of parts.slice(0, 10)) {
      const response = await fetch(new URL(uri, variant));
      assert.ok(response.ok && (await response.arrayBuffer()).byteLength > 0);
      misses.set(uri, (misses.get(uri) ?? 0) + (response.headers.get("x-cache") === "HIT" ? 0 : 1));
    }
  };
  await Promise.all(Array.from({ length: 50 }, (_, viewer) => view(String(viewer))));
  assert.deepEqual([...misses.values()], Array(10).fill(1));
});

test("a browser's WebRTC publish plays as low-latency HLS on another node", async (t) => {
  const nodes = await rtmpCluster(t, 2);
  const { page: camera, http } = await openPage(t);
  await http(nodes[0], "a", { publish: "DUAL", only: "H264" });
  await hasMedia(nodes[0], "a");
  await camera.evaluate(() => document.querySelectorAll("video").forEach((video) => video.remove()));
  await camera.addScriptTag({ content: PAGE_SCRIPT });
  await watch(camera, playlist(nodes[1].http, "llhls"));
  await advances(camera);
  assert.deepEqual(await faults(camera), []);
});
