import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";

import { cluster, filter, openPage, token } from "./cluster.js";
import { TINY, pushLoop } from "./console-kit.js";
import { eventually, folder, freePort } from "./kit.js";
import { H264, VP9, WITH_B_FRAMES, advances, clip, loop, push, pushFile } from "./media.js";

/** Plays or publishes with the module that `from` serves, on a page of another origin. */
const run = (page, from, action, options) =>
  page.evaluate(
    async ([module, action, options]) => {
      const target = action === "play" ? (document.querySelector("video") ?? document.body.appendChild(document.createElement("video"))) : await navigator.mediaDevices.getUserMedia({ video: { width: 320 }, audio: true });
      window[action]?.stop();
      const states = [];
      window[action] = { states, ...(await import(module))[action](target, { ...options, onStatus: (status) => states.push(status) }) };
    },
    [`${from.http}/weir.js`, action, { stream: "a", token: token(`stream_${action}`, "a"), ...options }],
  );

const reaches = async (page, action, state) => (await page.waitForFunction(([action, state]) => window[action].states.at(-1)?.state === state && window[action].states.at(-1), [action, state])).jsonValue();

test("H.264 and AAC that were pushed as fragments play on each face", async (t) => {
  const [[a, b], { page }] = [await cluster(t, {}, {}), await openPage(t)];
  await push(t, a, "a", H264);
  for (const face of ["webrtc", "mp4", "fragments"]) {
    await run(page, b, "play", { faces: [face] });
    assert.deepEqual(await reaches(page, "play", "live"), { state: "live", face, detail: "" });
    await advances(page);
  }
});

test("a face that leaves a track out gives way, unless it is the only one", async (t) => {
  const [[node], { page }] = [await cluster(t, { WEIR_ENCODER_REALTIME: "false" }), await openPage(t)];
  await push(t, node, "a", WITH_B_FRAMES);
  for (const [faces, face] of [[undefined, "mp4"], [["webrtc", "webm", "fragments"], "fragments"]]) {
    await run(page, node, "play", { faces });
    assert.equal((await reaches(page, "play", "live")).face, face);
    await advances(page);
  }
  await run(page, node, "play", { faces: ["webrtc"] });
  assert.match((await reaches(page, "play", "live")).detail, /B-frames/);
});

test("where UDP is blocked it plays over a websocket, and a wrong token fails for good", async (t) => {
  const [[node], { page }] = [await cluster(t, {}), await openPage(t)];
  filter(t, [`udp dport ${node.port} drop`]);
  await push(t, node, "a", H264);
  await run(page, node, "play", {});
  assert.equal((await reaches(page, "play", "live")).face, "mp4");
  for (const face of ["webrtc", "mp4", "fragments"]) {
    await run(page, node, "play", { faces: [face], token: token("stream_play", "b") });
    assert.match((await reaches(page, "play", "failed")).detail, /another stream/);
  }
});

test("a live stream that does not start over WebRTC plays over the next face, and is never said to wait", async (t) => {
  const [[node], { page }] = [await cluster(t, {}), await openPage(t)];
  await pushFile(t, node, "a", loop("a.ts", 120));
  await page.routeWebSocket(node.ws, (socket) => socket.onMessage(() => socket.send("STANDBY\nRequest-ID: 1")));
  await page.reload();
  await run(page, node, "play", {});
  assert.equal((await reaches(page, "play", "live")).face, "mp4");
  assert.deepEqual(await page.evaluate(() => [...new Set(window.play.states.map(({ state }) => state))]), ["connecting", "live"]);
});

for (const face of ["webrtc", "mp4", "fragments"]) {
  test(`a ${face} viewer waits for its publisher, and both get over the loss of their node`, async (t) => {
    const [[a, b], { page }] = [await cluster(t, {}, {}), await openPage(t)];
    const url = [a.http, b.http];
    await run(page, b, "play", { url, faces: [face] });
    await reaches(page, "play", "waiting");
    await run(page, b, "publish", { url });
    await Promise.all(["play", "publish"].map((action) => reaches(page, action, "live")));
    a.process.kill("SIGKILL");
    await eventually("both to move", async () => (await b.metric("publishers")) === 1 && (await b.metric("viewers")) === 1);
    await reaches(page, "play", "live");
    await advances(page);
    await page.evaluate(() => window.publish.stop());
    await reaches(page, "play", "waiting");
    await page.evaluate(() => window.play.stop());
    await eventually("it to leave", async () => (await b.metric("viewers")) === 0);
  });
}

