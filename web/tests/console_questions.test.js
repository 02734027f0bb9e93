// The console asks before it destroys anything, and runs schedules, ad breaks, protection and keys.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { cluster, token } from "./cluster.js";
import { TINY, api, pushLoop, streamer } from "./console-kit.js";
import { WEIR, eventually, folder, freePort } from "./kit.js";
import { clip } from "./media.js";
import { capture, cardOf, confirm, openConsole, row, visit } from "./screens.js";

/** A database in MaxMind's format, whose one node leads every address to this country. */
function everyoneIn(country) {
  const text = (string) => String.fromCharCode(0x40 | string.length) + string;
  const map = (fields) => String.fromCharCode(0xe0 | Object.keys(fields).length) + Object.entries(fields).map(([name, value]) => text(name) + value).join("");
  const numbers = { binary_format_major_version: "\xa1\x02", binary_format_minor_version: "\xa0", build_epoch: "\x01\x02\x01", ip_version: "\xa1\x04", node_count: "\xc1\x01", record_size: "\xa1\x18" };
  const about = map({ ...numbers, database_type: text("Country"), description: map({}), languages: "\x00\x04" });
  const file = join(folder(), "countries.mmdb");
  writeFileSync(file, `${"\0\0\x11".repeat(2)}${"\0".repeat(16)}${map({ country: map({ iso_code: text(country) }) })}\xab\xcd\xefMaxMind.com${about}`, "latin1");
  return file;
}

/** The pages of two streams, which measure while other tests run. Each notes in `verdicts` what its card of health has said. */
async function watchUnwellStreams(t) {
  const rtmp = await freePort();
  const [node] = await cluster(t, { WEIR_RTMP_LISTEN: `127.0.0.1:${rtmp}`, WEIR_FFMPEG: "off" });
  // x264's own keyframes: one at each of three cuts, and then none for the 10 s that it allows by default.
  const cuts = "-an -s 160x90 -vf negate=enable=between(t\\,2\\,4)+gt(t\\,6) -c:v libx264 -preset veryfast -bf 0";
  await streamer(t, rtmp, "cuts", clip("cuts.flv", cuts, 18));
  await streamer(t, rtmp, "slow", clip("slow.flv", TINY, 6), 0.7);
  const noteVerdicts = () => {
    window.verdicts = new Set();
    setInterval(() => document.body.innerText.match(/Still measuring|Nothing in the encoder|Media arrives|Keyframes are/g)?.forEach((verdict) => window.verdicts.add(verdict)), 500);
  };
  const first = await openConsole(t, `${node.admin}/#/bans`);
  const pages = { cuts: first, slow: await first.context().browser().newPage() };
  for (const [stream, page] of Object.entries(pages)) {
    // Without its player, a page costs little.
    await page.route(`${node.http}/**`, () => {});
    await page.routeWebSocket(/./, () => {});
    await page.goto("about:blank");
    await page.goto(`${node.admin}/#/streams/${stream}`);
    await page.evaluate(noteVerdicts);
  }
  return pages;
}

