// Subtitles, data and ad breaks in players, and what must not be lost at a stream's beginning or end.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { cluster, openPage, token } from "./cluster.js";
import { DASH_SCRIPT, PAGE_SCRIPT, manifest, playlist, rtmpCluster, stream } from "./hls-kit.js";
import { eventually, folder, openBrowser } from "./kit.js";
import { H264, WITH_B_FRAMES, advances, clip, hasMedia, loop, pushFile } from "./media.js";
import { becomes, faceOf, link, videoHas, watch } from "./watch-kit.js";

const TEXT = "<b>Tom & Jerry</b> --> 1";

test("stock players show subtitles, and weir.js hands data and breaks to the page", async (t) => {
  const [[source, relay], { page }] = [await rtmpCluster(t, 2), await openPage(t)];
  await stream(t, source, loop("clip.flv", 300, folder(), clip("once.flv", `${WITH_B_FRAMES} -s 160x90`, 8)));
  await hasMedia(source, "a");
  const post = async (what, body) => assert.equal((await relay.get(`/api/v1/streams/a/${what}`, "POST", body)).status, 202);
  await post("subtitles", { language: "es", text: "" });
  for (const url of [playlist(relay.http, "llhls"), manifest(relay.http)]) await eventually("the language", async () => (await (await fetch(url)).text()).includes('"es"'));
  for (const content of [PAGE_SCRIPT, DASH_SCRIPT]) await page.addScriptTag({ content });
  const timer = setInterval(() => post("subtitles", { language: "es", text: TEXT, duration: "1s" }).catch(() => {}), 2000);
  t.after(() => clearInterval(timer));

  const players = [["hls.js", playlist(relay.http, "llhls")], ["hls.js", playlist(relay.http, "master")], ["dash.js", manifest(relay.http)], ["Shaka", manifest(relay.http)], ["Shaka", playlist(relay.http, "llhls")]];
  for (const [name, url] of players) {
    await t.test(`${name} with ${new URL(url).pathname}`, async () => {
      const player = await page.evaluateHandle(([name, url]) => (name === "hls.js" ? window.join(url) : window.joinWith(name, url)), [name, url]);
      await player.evaluate((player) => player.showSubtitles());
      const shown = () => player.evaluate(({ video }) => [...video.textTracks].flatMap((track) => [...(track.activeCues ?? [])].map((cue) => cue.getCueAsHTML().textContent)));
      // Shaka unescapes the text, and its plain display then takes that for markup.
      await eventually("the line", async () => (await shown()).some((text) => (name === "Shaka" ? text.includes("Tom & Jerry") : text === TEXT)));
      await eventually("its end", async () => (await shown()).length === 0);
      await player.evaluate((player) => player.leave());
    });
  }

  for (const face of ["mp4", "hls"]) {
    await t.test(`weir.js on ${face}`, async () => {
      const begin = async (options) => {
        const [video, heard] = [document.body.appendChild(Object.assign(document.createElement("video"), { muted: true })), []];
        const playback = (await import(`${options.url}/weir.js`)).play(video, { ...options, onMetadata: (metadata) => heard.push(metadata) });
        await new Promise((resolve) => video.addEventListener("playing", resolve));
        return { heard, leave: () => (playback.stop(), video.remove()) };
      };
      const player = await page.evaluateHandle(begin, { url: relay.http, stream: "a", token: token("stream_play", "a"), faces: [face] });
      const heard = () => player.evaluate(({ heard }) => heard.filter(({ kind }) => kind !== "subtitle").map(({ kind, data }) => data ?? kind));
      const hears = (last) => eventually(JSON.stringify(last), async () => JSON.stringify((await heard()).at(-1)) === JSON.stringify(last));
      await post("metadata", { data: { face, score: [2, 1] } });
      await hears({ face, score: [2, 1] });
      await post("cues", { type: "out", duration: "10m" });
      await hears("out");
      await post("cues", { type: "in" });
      await hears("in");
      await player.evaluate((player) => player.leave());
    });
  }
});

test("beginnings and ends", async (t) => {
  const data = folder();
  const [node] = await cluster(t, { WEIR_DATA_DIR: data, WEIR_ENCODER_PRESET: "ultrafast" });
  const browser = await openBrowser(t);

  await t.test("files play from their first moment", async (t) => {
    clip("bare.mp4", `${WITH_B_FRAMES} -use_editlist 0`, 30, data);
    clip("mute.mp4", `${WITH_B_FRAMES} -use_editlist 0 -an`, 30, data);
    clip("late.mp4", `${H264} -vf setpts=PTS+2/TB -fps_mode passthrough`, 30, data);
    for (const name of ["bare", "mute", "late"]) {
      const page = await watch(t, browser, link(node, name));
      await videoHas(page, (video) => video.played.length > 0 && video.currentTime > 0.5);
      assert.ok(await page.$eval("video", (video) => video.played.start(0) < 0.2), name);
      await advances(page, name !== "mute");
      await page.close();
    }
  });

  await t.test("a phone's picture is upright over WebRTC", async (t) => {
    const file = join(data, "upright.mp4");
    const bytes = readFileSync(clip("flat.mp4", H264, 10));
    [0, 1, 0, -1, 0].forEach((number, index) => bytes.writeInt32BE(number << 16, bytes.indexOf("tkhd") + 44 + 4 * index));
    writeFileSync(file, bytes);
    assert.match(execFileSync("ffprobe", ["-v", "error", "-show_streams", file]).toString(), /rotation=-90/);
    await node.get("/api/v1/rules/phone", "PUT", { match: "phone", source: "upright" });
    const page = await watch(t, browser, link(node, "phone", "&faces=webrtc"));
    await videoHas(page, (video) => video.videoWidth === 180 && video.videoHeight === 320);
    await advances(page);
    await node.get("/api/v1/rules/phone", "DELETE");
  });

  await t.test("a viewer goes on with the source when its renditions are removed", async (t) => {
    await node.get("/api/v1/rules/sizes", "PUT", { match: "show", renditions: "ORIGINAL,96x54" });
    await pushFile(t, node, "show", loop("footage.ts", 600));
    const page = await watch(t, browser, link(node, "show"));
    await eventually("the ladder", async () => (await faceOf(page)) === "hls" && page.urls.some((url) => url.includes("ladder")));
    await becomes(page, "live");
    const [before, removed] = [await page.$eval("video", (video) => video.currentSrc), Date.now()];
    await node.get("/api/v1/rules/sizes", "DELETE");
    await videoHas(page, (video, before) => video.currentSrc !== before && video.readyState > 2, before);
    t.diagnostic(`it went on after ${Date.now() - removed} ms, through ${page.states}`);
    await advances(page);
    assert.ok(!page.states.includes("ended"), `${page.states}`);
  });
});