test("the watch page plays a stream or a file in a frame, and says why it cannot", async (t) => {
  const [data, name] = [folder(), "room/<b>é</b> ?#"];
  const [[node], { page }] = [await cluster(t, { WEIR_DATA_DIR: data }), await openPage(t)];
  await push(t, node, name, H264);
  clip("film.mp4", WITH_B_FRAMES, 30, data);
  for (const [stream, query] of [[name, "&faces=mp4"], [name, ""], ["film", ""]]) {
    await page.setContent(`<iframe allow="autoplay" src="${node.http}/watch/${encodeURIComponent(stream)}?tkn=${token("stream_play", stream)}${query}"></iframe>`);
    const frame = page.mainFrame().childFrames()[0];
    await advances(frame);
    assert.equal(await frame.title(), stream);
  }
  await page.goto(`${node.http}/watch/film`);
  await page.getByText("This stream is private").waitFor();
});

test("a file that was held during a long pause plays on to its end", async (t) => {
  const data = folder();
  const [[node], { page }] = [await cluster(t, { WEIR_DATA_DIR: data }), await openPage(t)];
  clip("a.mp4", H264, 28, data);
  let holds = 0;
  page.on("websocket", (socket) => socket.on("framesent", ({ payload }) => (holds += payload.includes("hold"))));
  await run(page, node, "play", { faces: ["mp4"] });
  await reaches(page, "play", "live");
  await page.$eval("video", (video) => video.pause());
  await eventually("it to be held", () => holds > 0, 60_000);
  // So slowly that it is still far ahead at the next reports.
  await page.$eval("video", (video) => Object.assign(video, { playbackRate: 0.25 }).play());
  await page.waitForFunction((from) => document.querySelector("video").currentTime > from + 0.5, await page.$eval("video", (video) => video.currentTime));
  await page.$eval("video", (video) => (video.playbackRate = 16));
  await page.waitForFunction(() => document.querySelector("video").ended);
});

for (const [face, codecs] of [["mp4", WITH_B_FRAMES], ["webm", VP9]]) {
  test(`a file shows its length, and plays as .${face} from wherever the player seeks, also after its end`, async (t) => {
    const data = folder();
    const [[node], { page }] = [await cluster(t, { WEIR_DATA_DIR: data }), await openPage(t)];
    clip("a.mkv", codecs, 120, data);
    await run(page, node, "play", { faces: [face] });
    await reaches(page, "play", "live");
    assert.equal(Math.round(await page.$eval("video", (video) => video.duration)), 120);
    const seek = (time) => page.$eval("video", (video, time) => Object.assign(video, { currentTime: time }).play(), time);
    for (const time of [90.5, 30, 118, 0]) {
      await seek(time);
      await page.waitForFunction((time, video = document.querySelector("video")) => video.currentTime > time + 1 && video.currentTime < time + 20, time);
      if (time === 118) await page.waitForFunction(() => document.querySelector("video").ended);
    }
  });
}

