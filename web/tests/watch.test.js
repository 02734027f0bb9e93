// What the watch page tells a viewer, in each state.

import assert from "node:assert/strict";
import { createServer } from "node:net";
import { test } from "node:test";

import { FAKE_MEDIA, cluster, token } from "./cluster.js";
import { eventually, folder, freePort, openBrowser } from "./kit.js";
import { H264, clip, loop, pushFile } from "./media.js";
import { PATIENCE, PHONE, becomes, cable, faceOf, goLive, inspect, link, press, tokenWith, videoHas, watch } from "./watch-kit.js";

test("the watch page", async (t) => {
  const data = folder();
  const silentPort = await freePort();
  const silent = createServer((socket) => socket.on("error", () => {})).listen(silentPort, "127.0.0.1");
  t.after(() => silent.close());
  const rules = JSON.stringify([{ match: "slow", source: `rtmp://127.0.0.1:${silentPort}/live/slow`, on_demand: true }]);
  const [node, plain] = await cluster(t, { WEIR_GRACE: "1m", WEIR_DATA_DIR: data, WEIR_RULES: rules }, { WEIR_FFMPEG: "off", WEIR_RULES: rules });
  const browser = await openBrowser(t, FAKE_MEDIA);
  const footage = loop("footage.ts", 600);
  await pushFile(t, node, "a", footage);
  loop("film.mp4", 120, data);

  await t.test("plays without what Safari 15 lacks", async (t) => {
    const age = () => {
      for (const name of ["any", "timeout"]) delete AbortSignal[name];
      for (const name of ["findLast", "findLastIndex"]) delete Array.prototype[name];
      delete Object.hasOwn;
    };
    for (const face of ["mp4", "fragments", "hls"]) {
      const page = await watch(t, browser, link(node, "a", `&faces=${face}`), { prepare: (page) => page.addInitScript(age) });
      await becomes(page, "live");
      await page.close();
    }
  });

  await t.test("says that a stream has not started, is connecting, is live and has ended, on each face", async (t) => {
    const pages = [];
    for (const face of ["webrtc", "mp4", "fragments", "hls"]) pages.push(await watch(t, browser, link(node, "show", `&faces=${face}`)));
    for (const page of pages) await becomes(page, "not-started");
    await pages[0].getByText("Not started").waitFor();
    await inspect(pages[0], "not-started");
    const streamer = await goLive(t, browser, node, "show", { width: 160, frameRate: 15 });
    for (const page of pages) await eventually("live", () => page.states.includes("live"), PATIENCE);
    await streamer.stop();
    for (const page of pages) {
      await becomes(page, "ended");
      await page.getByText("Ended", { exact: true }).waitFor();
      const untilLive = page.states.slice(0, page.states.indexOf("live") + 1);
      assert.deepEqual(untilLive.slice(-3), ["not-started", "connecting", "live"]);
      assert.ok(!page.states.slice(untilLive.length).includes("not-started"), `${page.states}`);
    }
    await inspect(pages[0], "ended");
  });

  await t.test("says Connecting while a source is slow to start", async (t) => {
    const pages = [await watch(t, browser, link(node, "slow")), await watch(t, browser, link(node, "slow", "&faces=mp4"))];
    await eventually("the node to call the source", () => new Promise((resolve) => silent.getConnections((_, count) => resolve(count))), PATIENCE);
    await inspect(pages[0], "connecting");
    for (const page of pages) {
      await page.getByText("Connecting…").waitFor();
      assert.deepEqual(page.states, ["connecting"]);
    }
  });

  await t.test("says Reconnecting while the node is out of reach, or the streamer is silent", async (t) => {
    const way = await cable(t, node);
    const pusher = await pushFile(t, node, "shaky", footage);
    const page = await watch(t, browser, link(way, "shaky"));
    for (const [interrupt, resume] of [[way.cut, way.mend], [() => pusher.kill("SIGSTOP"), () => pusher.kill("SIGCONT")]]) {
      await becomes(page, "live");
      interrupt();
      await page.getByText("Reconnecting…").waitFor();
      if (interrupt === way.cut) await inspect(page, "reconnecting");
      resume();
    }
    await becomes(page, "live");
    assert.ok(!page.states.includes("not-started") && !page.states.includes("ended"), `${page.states}`);
  });

  await t.test("explains a missing, wrong or expired token on each face", async (t) => {
    const cases = [["", "This stream is private"], ["nonsense", "This link is not valid"], [token("stream_play", "b"), "This link is not valid"], [tokenWith({ sub: "stream_play", sid: "a", exp: 1 }), "This link has expired"]];
    const page = await watch(t, browser, `${node.http}/watch/a`);
    await becomes(page, "refused");
    await inspect(page, "refused");
    for (const [index, face] of ["webrtc", "mp4", "fragments", "hls"].entries()) {
      for (const [wrong, words] of index === 0 ? cases : [cases[index]]) {
        await page.goto(`${node.http}/watch/a?faces=${face}&tkn=${wrong}`);
        await page.getByText(words).waitFor();
        assert.match(await page.getByRole("status").first().innerText(), /ask whoever shared it/i);
        assert.doesNotMatch(await page.innerText("body"), /JWT|the token (is|has)|required/);
      }
    }
  });

  await t.test("plays with a token for one viewer, and tells a second, or one who is kicked, why it cannot", async (t) => {
    const url = `${node.http}/watch/a?tkn=${tokenWith({ sub: "single", play: ["a"], max_viewers: 1, exp: 4e9 })}`;
    const first = await watch(t, browser, url);
    await becomes(first, "live");
    const second = await watch(t, browser, `${url}&faces=mp4`);
    await second.getByText("This link is already in use").waitFor();
    const { items } = await (await node.get("/api/v1/sessions?role=viewer&stream=a")).json();
    await Promise.all(items.map(({ id }) => node.get(`/api/v1/sessions/${id}`, "DELETE")));
    await first.getByText("You were disconnected").waitFor();
    await press(second, "Try again");
    await becomes(second, "live");
  });

  await t.test("explains a link that names no stream or recording", async (t) => {
    const page = await watch(t, browser, `${node.http}/watch/100%`);
    await page.getByText("A % in a name is written as %25.").waitFor();
    await inspect(page, "broken");
    for (const [name, words] of [["", "It names no stream."], ["x".repeat(256), "longer than 255"], [`recordings/${"0".repeat(32)}-${"0".repeat(11)}`, "This recording is not there"]]) {
      await page.goto(`${node.http}/watch/${name}`);
      await page.getByText(words).waitFor();
    }
  });

  await t.test("offers sound when the browser blocks it", async (t) => {
    const strict = await openBrowser(t, ["--autoplay-policy=document-user-activation-required"]);
    const page = await watch(t, strict, link(node, "a"));
    await becomes(page, "live");
    const button = page.getByRole("button", { name: "Turn on sound" });
    await button.waitFor();
    assert.ok(await page.$eval("video", (video) => video.muted));
    await inspect(page, "muted");
    await button.click();
    await button.waitFor({ state: "hidden" });
    await videoHas(page, (video) => !video.muted && !video.paused);
  });

  await t.test("says why a track is left out", async (t) => {
    // At this rate, converting the sound takes ffmpeg.
    await pushFile(t, node, "low", loop("low.ts", 120, folder(), clip("once.ts", `${H264} -s 160x90 -ar 24000`, 8)));
    const page = await watch(t, browser, link(plain, "low", "&faces=webrtc"));
    await page.getByText(/^No sound: the stream's audio \(AAC\) cannot be played here/).waitFor();
    await inspect(page, "no-sound");
    await press(page, "Dismiss");
    await page.getByText("No sound").waitFor({ state: "hidden" });
  });

  await t.test("shows a poster until it is started, works by touch, and loads no hls.js for a plain stream", async (t) => {
    const page = await watch(t, browser, link(node, "a", "&autoplay=0"), { viewport: PHONE, hasTouch: true, isMobile: true });
    await videoHas(page, async ({ poster }) => poster && (await createImageBitmap(await (await fetch(poster)).blob())).width === 160);
    assert.deepEqual(page.states, ["idle"]);
    await inspect(page, "poster");
    await page.getByRole("button", { name: "Start" }).tap();
    await becomes(page, "live");
    const isShown = () => page.$eval(".weir-bar", (bar) => getComputedStyle(bar).opacity === "1");
    await eventually("the controls to hide", async () => !(await isShown()), PATIENCE);
    await eventually("a tap to show the controls", async () => (await page.touchscreen.tap(100, 100), eventually("them", isShown, 2000).catch(() => false)), PATIENCE);
    assert.ok(!(await page.$eval("video", (video) => video.paused)));
    await page.keyboard.press("i");
    await page.getByText(/^Delay\s*\d\.\d+ s$/).waitFor();
    await page.getByText(/^Bitrate\s*[1-9][\d.]* [kM]bit\/s$/).waitFor();
    assert.ok(!page.urls.some((url) => url.includes("vendor/hls.js")));
    assert.notEqual(await faceOf(page), "hls");
  });

  await t.test("goes on where it was when the connection drops during a file, playing or paused", async (t) => {
    const way = await cable(t, node);
    const page = await watch(t, browser, link(way, "film"));
    await becomes(page, "playing");
    await page.getByLabel("Position").fill("70");
    await videoHas(page, (video) => video.currentTime > 70.5);
    for (const isPaused of [false, true]) {
      if (isPaused) await page.keyboard.press("k");
      const [source, time] = await page.$eval("video", (video) => [video.src, video.currentTime]);
      way.cut();
      await becomes(page, "reconnecting");
      way.mend();
      await videoHas(page, (video, source) => video.src !== source && video.readyState > 2 && !video.seeking, source);
      await becomes(page, "playing");
      const [now, paused] = await page.$eval("video", (video) => [video.currentTime, video.paused]);
      assert.ok(now >= time - 0.5 && (!isPaused || now < time + 1), `from ${time} to ${now}`);
      assert.equal(paused, isPaused);
    }
    await inspect(page, "file");
    await page.keyboard.press("End");
    await page.keyboard.press("ArrowLeft");
    await page.getByText(/^1:(49|50) \/ (1:59|2:00)$/).waitFor();
  });
});
