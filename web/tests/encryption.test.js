// Encrypted streams in stock players and in weir's own, through changes of their key.

import assert from "node:assert/strict";
import { test } from "node:test";

import { openPage } from "./cluster.js";
import { DASH_SCRIPT, PAGE_SCRIPT, manifest, playlist, rtmpCluster, stream } from "./hls-kit.js";
import { eventually, folder, openBrowser } from "./kit.js";
import { WITH_B_FRAMES, clip, hasMedia, loop } from "./media.js";
import { becomes, faceOf, link, videoHas, watch } from "./watch-kit.js";

/** Longer than a key lasts, at 25 pictures a second or more. */
const PICTURES = 300;

test("players decrypt a stream through a change of its key", async (t) => {
  const [[source, relay], { page }] = [await rtmpCluster(t, 2, { WEIR_DRM_KEY_PERIOD: "8s" }), await openPage(t)];
  await stream(t, source, loop("clip.flv", 600, folder(), clip("once.flv", `${WITH_B_FRAMES} -s 160x90`, 8)));
  await hasMedia(source, "a");
  for (const content of [PAGE_SCRIPT, DASH_SCRIPT]) await page.addScriptTag({ content });
  const browser = await openBrowser(t);
  const watched = await watch(t, browser, link(relay, "a"));
  await becomes(watched, "live");

  const play = async (name, url) => {
    const player = await page.evaluateHandle(([name, url]) => (name === "hls.js" ? window.join(url) : window.joinWith(name, url)), [name, url]);
    const read = () => player.evaluate(({ video, errors, stalls = 0 }) => ({ pictures: video.getVideoPlaybackQuality().totalVideoFrames, sound: video.webkitAudioDecodedByteCount, errors, stalls }));
    await eventually(`the pictures of ${name}`, async () => {
      const { pictures, sound, errors } = await read();
      // hls.js also lists a stall, as at the edge of a stream that has just begun.
      assert.deepEqual(errors.filter(({ details }) => !details?.startsWith("buffer")), [], name);
      return pictures > PICTURES && sound > 0;
    });
    t.diagnostic(`${name} stalled ${(await read()).stalls} times`);
    await player.evaluate((player) => player.leave());
  };
  const follow = async () => {
    const keys = (from) => new Set(watched.urls.slice(from).flatMap((url) => url.match(/\/([0-9a-f]{32})\./)?.[1] ?? []));
    const from = watched.urls.length;
    await eventually("two keys", async () => keys(from).size >= 2 && (await faceOf(watched)) === "hls");
    const time = await watched.$eval("video", (video) => video.currentTime);
    await videoHas(watched, (video, time) => video.currentTime > time + 5 && !video.error, time);
  };

  await t.test("aes-128", async () => {
    await relay.get("/api/v1/rules/locked", "PUT", { match: "a", encryption: "aes-128" });
    await Promise.all([play("hls.js", playlist(relay.http, "master")), follow()]);
  });
  await t.test("cbcs with ClearKey", async () => {
    await relay.get("/api/v1/rules/locked", "PUT", { match: "a", encryption: "cbcs" });
    await eventually("a license", () => watched.urls.some((url) => url.includes("/license")));
    await Promise.all([play("dash.js", manifest(relay.http)), play("Shaka", manifest(relay.http)), follow()]);
  });
  assert.ok(!watched.states.includes("refused"), `${watched.states}`);
});