test("a page that was written for version 0.1.0 gets the states and errors that it knows", async (t) => {
  const [[node], { page }] = [await cluster(t, {}), await openPage(t)];
  const urls = [];
  page.on("request", (request) => urls.push(request.url()));
  await page.evaluate(async ([module, url, tokens]) => {
    const { play, publish } = await import(module);
    const video = document.body.appendChild(document.createElement("video"));
    const record = (log) => ({ state, face = "", detail = "" }) => log.at(-1) !== (state = `${state} ${face}${detail}`.trim()) && log.push(state);
    const logs = (window.logs = { viewer: [], publisher: [], refused: [] });
    // A number for a name, websocket URLs, a token's function, and a field of the page's own.
    const shared = { stream: 7, url: [url], title: "Room 7" };
    window.viewer = play(video, { ...shared, token: async () => tokens.play, onStatus: record(logs.viewer) });
    play(document.createElement("video"), { ...shared, onStatus: record(logs.refused) });
    window.begin = async () => (window.publisher = publish(await navigator.mediaDevices.getUserMedia({ video: { width: 320 }, audio: true }), { ...shared, token: tokens.publish, onStatus: record(logs.publisher) }));
  }, [`${node.http}/weir.js`, node.http.replace("http", "ws"), { play: token("stream_play", "7"), publish: token("stream_publish", "7") }]);
  const viewerIs = (state) => page.waitForFunction((state) => window.logs.viewer.at(-1)?.startsWith(state), state);
  await viewerIs("waiting");
  await page.evaluate(() => window.begin());
  await viewerIs("live");
  await page.evaluate(() => window.publisher.stop());
  await viewerIs("waiting");
  const { viewer, publisher, refused } = await page.evaluate(() => (window.viewer.stop(), window.logs));
  assert.deepEqual([...new Set(viewer.map((entry) => entry.split(" ")[0]))].filter((state) => state !== "reconnecting"), ["connecting", "waiting", "live", "stopped"]);
  assert.deepEqual([publisher[0], ...publisher.slice(-2)], ["connecting", "live webrtc", "stopped"]);
  assert.deepEqual(refused, ["connecting", "failed a token is required"]);
  assert.equal(await page.evaluate(() => document.body.innerHTML.replace(/ (src|disableremoteplayback)="[^"]*"/g, "")), "<video></video>");
  assert.deepEqual(urls.filter((url) => /vendor|player|m3u8|jpg/.test(url)), []);
});

test("a wrong option is an error that names it", async (t) => {
  const [{ play, publish }, { createPlayer }] = [await import("../client/weir.js"), await import("../client/weir/player.js")];
  const video = { play() {} };
  for (const [options, message] of [
    [undefined, /play\(\) needs options/],
    [{ steam: "a" }, /"stream" is required, and play\(\) has no option "steam"/],
    [{ stream: "" }, /option "stream"/],
    [{ stream: "a", recording: "b" }, /not both/],
    [{ stream: "a", faces: "mp4" }, /option "faces" of play\(\) must be a list .*, not "mp4"/],
    [{ stream: "a", faces: ["rtmp"] }, /option "faces" .* not \["rtmp"\]/],
    [{ stream: "a", faces: [] }, /option "faces"/],
    [{ stream: "a", url: [] }, /option "url"/],
    [{ stream: "a", url: "localhost:8080" }, /option "url"/],
    [{ stream: "a", token: Promise.resolve("") }, /option "token" .* not an object \(Promise\)/],
    [{ stream: "a", onStatus: "log" }, /option "onStatus"/],
  ]) {
    assert.throws(() => play(video, options), { name: "TypeError", message });
  }
  assert.throws(() => play(null, { stream: "a" }), /first argument of play\(\) must be a video element, not null/);
  assert.throws(() => publish(video, { stream: "a" }), /must be a MediaStream/);
  assert.throws(() => createPlayer({ append() {} }, { stream: "a", muted: "yes" }), /option "muted" of createPlayer/);
  const warn = t.mock.method(console, "warn", () => {});
  const { PLAY_OPTIONS, checkOptions } = await import("../client/weir/options.js");
  checkOptions("play", { stream: "a", face: "mp4" }, PLAY_OPTIONS);
  assert.match(warn.mock.calls[0].arguments[0], /has no option "face"; it takes .*faces/);
});

test("the client packs for npm with its types", () => {
  const [{ files }] = JSON.parse(execFileSync("npm", ["pack", "--dry-run", "--json", "--silent"], { cwd: new URL("../client", import.meta.url) }));
  for (const path of ["weir.js", "weir/webrtc.js", "weir/player.css", "types/weir.d.ts", "types/weir/player.d.ts"]) assert.ok(files.some((file) => file.path === path), path);
});

test("a player asks the route for its node, and asks again when that goes", async (t) => {
  const ports = [await freePort(), await freePort()];
  const reachable = (port) => ({ WEIR_LISTEN: `127.0.0.1:${port}`, WEIR_NODE_PUBLIC_URL: `http://127.0.0.1:${port}` });
  const [[source, ...edges], { page }] = [await cluster(t, { WEIR_SITE_NAME: "eu", WEIR_SITE_SECRET: "links" }, ...ports.map(reachable)), await openPage(t)];
  await pushLoop(t, source, "a", TINY);
  await run(page, source, "play", { url: `${source.http}/route/`, faces: ["mp4"] });
  await reaches(page, "play", "live");
  const viewers = await Promise.all(edges.map((edge) => edge.metric("viewers")));
  assert.deepEqual(viewers.toSorted(), [0, 1]);
  edges[viewers.indexOf(1)].process.kill("SIGKILL");
  await eventually("the other node to get the viewer", async () => (await edges[viewers.indexOf(0)].metric("viewers")) === 1);
  await reaches(page, "play", "live");
  await advances(page);

  await page.goto(source.admin);
  await page.getByRole("heading", { name: /eu Up \d nodes?, serves this page/ }).waitFor();
});
