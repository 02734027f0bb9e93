// The console never shows a part as the whole, nor a failure as success.

import assert from "node:assert/strict";
import { test } from "node:test";

import { cluster, token } from "./cluster.js";
import { TINY, api, hlsViewer, outsideEncoder, pushLoop, silentStreams, streamer } from "./console-kit.js";
import { eventually, freePort } from "./kit.js";
import { advances, clip, hasMedia } from "./media.js";
import { capture, cardOf, confirm, figure, openConsole, row, visit } from "./screens.js";

const [ONE, TWO] = ["one", "two"].map((name) => `weir-${name}-7d9f8c6b54.media-edge.eu-central-1.svc.cluster.local`);
const UNITS = { bit: 1, kbit: 1e3, Mbit: 1e6 };
const bitsOf = (text) => parseFloat(text) * UNITS[text.match(/\w?bit/)?.[0]];

test("the console tells the truth", async (t) => {
  const rtmp = await freePort();
  const [a, b] = await cluster(t, { WEIR_NODE_ID: ONE }, { WEIR_NODE_ID: TWO, WEIR_RTMP_LISTEN: `127.0.0.1:${rtmp}`, WEIR_CHANNEL_RESOLUTIONS: "ORIGINAL,128x72-25" });
  const page = await openConsole(t, b.admin);
  const go = (path) => visit(page, path);
  await pushLoop(t, a, "cam-1", TINY);

  await t.test("a search finds a name in either case", async () => {
    await go("streams");
    await page.getByLabel("Search streams").fill("none such");
    await page.getByText("No stream's name contains that.").waitFor();
    await page.getByLabel("Search streams").fill("CAM");
    await page.getByRole("link", { name: "cam-1" }).waitFor();
    await page.reload();
    assert.equal(await page.getByLabel("Search streams").inputValue(), "CAM");
  });

  await t.test("In and Out are publishers' and viewers' traffic, with relays apart", async (t) => {
    const viewer = new AbortController();
    t.after(() => viewer.abort());
    const { body } = await fetch(`${b.http}/cam-1.mp4?tkn=${token("stream_play", "cam-1")}`, { signal: viewer.signal });
    body.pipeTo(new WritableStream()).catch(() => {});
    await go("");
    const cells = async (node) => (await row(cardOf(page, "Nodes"), node).getByRole("cell").allTextContents()).slice(3, 6);
    await eventually("each node's share", async () => {
      const [[sourceIn, sourceOut, sourceRelays], [edgeIn, edgeOut, edgeRelays]] = [await cells(ONE), await cells(TWO)];
      const isSource = bitsOf(sourceIn ?? "") > 0 && sourceOut === "0 bit/s" && /^0 bit\/s in [1-9]/.test(sourceRelays);
      const isEdge = edgeIn === "0 bit/s" && bitsOf(edgeOut) > 0 && /^[1-9].* in 0 bit\/s out/.test(edgeRelays);
      return isSource && isEdge && (await figure(page, "In")) === sourceIn && (await figure(page, "Out")) === edgeOut && sourceRelays.endsWith(`${await figure(page, "Relayed")} out`);
    });
  });

  await t.test("each HLS viewer counts once, whichever nodes serve it", async (t) => {
    for (let count = 0; count < 3; count++) await hlsViewer(t, [a, b], "cam-1");
    await eventually("three viewers", async () => (await figure(page, "Viewers")) === "3" && (await row(cardOf(page, "Streams"), "cam-1").getByRole("cell").last().textContent()) === "3");
    await go("sessions?face=hls");
    await eventually("three sessions", async () => (await row(page, "cam-1").count()) === 3);
  });

  await t.test("the relay tree has long names whole, on a phone too", async () => {
    await go("streams/cam-1");
    const relay = page.locator(".tree li", { hasText: ONE }).locator("li strong", { hasText: TWO });
    await relay.waitFor();
    await capture(page, "long-names");
    await page.setViewportSize({ width: 375, height: 720 });
    assert.equal(await page.locator(".tree").evaluate((tree) => tree.scrollWidth - tree.clientWidth), 0);
    await page.setViewportSize({ width: 1280, height: 800 });
  });

  await t.test("a stream's page follows it from nothing, through another publisher, to its end", async (t) => {
    const details = cardOf(page, "Details").locator(".facts");
    await go("streams/moving");
    await page.locator(".badge").getByText("Not live", { exact: true }).waitFor();
    await pushLoop(t, a, "moving", TINY);
    await details.getByText(ONE).waitFor();
    await page.getByText("H264 160×90, AAC 48 kHz mono").waitFor();
    await pushLoop(t, b, "moving", `${TINY} -s 128x72 -ac 2`);
    await b.get("/api/v1/rules/late", "PUT", { match: "moving", record: false });
    await details.getByText(TWO).waitFor();
    await details.getByRole("link", { name: "late" }).waitFor();
    await page.getByText("H264 128×72, AAC 48 kHz stereo").waitFor();
    await confirm(page, "End this stream");
    await page.locator(".badge").getByText("Not live", { exact: true }).waitFor();
    await page.getByText("There is nothing to measure.").waitFor();
  });

  await t.test("a last page whose streams end gives way to the one before", async () => {
    const names = Array.from({ length: 27 }, (_, index) => `page-${10 + index}`);
    await silentStreams(page, a, names);
    await eventually("the streams", async () => (await api(b, "streams?search=page-")).items.length === 27);
    await go("streams?search=page-");
    await page.getByRole("button", { name: "Next" }).click();
    await page.getByRole("link", { name: "page-36" }).waitFor();
    for (const name of names.slice(25)) assert.equal((await b.get(`/api/v1/streams/${name}`, "DELETE")).status, 204);
    await page.getByRole("link", { name: "page-10" }).waitFor();
    assert.equal(await row(page, "page-").count(), 25);
    await page.reload();
  });

  await t.test("a channel's encoder is marked as such, is no viewer, and cannot be kicked", async (t) => {
    await streamer(t, rtmp, "show", clip("show.flv", TINY, 6));
    await hasMedia(b, "show");
    await outsideEncoder(t, rtmp, "show");
    await go("channels");
    await row(cardOf(page, "Live channels"), "128×72").getByRole("link", { name: "show" }).click();
    await row(cardOf(page, "Renditions"), "128×72, 25 fps").getByText("Live").waitFor();
    await row(cardOf(page, "Renditions"), "All sizes").getByText("H264 160×90, H264 128×72").waitFor();
    await row(cardOf(page, "Jobs"), "Channel encoding").filter({ hasText: "cluster.local" }).getByText("Running").waitFor();
    const sessions = cardOf(page, "Sessions");
    await row(sessions, "Encoder").waitFor();
    assert.equal(await row(sessions, "Encoder").getByRole("button").count(), 0);
    await row(sessions, "Publisher").getByRole("button", { name: "Kick" }).waitFor();
    await capture(page, "channel");
    await go("streams?search=show");
    await eventually("no viewer", async () => (await row(page, "show").getByRole("cell").last().textContent()) === "0");
    await page.getByLabel("Renditions").selectOption("Shown");
    await page.getByRole("link", { name: "hls/show/ladder" }).waitFor();
  });

  await t.test("ending a stream fails while its source's node is frozen", async (t) => {
    await go("streams/cam-1");
    await page.getByRole("button", { name: "MP4" }).click();
    await page.getByText("Playing over MP4").waitFor();
    a.process.kill("SIGSTOP");
    t.after(() => a.process.kill("SIGCONT"));
    const response = await b.get("/api/v1/streams/cam-1", "DELETE");
    a.process.kill("SIGCONT");
    assert.deepEqual([response.status, (await response.json()).detail], [503, `the stream's source is on the node ${ONE}, which did not answer`]);
    assert.equal((await api(a, "streams/cam-1")).state, "live");
  });

  await t.test("without Redis, the outage is named, lists say that they are partial, and ending a stream fails", async () => {
    await eventually("a relay", async () => (await api(b, "streams/cam-1")).nodes?.length === 2);
    b.redis.process.kill("SIGKILL");
    await page.getByRole("alert").getByText(`Redis does not answer, so ${TWO} may not know all other nodes.`).waitFor();
    const dialog = await confirm(page, "End this stream");
    await dialog.getByText("Redis does not answer, so only the stream's own node can end it.").waitFor();
    await capture(page, "refused");
    await advances(page, false);
    await page.keyboard.press("Escape");

    for (const [path, lists] of Object.entries({ streams: 1, channels: 2, sessions: 1, recordings: 1, sources: 3, rules: 1, bans: 1, "": 3 })) {
      await go(path);
      await eventually(`the lists of #/${path} to be partial`, async () => (await page.getByText("Partial:").count()) === lists && (await page.getByText("Loading…").count()) === 0);
    }
    await row(page, ONE).getByText("Ready").waitFor();
    assert.equal(await figure(page, "Nodes"), "≥ 2");
    assert.match(await figure(page, "Viewers"), /^≥ \d/);
    await capture(page, "no-redis");
    await go("streams/elsewhere");
    await page.getByText("No node that answered has this stream.").waitFor();
    await cardOf(page, "Renditions").getByText("The nodes that answered have none.").waitFor();
    await cardOf(page, "Health").getByText(/does not answer/).waitFor();

    await b.redis.restart();
    await page.getByText("Connected", { exact: true }).waitFor();
    await page.locator(".badge").getByText("Not live", { exact: true }).waitFor();
  });

  await t.test("every failed call is a sentence, and what is out of date says so", async () => {
    const failures = [
      [(route) => route.abort(), "The node does not answer."],
      [(route) => route.fulfill({ status: 502, body: "<h1>Bad Gateway</h1>" }), "The node, or a proxy in front of it, answered with status 502."],
      [(route) => route.fulfill({ body: "<h1>Sign in to the proxy</h1>" }), "The answer cannot be read. A proxy may have sent its own page."],
      [(route) => route.fulfill({ status: 503, json: { detail: 'the rule was not found, but ["a", "b"] did not answer' } }), "The rule was not found, but a and b did not answer."],
    ];
    await go("rules");
    await page.getByRole("button", { name: "Delete the rule late" }).click();
    const dialog = page.getByRole("dialog");
    for (const [fail, sentence] of failures) {
      await page.route("**/api/v1/rules**", fail);
      await dialog.getByRole("button", { name: "Delete" }).click();
      await dialog.getByText(sentence.replace("does not answer.", "did not answer, so it is not known whether this was done."), { exact: true }).waitFor();
      await page.locator("main").getByText(`${sentence} What is shown is from`).waitFor();
    }
    await page.unrouteAll();
    await b.get("/api/v1/rules/late", "DELETE");
    await dialog.getByRole("button", { name: "Delete" }).click();
    await dialog.getByText("That rule does not exist, or no longer does.").waitFor();
  });
});
