import assert from "node:assert/strict";
import { test } from "node:test";

import { cluster, openPage } from "./cluster.js";
import { WEIR, eventually, freePort, start } from "./kit.js";
import { H264, advances, push } from "./media.js";
import { capture, openConsole } from "./screens.js";

const NAME = '<img src=x onerror="alert(1)">/é #?';
const nodes = (t, extra = {}) => cluster(t, ...["one", "two"].map((id) => ({ WEIR_NODE_ID: id, WEIR_DRAIN_DELAY: "1h", ...extra })));
const row = (page, text) => page.getByRole("row").filter({ hasText: text });

test("it signs in by keyboard, and has empty, error and disconnected states", async (t) => {
  const [node] = await cluster(t, { WEIR_ADMIN_TOKEN: "right", WEIR_ENCODER_CAPACITY: "off" });
  const page = await openConsole(t, node.admin);
  for (const token of ["wrong", "right"]) {
    await page.getByLabel("Admin token").waitFor();
    await page.keyboard.type(`${token}\n`);
    if (token === "wrong") await page.getByText("That token was not accepted.").waitFor().then(() => capture(page, "sign-in"));
  }
  for (const text of ["Nothing is live.", "No encoder is connected."]) await page.getByText(text).waitFor();
  await page.reload();
  await page.getByText("Connected", { exact: true }).waitFor();
  await page.route("**/api/v1/nodes?*", (route) => route.fulfill({ status: 503, json: { detail: "the directory is away" } }));
  await page.getByRole("alert").getByText("the directory is away").waitFor();
  await page.unrouteAll();
  node.process.kill("SIGSTOP");
  await page.getByText("Disconnected").waitFor();
  await capture(page, "disconnected");
  node.process.kill("SIGCONT");
  await page.getByText("Connected", { exact: true }).waitFor();
  await page.getByRole("button", { name: "Sign out" }).click();
  await page.reload();
  await page.getByLabel("Admin token").waitFor();
});

test("a stream's page plays each face and draws the tree, and ending, kicking and draining ask first", async (t) => {
  const [a, b] = await nodes(t);
  const page = await openConsole(t, b.admin);
  await page.getByText("Nothing is live.").waitFor();
  await push(t, a, NAME, H264);
  await page.getByRole("link", { name: NAME }).press("Enter");
  await page.getByRole("heading", { name: NAME }).waitFor();
  for (const face of ["WebRTC", "Fragments", "MP4"]) {
    await page.getByRole("button", { name: face }).click();
    await page.getByText(`Playing over ${face}`).waitFor();
    await advances(page, false);
  }
  await page.getByText("H264 320×180, AAC 48 kHz ×1").waitFor();
  await page.getByRole("img", { name: "one: 0 watching; two from one: 1 watching" }).waitFor();
  await capture(page, "stream");
  assert.equal(await page.locator("main img").count(), 0);
  // Until its next refresh, the list may still have the session of the face before.
  await eventually("the list to have this session alone", async () => {
    const { items } = await (await b.get("/api/v1/sessions?role=viewer")).json();
    const listed = await page.getByRole("button", { name: "Kick the viewer" }).evaluateAll((buttons) => buttons.map((button) => button.dataset.key));
    return items.length === 1 && `${listed}` === items[0].id;
  });

  const ask = async (button, verb, isConfirmed) => {
    await button.focus();
    await page.keyboard.press("Enter");
    await page.getByRole("dialog").waitFor();
    await (isConfirmed ? page.getByRole("dialog").getByRole("button", { name: verb }).click() : page.keyboard.press("Escape"));
    await page.getByRole("dialog").waitFor({ state: "detached" });
  };
  for (const isConfirmed of [false, true]) {
    assert.equal(await b.metric("viewers"), 1);
    await ask(page.getByRole("button", { name: "Kick the viewer" }), "Kick", isConfirmed);
  }
  await page.getByText("Cannot play: an operator closed this session").waitFor();
  for (const isConfirmed of [false, true]) {
    assert.equal(await a.metric("publishers"), 1);
    await ask(page.getByRole("button", { name: "End this stream" }), "End", isConfirmed);
  }
  await page.getByText("Nobody is publishing this stream.").waitFor();
  await page.getByRole("link", { name: "Cluster" }).click();
  for (const isConfirmed of [false, true]) {
    assert.equal(await a.metric("draining"), 0);
    await ask(page.getByRole("button", { name: "Drain one" }), "Drain", isConfirmed);
  }
  await row(page, "one").getByText("Draining").waitFor();
});

