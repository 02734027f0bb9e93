// What a viewer can choose: the quality, the time, the language and captions.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { FAKE_MEDIA, cluster, token } from "./cluster.js";
import { eventually, folder, openBrowser } from "./kit.js";
import { H264, advances, clip, loop, pushFile } from "./media.js";
import { PATIENCE, becomes, cable, faceOf, goLive, inspect, link, press, videoHas, watch } from "./watch-kit.js";

const RULES = [{ match: "sport/1", renditions: "ORIGINAL,96x54-25", dvr: "10m", record: true }];

/** English at 440 Hz, German at 1760 Hz, and a CEA-608 caption that says "Hi" anew each second. */
function multilingualClip() {
  const pictures = readFileSync(clip("plain.h264", "-an -s 160x90 -c:v libx264 -preset ultrafast -bf 0 -g 25 -threads 1", 8), "latin1");
  // Load a caption, at row 15, the text, show it, and later erase it. Each byte has odd parity.
  const pairs = { 0: "\x94\x20", 1: "\x94\x70", 2: "\xc8\xe9", 3: "\x94\x2f", 24: "\x94\x2c" };
  let frame = 0;
  const sei = () => `\0\0\x01\x06\x04\x0e\xb5\x00\x31GA94\x03\x41\xff\xfc${pairs[frame++ % 25] ?? "\x80\x80"}\xff\x80`;
  const units = pictures.split("\0\0\x01").slice(1).map((unit) => `${[1, 5].includes(unit.charCodeAt(0) & 0x1f) ? sei() : ""}\0\0\x01${unit}`);
  const [raw, out] = ["captioned.h264", "clip.ts"].map((name) => join(folder(), name));
  writeFileSync(raw, `\0${units.join("")}`, "latin1");
  const tracks = "-f lavfi -i sine=440 -f lavfi -i sine=1760 -map 0 -map 1 -map 2 -metadata:s:a:0 language=eng -metadata:s:a:1 language=deu";
  execFileSync("ffmpeg", ["-v", "error", "-i", raw, ...`${tracks} ${H264} -t 8`.split(" "), out]);
  return loop("loop.ts", 600, folder(), out);
}

/** The frequency of the loudest tone that the video plays. */
function tone(video) {
  if (!video.analyser) {
    const context = new AudioContext();
    context.createMediaElementSource(video).connect((video.analyser = new AnalyserNode(context)));
  }
  const levels = new Float32Array(video.analyser.frequencyBinCount);
  video.analyser.getFloatFrequencyData(levels);
  return (levels.indexOf(Math.max(...levels)) * video.analyser.context.sampleRate) / video.analyser.fftSize;
}

const optionsOf = (page, name) => page.getByRole("combobox", { name }).locator("option").allTextContents();
const offers = (page, name, expected) => eventually(`${expected}`, async () => `${await optionsOf(page, name)}` === `${expected}`, PATIENCE);
const timeOf = (page) => page.$eval("video", (video) => video.currentTime);

