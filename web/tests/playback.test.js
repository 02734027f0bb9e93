// What players report of their playback, and what weir's own tells its viewer of files and pauses.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { FAKE_MEDIA, cluster, token } from "./cluster.js";
import { api } from "./console-kit.js";
import { eventually, folder, openBrowser } from "./kit.js";
import { advances, loop, pushFile } from "./media.js";
import { capture, cardOf, openConsole, row } from "./screens.js";
import { PATIENCE, becomes, cable, inspect, link, videoHas, watch } from "./watch-kit.js";

/** Each stock player's script, its playlist, and how it is told to send CMCD. */
const STOCK = [
  ["hls.js/dist/hls.min.js", "hls/stock/master.m3u8", ([video, url]) => ((window.player = new window.Hls({ cmcd: {} })).attachMedia(video), window.player.loadSource(url))],
  ["dashjs/dist/modern/umd/dash.all.min.js", "dash/stock/manifest.mpd", ([video, url]) => ((window.player = window.dashjs.MediaPlayer().create()).updateSettings({ streaming: { cmcd: { enabled: true } } }), window.player.initialize(video, url, true))],
  ["shaka-player/dist/shaka-player.compiled.js", "dash/stock/manifest.mpd", async ([video, url]) => ((window.player = new window.shaka.Player()).configure({ cmcd: { enabled: true, useHeaders: true } }), await window.player.attach(video), void window.player.load(url))],
];

test("playback", async (t) => {
  const data = folder();
  const [a, b] = await cluster(t, { WEIR_DATA_DIR: data }, {});
  const browser = await openBrowser(t, FAKE_MEDIA);
  const footage = loop("footage.ts", 600);
  const reports = async (stream) => (await api(b, `sessions?stream=${stream}&role=viewer`)).items.flatMap(({ playback }) => playback ?? []);

  await t.test("a viewer on a narrowed link is found from the stream's page in one click", async (t) => {
    await pushFile(t, a, "show", footage);
    const way = await cable(t, a);
    const pages = [await watch(t, browser, link(a, "show", "&faces=webrtc")), await watch(t, browser, link(way, "show", "&faces=mp4")), await watch(t, browser, link(way, "show", "&faces=hls"))];
    pages.push(await watch(t, browser, link(a, "show", "&faces=fragments")));
    await eventually("a report on each face", async () => (await reports("show")).filter((report) => report.first_picture_ms > 0 && report.throughput > 0).length === 4, PATIENCE);
    // Nothing that a cache could share has the report in its URL.
    const asked = pages[2].urls.filter((url) => url.includes("CMCD"));
    assert.ok(asked.length > 0 && asked.every((url) => url.includes(".m3u8") && !url.includes("_HLS_")), `${asked}`);
    for (const page of [pages[0], pages[3]]) await page.close();
    way.narrow((await api(a, "streams/show")).bitrate / 8 / 2);
    for (const face of ["transport", "hls"]) await eventually(`${face} to stall`, async () => (await api(b, `sessions?face=${face}&stalling=true`)).items.length > 0, PATIENCE);
    const page = await openConsole(t, `${b.admin}/#/streams/show`);
    await cardOf(page, "Viewers").getByText(/^After [\d.]+ s on average$/).waitFor();
    await capture(page, "stalling");
    await page.getByRole("link", { name: "Show the viewers who stall" }).click();
    await row(page, "Websocket frames").getByText(/^gets .* buffered, \d+ stalls?$/).waitFor();
    await capture(page, "stalling-sessions");
  });

  await t.test("hls.js, dash.js and Shaka are heard, in the query and in headers", async (t) => {
    await pushFile(t, a, "stock", footage);
    for (const [script, playlist, begin] of STOCK) {
      const page = await watch(t, browser, `${b.http}/healthz`, { userAgent: script });
      const known = (await api(b, "sessions?stream=stock&role=viewer")).items.map(({ id }) => id);
      await page.setContent("<video autoplay muted></video>");
      await page.addScriptTag({ path: join(import.meta.dirname, "../node_modules", script) });
      await page.evaluate(begin, [await page.$("video"), `${a.http}/${playlist}?tkn=${token("stream_play", "stock")}`]);
      const isHeard = ({ id, playback }) => !known.includes(id) && playback?.bitrate > 0 && playback.buffer_ms !== null;
      await eventually(script, async () => (await api(b, "sessions?stream=stock")).items.some(isHeard), PATIENCE);
      await page.close();
    }
  });

  await t.test("a file that is missing or damaged says so, and one that plays is read 20 s ahead", async (t) => {
    writeFileSync(join(data, "broken.mp4"), "not a film ".repeat(500));
    for (const [name, words] of [["gone", "This file is not there"], ["broken", "This file cannot be played"]]) {
      const page = await watch(t, browser, link(a, `${name}.mp4`));
      await page.getByText(words).waitFor();
      await inspect(page, `${name}-file`);
    }
    loop("film.mp4", 120, data);
    const page = await watch(t, browser, link(a, "film.mp4"));
    const isAhead = (video, from) => video.currentTime >= from && video.buffered.length > 0 && video.buffered.end(video.buffered.length - 1) - video.currentTime > 15;
    await videoHas(page, isAhead, 0.1);
    await page.$eval("video", (video) => (video.currentTime = 80));
    await videoHas(page, isAhead, 80.1);
  });

  await t.test("a viewer who has paused stays paused when the streamer comes back", async (t) => {
    const first = await pushFile(t, a, "talk", footage);
    const pages = [];
    for (const face of ["webrtc", "mp4", "hls"]) pages.push(await watch(t, browser, link(a, "talk", `&faces=${face}`)));
    for (const page of pages) await becomes(page, "live").then(() => page.$eval("video", (video) => video.pause()));
    // First it only loses its connection, and the next takes over. Then it ends the stream, and begins again.
    const { epoch } = await api(a, "streams/talk");
    first.kill("SIGKILL");
    const second = await pushFile(t, a, "talk", footage);
    await eventually("the takeover", async () => (await api(a, "streams/talk")).epoch !== epoch);
    const asked = pages[2].urls.length;
    await eventually("HLS to follow it", () => pages[2].urls.length > asked + 10, PATIENCE);
    for (const page of pages) assert.ok(await page.$eval("video", (video) => video.paused));
    second.kill("SIGINT");
    for (const page of pages) await becomes(page, "ended");
    await pushFile(t, a, "talk", footage);
    for (const page of pages) {
      await becomes(page, "live");
      assert.ok(await page.$eval("video", (video) => video.paused));
      await page.getByRole("button", { name: "Start", exact: true }).press("Enter");
      await advances(page, false);
    }
  });
});
