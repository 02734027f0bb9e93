import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";

import { cluster, linkTo, openPage, token } from "./cluster.js";
import { plays } from "./expect.js";
import { eventually } from "./kit.js";

const height = async (viewer) => (await viewer.call("stats")).video?.frameHeight;

/** The heights of the stream's video tracks, from the lowest. */
async function layers(node) {
  const description = await (await fetch(`${node.http}/json_a.js?tkn=${token("stream_play", "a")}`)).json();
  const tracks = Object.values(description.meta?.tracks ?? {}).filter((track) => track.type === "video");
  return tracks.map((track) => track.height).sort((a, b) => a - b);
}

async function timed(what, condition) {
  const start = Date.now();
  await eventually(what, condition, 60_000);
  return Date.now() - start;
}

test("a viewer whose link narrows gets a lower layer and then the best again, and the other sees no change", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  const publish = async ([url, token]) => (await import(`${url}/weir.js`)).publish(window.busyMedia(), { stream: "a", token, simulcast: true });
  await page.page.evaluate(publish, [a.http, token("stream_publish", "a")]);
  await timed("three layers", async () => (await layers(a)).length === 3);
  const [narrowed, other] = [await page.http(b, "a"), await page.signal(b, "a")];
  const { port } = await plays(narrowed, "VIDEO");
  const setRate = linkTo(t, port);
  setRate("3mbit");
  const isOnTop = async (viewer) => (await height(viewer)) === (await layers(a)).at(-1);
  await timed("the best layer", async () => (await isOnTop(narrowed)) && isOnTop(other));
  const best = await height(narrowed);
  await Promise.all([narrowed, other].map((viewer) => viewer.call("watchPauses")));

  setRate("400kbit");
  const down = await timed("a lower layer", async () => (await height(narrowed)) < best / 1.5);
  for (let turn = 0; turn < 4; turn++) await plays(narrowed, "VIDEO");
  assert.ok(await isOnTop(other));
  setRate("3mbit");
  const up = await timed("the best layer again", () => isOnTop(narrowed));
  const pauses = await Promise.all([narrowed, other].map((viewer) => viewer.get("longestPause")));
  t.diagnostic(`down after ${down} ms, up after ${up} ms, longest pauses ${pauses.map(Math.round)} ms`);
  assert.equal((await other.call("stats")).video.packetsLost, 0);
});

test("layers from WHIP can be pinned, are an HLS ladder, and give the best to a face that takes one", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, { WEIR_RTC_CODECS: "vp8" }, {}), openPage(t)]);
  await page.http(a, "a", { publish: "VIDEO", rids: ["f", "h", "q"] });
  await timed("three layers", async () => (await layers(a)).length === 3);
  const viewer = await page.http(b, "a", { query: "?quality=2" });
  const pin = { method: "PATCH", headers: { "content-type": "application/trickle-ice-sdpfrag" } };
  for (const place of [2, 0, 1]) {
    if (place !== 2) assert.equal((await fetch(`${await viewer.get("location")}?quality=${place}`, pin)).status, 204);
    await eventually(`layer ${place}`, async () => (await height(viewer)) === (await layers(a)).at(-1 - place));
    assert.equal((await plays(viewer, "VIDEO")).video.packetsLost, 0);
  }
  assert.equal((await fetch(`${await viewer.get("location")}?quality=best`, pin)).status, 400);

  await page.page.evaluate(() => window.clients.forEach((client) => client.peer.close()));
  const [c] = await cluster(t, {});
  await page.http(c, "a", { publish: "VIDEO", rids: ["f", "h", "q"] });
  await timed("three layers", async () => (await layers(c)).length === 3);
  const query = `?tkn=${token("stream_play", "a")}`;
  const decodedHeight = (path, input = []) => {
    const listing = execFileSync("ffmpeg", ["-v", "error", "-xerror", ...input, "-i", `${c.http}/${path}`, "-frames:v", "20", "-f", "framemd5", "-"]);
    return Number(listing.toString().match(/dimensions 0: \d+x(\d+)/)[1]);
  };
  let variants;
  await timed("three variants", async () => {
    variants = (await (await fetch(`${c.http}/hls/a/master.m3u8${query}`)).text()).split("\n").filter((line) => /^v\d/.test(line));
    return variants.length === 3;
  });
  const heights = variants.map((variant) => decodedHeight(`hls/a/${variant}`, ["-live_start_index", "-1"]));
  assert.equal(new Set(heights).size, 3);
  assert.ok(decodedHeight(`a.ts${query}`) > 300 && decodedHeight(`hls/a/index.m3u8${query}`, ["-live_start_index", "-1"]) > 300);
});
