import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { HOST, openPage } from "./cluster.js";
import { WEIR, eventually, folder, start } from "./kit.js";
import { blocks, shell } from "./manual.js";
import { H264, WITH_B_FRAMES, advances, clip } from "./media.js";

const PAGE = "docs/recipes.md";
const plain = clip("plain.flv", H264, 10);

/** A shell in which `next` types the recipe's next block, and waits for what a reader would see before going on. */
function recipe(t, heading) {
  const steps = blocks(PAGE, "sh", heading);
  const reader = shell(t);
  reader.type("cargo install --locked --path .\n");
  t.after(() => assert.deepEqual(steps, []));
  return { ...reader, next: (sign) => (reader.type(steps.shift()), reader.prints(sign)) };
}

const token = (action, stream, ...more) => execFileSync(WEIR, ["token", action, stream, ...more], { env: { WEIR_SECRET: "change-me" } }).toString().trim();
const loop = (t, file, url, format = "flv") => start(t, "ffmpeg", ["-v", "error", "-re", "-stream_loop", "-1", "-i", file, "-c", "copy", "-f", format, url], "");
const stream = (t, channel) => loop(t, plain, `rtmp://127.0.0.1/live/${channel}?key=${token("key", channel)}`);
const answers = (url, options) => eventually(`an answer from ${url}`, () => fetch(url, options).then((response) => response.ok && response, () => false), 60_000);
const decodes = (input) => execFileSync("ffmpeg", ["-v", "error", "-xerror", "-i", input, "-t", "2", "-map", "0:v", "-map", "0:a", "-f", "null", "-"]);

async function watch(t, url) {
  const { page } = await openPage(t);
  await page.goto(url);
  await advances(page);
  return page;
}

test("from OBS to a web page", async (t) => {
  const { next, prints } = recipe(t, "From OBS");
  const [, server, key] = await next(/Server: +(\S+)[^]*Stream key: (\S+)\n/);
  await prints(/weir is up/);
  await loop(t, clip("obs.flv", WITH_B_FRAMES, 10), `${server}/${key}`);
  const { page } = await openPage(t);
  await page.setContent(blocks(PAGE, "html", "From OBS")[0]);
  await advances(page.frames()[1]);
});

test("a cluster behind HAProxy", async (t) => {
  const { next } = recipe(t, "A cluster");
  await next(/(weir is up[^]*){3}/);
  await next(/^/);
  await answers("http://127.0.0.1:8080/readyz");
  await stream(t, "show");
  const { source_node: source } = await (await answers("http://127.0.0.1:9091/api/v1/streams/show")).json();
  const other = source === "node-2" ? 3 : 2;
  await answers(`http://127.0.0.1:9091/api/v1/nodes/node-${other}/drain`, { method: "POST" });
  await eventually("the node to exit", () => fetch(`http://127.0.0.1:909${other}/healthz`).then(() => false, () => true));
  decodes(`http://127.0.0.1:8080/hls/show/master.m3u8?tkn=${token("play", "show")}`);
});

test("two regions", async (t) => {
  const { next } = recipe(t, "Two regions");
  await next(/(weir is up[^]*){2}/);
  for (const port of [8081, 8082]) await answers(`http://127.0.0.1:${port}/readyz`);
  await loop(t, plain, `rtmp://127.0.0.1:1941/live/show?key=${token("key", "show")}`);
  const [link] = await next(/http\S+watch\S+(?=\n)/);
  await answers(link);
  assert.equal((await watch(t, link)).url(), link.replace("/route", ""));
  await next(/"site":"eu"[^\n]*"streams_in":1/);
});

test("a CDN in front", async (t) => {
  const { next, prints } = recipe(t, "A CDN");
  const [first] = await next(/http\S+m3u8\S+(?=\n)/);
  await prints(/weir is up/);
  await stream(t, "show");
  const links = async (url) => (await (await answers(url)).text()).match(/^[^#\n].*/gm).map((path) => new URL(path, url).href);
  const second = first.replace(/tkn=.*/, `tkn=${token("play", "show", "--expires-in", "2h")}`);
  const segments = [];
  for (const master of [first, second]) segments.push((await links((await links(master))[0]))[0]);
  assert.equal(segments[0], segments[1]);
  const fetched = async (url) => {
    const response = await answers(url);
    await response.arrayBuffer();
    return response.headers.get("x-cache");
  };
  assert.deepEqual([await fetched(segments[0]), await fetched(segments[1])], ["MISS", "HIT"]);
  assert.equal((await fetch(first.replace(/\?.*/, ""))).status, 401);
  decodes(second);
});

test("a paid stream", async (t) => {
  const { next, prints } = recipe(t, "A paid");
  const [link] = await next(/http\S+watch\S+(?=\n)/);
  await prints(/weir is up/);
  await stream(t, "sport-1");
  await watch(t, link);
  await eventually("bytes to bill", async () => (await (await answers("http://127.0.0.1:9090/api/v1/usage")).json()).items[0]?.sent_bytes);
  await next(/"sub":"customer-17"/);
  await eventually("the viewer to be closed", async () => (await (await answers("http://127.0.0.1:9090/api/v1/sessions?role=viewer")).json()).items.length === 0);
  await next(/^"sport-1","","",[1-9]/m);
});

test("a camera", async (t) => {
  const config = join(folder(), "camera.yml");
  const users = "authInternalUsers: [{ user: admin, pass: secret, permissions: [{ action: read }] }, { user: any, permissions: [{ action: publish }] }]";
  writeFileSync(config, `rtspAddress: ${HOST}:554\nrtmp: no\nhls: no\nwebrtc: no\nsrt: no\n${users}\npaths:\n  stream1:\n`);
  const camera = await start(t, "mediamtx", [config], "listener opened");
  await loop(t, plain, `rtsp://${HOST}:554/stream1`, "rtsp");
  await eventually("the camera's picture", () => camera.output.includes("is publishing"));
  const { next, prints } = recipe(t, "A camera");
  const [link] = await next(/http\S+watch\S+(?=\n)/);
  await prints(/weir is up/);
  await watch(t, link);
  await next(/"stream":"lobby"/);
});

test("recording to S3", async (t) => {
  const data = folder();
  const identities = [
    { name: "weir", credentials: [{ accessKey: "my-key", secretKey: "my-secret" }], actions: ["Read", "Write", "List"] },
    { name: "anonymous", actions: ["Admin"] },
  ];
  writeFileSync(join(data, "s3.json"), JSON.stringify({ identities }));
  await start(t, "weed", `server -dir=${data} -ip=127.0.0.1 -volume.port=8380 -s3 -s3.config=${data}/s3.json -master.volumeSizeLimitMB=16 -volume.max=64 -master.raftHashicorp`.split(" "), "");
  await answers("http://127.0.0.1:8333/shows", { method: "PUT" });
  const { home, next } = recipe(t, "Recording");
  await next(/weir is up/);
  await next(/everything/);
  await stream(t, "show");
  await eventually("two seconds in the bucket", async () => (await (await answers("http://127.0.0.1:9090/api/v1/recordings")).json()).items[0]?.duration >= 2, 60_000);
  assert.match(await (await answers("http://127.0.0.1:8333/shows?list-type=2")).text(), /<Key>recordings\//);
  await next(/^saved/m);
  decodes(join(home, "show.mp4"));
});

test("sizing", async (t) => {
  const { next } = recipe(t, "Sizing");
  await next(/weir is up/);
  await next(/CPU/);
});