test("ten thousand streams can be paged and searched, and focus outlasts a refresh", async (t) => {
  const [node] = await cluster(t, { JWT_SECRET: "" });
  await start(t, WEIR, ["bench", "--url", node.ws.replace(/ws$/, ""), "--streams", "10000", "--viewers", "1", "--size", "100", "--interval", "30s", "--fragments", "10"], "");
  await eventually("the streams", async () => (await node.metric("publishers")) === 10_000, 90_000);
  const page = await openConsole(t, node.admin);
  const links = page.locator('td a[href^="#/streams/"]');
  await page.getByText("Page 1").waitFor();
  const first = await links.allTextContents();
  await page.getByRole("button", { name: "Next" }).click();
  await page.getByText("Page 2").waitFor();
  assert.ok(first.length === 25 && (await links.allTextContents()).every((name) => name > first.at(-1)));
  await page.getByLabel("Search streams").fill("9999");
  await eventually("one match", async () => (await links.count()) === 1);
  await links.focus();
  for (let count = 0; count < 2; count++) await page.waitForResponse(/streams\?/);
  assert.match(await page.evaluate(() => document.activeElement.textContent), /9999$/);
  await page.getByLabel("Search streams").fill("none such");
  await page.getByText("No stream's name contains that.").waitFor();
});

test("going live: the camera, the screen, and snippets that work as they are copied", async (t) => {
  const [a] = await nodes(t, { WEIR_RTMP_LISTEN: "127.0.0.1:0" });
  const page = await openConsole(t, `${a.admin}/#/live`);
  await page.getByLabel("Stream name").fill("show");
  for (const source of ["camera", "screen"]) {
    await page.getByRole("button", { name: `Publish ${source}` }).click();
    await page.getByText("You are live on").waitFor();
    await eventually("media", async () => (await (await a.get("/api/v1/streams/show")).json()).shape === "rtp");
    if (source === "camera") await capture(page, "live");
    await page.getByRole("button", { name: "Stop" }).click();
    await eventually("the end", async () => (await a.get("/api/v1/streams/show")).status === 404);
  }
  const copy = async (label) => {
    await page.getByRole("button", { name: `Copy ${label}` }).click();
    await page.getByRole("button", { name: `Copy ${label}` }).getByText("Copied").waitFor();
    return page.evaluate(() => navigator.clipboard.readText());
  };
  const command = await copy("ffmpeg command");
  assert.ok(command.endsWith(` ${await copy("OBS server")}/${await copy("OBS stream key")}`));
  assert.ok((await copy("Link")).endsWith(await copy("Play token")));
  await start(t, "sh", ["-c", `exec ${command}`], "Output #0");
  const [embed, { page: other }] = [await copy("Embed snippet"), await openPage(t)];
  await other.setContent(embed);
  await advances(other.mainFrame().childFrames()[0]);
  await page.getByRole("link", { name: "Cluster" }).click();
  await row(page, "built in").getByRole("link", { name: "show", exact: true }).waitFor();
  await capture(page, "cluster");
});

test("the demo lands on the console, and its picture carries on when the source's node is killed", async (t) => {
  const origin = `http://127.0.0.1:${await freePort()}`;
  const demo = await start(t, WEIR, ["demo", "--port", new URL(origin).port], "Ctrl-C", { PATH: "" });
  assert.ok(demo.output.includes(`Open the console:  ${origin}/`));
  const page = await openConsole(t, origin);
  const carriers = async () => (await (await fetch(`${origin}/api/v1/streams/demo`)).json()).nodes?.at(-1);
  await page.getByText("Playing over MP4").waitFor();
  await advances(page, false);
  assert.deepEqual(await carriers(), { id: "node-3", viewers: 1, relays: 0, path: ["node-1", "node-3"] });
  const source = await page.$eval("video", (video) => video.src);
  await page.getByRole("button", { name: "Kill node-1" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Kill" }).click();
  await row(page, "node-1").getByText("No answer").waitFor();
  await eventually("a new source", async () => (await carriers())?.path[0] === "node-2");
  await advances(page, false);
  assert.equal(await page.$eval("video", (video) => video.src), source, "the player had to reconnect");
  await row(page, "node-1").getByText("Ready").waitFor();
  await capture(page, "demo");
  assert.doesNotMatch(demo.output, /panicked/);
});