test("the player's choices", async (t) => {
  const [node] = await cluster(t, { WEIR_RULES: JSON.stringify(RULES), WEIR_ENCODER_PRESET: "ultrafast" });
  const browser = await openBrowser(t, FAKE_MEDIA);
  await pushFile(t, node, "sport/1", loop("footage.ts", 600));
  const recording = async () => (await (await node.get("/api/v1/recordings?stream=sport/1")).json()).items[0];

  await t.test("languages and captions", async (t) => {
    await pushFile(t, node, "news", multilingualClip());
    const page = await watch(t, browser, link(node, "news"));
    await eventually("HLS", async () => (await faceOf(page)) === "hls", PATIENCE);
    await press(page, "Settings");
    await offers(page, "Audio", ["English", "German"]);
    const hears = (hertz) => eventually(`${hertz} Hz`, async () => Math.abs((await page.$eval("video", tone)) - hertz) < 50, PATIENCE);
    await hears(440);
    await page.getByRole("combobox", { name: "Audio" }).selectOption("German");
    await hears(1760);
    const shown = (video) => [...video.textTracks].filter((track) => track.mode === "showing").flatMap((track) => [...track.activeCues].map((cue) => cue.text)).includes("Hi");
    assert.ok(!(await page.$eval("video", shown)));
    await page.getByRole("combobox", { name: "Captions" }).selectOption("On");
    // By then the player loads parts, and no longer the whole segments that it began with.
    await videoHas(page, (video, time) => video.currentTime > time + 8, await timeOf(page));
    await videoHas(page, shown);
    await page.getByLabel("Statistics").check();
    await inspect(page, "languages");
    await page.keyboard.press("Escape");
    await page.keyboard.press("c");
    await videoHas(page, (video) => [...video.textTracks].every((track) => track.mode !== "showing"));
  });

  await t.test("a layer of simulcast, without leaving WebRTC", async (t) => {
    await goLive(t, browser, node, "layers", { width: 640, height: 360, frameRate: 10 }, true);
    const page = await watch(t, browser, link(node, "layers"));
    await becomes(page, "live");
    const options = await eventually("two layers", async () => {
      await page.keyboard.press("Escape");
      await press(page, "Settings");
      return eventually("the list", async () => (await optionsOf(page, "Quality")).length > 2 && optionsOf(page, "Quality"), 1000).catch(() => false);
    }, PATIENCE);
    for (const option of [options.at(-1), options[1]]) {
      await page.getByRole("combobox", { name: "Quality" }).selectOption(option);
      await videoHas(page, (video, height) => video.videoHeight === height, parseInt(option));
    }
    assert.equal(await faceOf(page), "webrtc");
  });

  await t.test("a quality or Auto, and a time to rewind to, which both outlast a lost connection", async (t) => {
    await eventually("half a minute to rewind", async () => (await recording())?.duration > 30, PATIENCE);
    const way = await cable(t, node);
    const page = await watch(t, browser, link(way, "sport/1"));
    await eventually("HLS", async () => (await faceOf(page)) === "hls", PATIENCE);
    assert.ok(page.urls.includes(`${way.http}/weir/vendor/hls.js`) && page.urls.every((url) => /^(blob:|data:|http:\/\/127)/.test(url)));
    await eventually("a blocking reload", () => page.urls.some((url) => url.includes("_HLS_part=")), PATIENCE);
    await press(page, "Settings");
    await offers(page, "Quality", ["Auto", "90p", "54p"]);
    for (const height of [90, 54]) {
      await page.getByRole("combobox", { name: "Quality" }).selectOption(`${height}p`);
      await videoHas(page, (video, height) => video.videoHeight === height, height);
    }
    await page.getByLabel("Statistics").check();
    await page.getByText(/^Bitrate\s*[1-9]\d+ kbit\/s$/).waitFor();
    await page.keyboard.press("Escape");

    const edge = await timeOf(page);
    await page.keyboard.press("Home");
    await page.getByRole("button", { name: "Back to live" }).waitFor();
    assert.ok((await timeOf(page)) < edge - 15);
    await page.getByText(/^Delay\s*\d\d+\.\d s$/).waitFor();
    await advances(page);
    await press(page, "Settings");
    await inspect(page, "rewound");
    await page.keyboard.press("Escape");

    await page.keyboard.press("k");
    const [source, time] = await page.$eval("video", (video) => [video.currentSrc, video.currentTime]);
    way.cut();
    await becomes(page, "reconnecting");
    way.mend();
    await videoHas(page, (video, source) => video.currentSrc !== source && video.readyState > 2 && !video.seeking, source);
    await becomes(page, "live");
    assert.ok(Math.abs((await timeOf(page)) - time) < 3, `from ${time} to ${await timeOf(page)}`);
    await videoHas(page, (video) => video.videoHeight === 54);

    await press(page, "Back to live");
    await page.getByRole("button", { name: "Live", exact: true }).waitFor();
    assert.ok((await timeOf(page)) > edge);
    await press(page, "Settings");
    await page.getByRole("combobox", { name: "Quality" }).selectOption("Auto");
    // Which size it then takes depends on the machine's speed.
    await advances(page);
    assert.equal(await page.getByRole("combobox", { name: "Quality" }).inputValue(), "auto");
  });

  await t.test("without Media Source, the browser plays HLS itself", async (t) => {
    const page = await watch(t, browser, link(node, "sport/1"), { prepare: (page) => page.addInitScript(() => delete window.MediaSource) });
    await videoHas(page, (video) => video.src.includes(".m3u8") && video.readyState > 2);
    await advances(page, false);
    assert.equal(await faceOf(page), "hls");
    assert.ok(!page.urls.some((url) => url.includes("vendor/hls.js")));
  });

  await t.test("from a node without hls.js it plays another face, and says what is missing", async (t) => {
    const page = await watch(t, browser, link(node, "sport/1"), { prepare: (page) => page.route(/vendor\/hls\.js/, (route) => route.fulfill({ status: 404 })) });
    await eventually("the try", () => page.urls.some((url) => url.includes("vendor/hls.js")), PATIENCE);
    await becomes(page, "live");
    await press(page, "Settings");
    await page.getByText("need HLS, which does not play here").waitFor();
    await advances(page);
    await page.addInitScript(() => (HTMLMediaElement.prototype.canPlayType = () => ""));
    await page.goto(link(node, "sport/1", "&faces=hls"));
    await page.getByText("this server lacks the player for that").waitFor();
  });

  await t.test("the stream ends, and its recording plays by keyboard", async (t) => {
    const live = await watch(t, browser, link(node, "sport/1"));
    await becomes(live, "live");
    await node.get("/api/v1/streams/sport/1", "DELETE");
    await becomes(live, "ended");
    await live.close();
    const { id } = await recording();
    const page = await watch(t, browser, `${node.http}/watch/recordings/${id}?tkn=${token("stream_play", "sport/1")}&autoplay=0`);
    await becomes(page, "playing");
    assert.deepEqual(await page.$eval("video", (video) => [video.paused, video.currentTime < 1, video.duration > 30]), [true, true, true]);
    await inspect(page, "recording");
    for (const key of ["ArrowRight", "ArrowRight", "ArrowLeft"]) await page.keyboard.press(key);
    assert.equal(Math.round(await timeOf(page)), 10);
    for (const key of [" ", "ArrowDown", "m", "f"]) await page.keyboard.press(key);
    await advances(page);
    await videoHas(page, (video) => video.muted && video.volume === 0.9 && document.fullscreenElement?.contains(video));
    assert.equal(await faceOf(page), "hls");
  });
});