test("the console's questions", async (t) => {
  const unwell = await watchUnwellStreams(t);
  const [node, other] = await cluster(t, { WEIR_GEOIP_FILE: everyoneIn("FR"), WEIR_NODE_ID: "one", WEIR_RECORDING_MAX_BREAK: "2s", WEIR_BACKUP_SILENCE: "1m" }, { WEIR_NODE_ID: "two" });
  await node.get("/api/v1/rules/keep", "PUT", { match: "t*", record: true });
  execFileSync(WEIR, ["push", "talk", clip("talk.ts", TINY, 4), "--fast", "--url", node.ws.replace(/ws$/, "")], { env: { WEIR_TOKEN: token("stream_publish", "talk") } });
  await eventually("the recording", async () => (await api(node, "recordings")).items[0]?.finished);
  const page = await openConsole(t, node.admin);
  const dialog = page.getByRole("dialog");
  const field = (label) => page.getByLabel(label, { exact: true });
  const press = (name, scope = page) => scope.getByRole("button", { name, exact: true }).click();

  await t.test("a drain says what it puts out of reach, and a node that dies stays listed", async () => {
    other.process.kill("SIGKILL");
    await press("Drain one");
    for (const text of ["No other node is ready.", "Only this node holds 1 recording"]) await dialog.getByText(text).waitFor();
    await capture(page, "drain");
    await press("Cancel");
    await row(page, "two").getByText("Lost", { exact: true }).waitFor();
    await capture(page, "lost-node");
  });

  await t.test("a shorter retention asks first, all mistakes show at once, and leaving a filled form warns", async () => {
    await visit(page, "rules/keep");
    await field("Keep for").fill("6m");
    await press("Save");
    await dialog.getByText("6 minutes: this deletes 1 recording").waitFor();
    await capture(page, "retention");
    await press("Cancel");
    await field("Rewind").fill("25h");
    await field("Source").fill("10.0.0.5/1");
    await press("Save");
    await eventually("two mistakes", async () => (await page.locator("[aria-invalid]").count()) === 2);
    await page.getByRole("link", { name: "Bans" }).click();
    await press("Cancel", dialog);
    assert.deepEqual([await field("Keep for").inputValue(), new URL(page.url()).hash], ["6m", "#/rules/keep"]);
    await page.getByRole("link", { name: "Bans" }).click();
    await press("Discard");
    await page.getByText("Nobody is banned.").waitFor();
    assert.equal((await api(node, "rules/keep")).retention, undefined);
  });

  await pushLoop(t, node, "tv", TINY);

  await t.test("a rule is scheduled and encrypted in its form, and one that loses says to which", async () => {
    await visit(page, "new-rule");
    for (const [label, text] of Object.entries({ Name: "final", Streams: " final ", Start: "2999-05-01T20:00" })) await field(label).fill(text);
    await field("Encryption").selectOption("CBCS");
    await capture(page, "schedule");
    await press("Save");
    await row(page, "final").getByText("Starts in").waitFor();
    const start = await page.evaluate(() => new Date("2999-05-01T20:00").toISOString());
    assert.deepEqual(await api(node, "rules/final"), { name: "final", origin: "api", match: "final", encryption: "cbcs", start });
    for (const name of ["first", "second"]) await node.get(`/api/v1/rules/${name}`, "PUT", { match: "tv", backup: `${name}.mp4` });
    await row(page, "second.mp4 (the rule first wins)").waitFor();
    await capture(page, "rules");
    await visit(page, "sources");
    for (const text of ["None could stand in", "The rule first wins."]) await page.getByText(text).waitFor();
    await capture(page, "backups");
  });

  await t.test("countries are checked at their field, and keep a viewer from elsewhere out", async () => {
    await visit(page, "new-rule");
    for (const [label, text] of Object.entries({ Name: "rights", Streams: "tv", Countries: "Germany" })) await field(label).fill(text);
    await press("Save");
    await eventually("the mistake", async () => (await field("Countries").getAttribute("aria-invalid")) === "true");
    await capture(page, "countries");
    await field("Countries").fill(" de\nAT, ch");
    await press("Save");
    await dialog.getByText("DE, AT, CH").first().waitFor();
    await press("Save", dialog);
    await row(page, "rights").getByText("DE, AT, CH").waitFor();
    await visit(page, "streams/tv");
    await cardOf(page, "Recording and protection").getByText("DE, AT, CH").waitFor();
    await page.getByText("This stream is not available where you are").waitFor();
    await node.get("/api/v1/rules/rights", "DELETE");
    await visit(page, "rules");
  });

  await t.test("a stream's page says that it is recorded, begins an ad break, and replaces the key", async () => {
    await visit(page, "streams/tv");
    await cardOf(page, "Recording and protection").getByText("Being recorded").waitFor();
    await press("Begin a break");
    await page.getByText("The ad break begins").waitFor();
    const key = async () => (await (await node.get("/api/v1/tokens", "POST", { action: "key", stream: "tv" })).json()).token;
    const before = await key();
    await confirm(page, "Replace the key of tv");
    await page.getByText("The key is replaced.").waitFor();
    assert.notEqual(await key(), before);
    await page.getByText(`tv?key=${await key()}`).waitFor();
    await capture(page, "controls");
  });

  await t.test("publishing on a live name asks first, works without a microphone, and shows on every page", async () => {
    await visit(page, "live");
    await page.evaluate(() => {
      const original = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
      navigator.mediaDevices.getUserMedia = ({ audio }) => (audio ? Promise.reject(new DOMException("", "NotFoundError")) : original({ video: { width: 160 } }));
    });
    await field("Stream name").fill("tv ");
    await press("Publish camera");
    await dialog.getByText("Somebody is live under this name").waitFor();
    await press("Take over");
    await page.getByText("You are live on tv, without sound").waitFor();
    await visit(page, "recordings?search=+AL");
    await row(page, "talk").waitFor();
    await capture(page, "on-air");
    await page.getByRole("link", { name: "Your camera is on air" }).click();
    await press("Stop");
  });

  await t.test("a stream at 70% of real time, and one with scene cuts and a long keyframe interval, get advice and no all-clear", async () => {
    for (const [stream, advice] of Object.entries({ cuts: /^Keyframes are 10 s apart/, slow: /^Media arrives at [4-7]\d% of real time/ })) {
      const page = unwell[stream];
      await page.getByText(advice).first().waitFor({ timeout: 90_000 });
      const verdicts = await page.evaluate(() => [...window.verdicts]);
      assert.ok(!verdicts.includes("Nothing in the encoder") && (stream === "cuts" || verdicts.includes("Still measuring")), `${stream}: ${verdicts}`);
      if (process.env.SCREENSHOTS) await capture(page, `advice-${stream}`);
      await page.close();
    }
  });

  await t.test("seven tabs work at once", async () => {
    const context = await page.context().browser().newContext();
    for (let count = 0; count < 7; count++) {
      const tab = await context.newPage();
      await tab.goto(`${node.admin}/#/bans`, { timeout: 90_000 });
      await tab.getByText("Nobody is banned.").waitFor({ timeout: 90_000 });
    }
  });
});
