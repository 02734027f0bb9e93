import assert from "node:assert/strict";
import { test } from "node:test";

import { cluster } from "./cluster.js";
import { TINY, pushLoop } from "./console-kit.js";
import { WEIR, eventually, start } from "./kit.js";
import { advances } from "./media.js";
import { capture, openConsole, row } from "./screens.js";

const NAME = '<img src=x onerror="alert(1)">/é #?';
const nodes = (t, extra = {}) => cluster(t, ...["one", "two"].map((id) => ({ WEIR_NODE_ID: id, WEIR_DRAIN_DELAY: "1h", ...extra })));

test("it signs in by keyboard, and has empty, error and disconnected states", async (t) => {
  const [node] = await cluster(t, { WEIR_ADMIN_TOKEN: "right" });
  const page = await openConsole(t, node.admin);
  for (const token of ["wrong", "right"]) {
    await page.getByLabel("Admin token").waitFor();
    await page.keyboard.type(`${token}\n`);
    if (token === "wrong") await page.getByText("That token was not accepted.").waitFor().then(() => capture(page, "sign-in"));
  }
  for (const text of ["Nothing is live.", "built in"]) await page.getByText(text).waitFor();
  await page.reload();
  await page.getByText("Connected", { exact: true }).waitFor();
  await page.route("**/api/v1/nodes?*", (route) => route.fulfill({ status: 503, json: { detail: "the directory is away" } }));
  await page.getByRole("alert").getByText("The directory is away.").waitFor();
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
  await pushLoop(t, a, NAME, TINY);
  await page.getByRole("link", { name: NAME }).press("Enter");
  await page.getByRole("heading", { name: NAME }).waitFor();
  for (const face of ["WebRTC", "Fragments", "MP4"]) {
    await page.getByRole("button", { name: face }).click();
    await page.getByText(`Playing over ${face}`).waitFor();
    await advances(page, false);
  }
  await page.getByText("H264 160×90, AAC 48 kHz mono").waitFor();
  await page.locator(".tree li", { hasText: "one source · 0 viewers" }).locator("li", { hasText: "two relay · 1 viewer" }).waitFor();
  await capture(page, "stream");
  assert.equal(await page.locator('main img[src="x"]').count(), 0);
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
