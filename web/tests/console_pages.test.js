// The console runs all of the product.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { recordingClock } from "../client/weir/recording-clock.js";
import { cluster, token } from "./cluster.js";
import { TINY, api, pushLoop, streamer } from "./console-kit.js";
import { WEIR, eventually, folder, freePort } from "./kit.js";
import { WITH_B_FRAMES, clip } from "./media.js";
import { capture, cardOf, confirm, figure, openConsole, row, visit } from "./screens.js";

const ACTIONS = /^(Drain|End|Close|Kick|Replace|Begin|Delete|Lift|Ban|Save|New rule|Add a rule|Go live)( |$)/;

test("the console's pages", async (t) => {
  const [rtmp, closedPort, data] = [await freePort(), await freePort(), folder()];
  clip("slate.mp4", TINY, 2, data);
  const shared = { WEIR_ADMIN_TOKEN: "full", WEIR_ADMIN_READ_TOKEN: "looks", WEIR_RULES: '[{"name": "fixed", "match": "archive/*", "retention": "30d"}]' };
  const [a, b] = await cluster(t, { ...shared, WEIR_NODE_ID: "one", WEIR_RTMP_LISTEN: `127.0.0.1:${rtmp}`, WEIR_DATA_DIR: data }, { ...shared, WEIR_NODE_ID: "two" });
  const page = await openConsole(t, b.admin);
  const go = (path) => visit(page, path);
  const signIn = async (adminToken) => {
    await page.getByLabel("Admin token").fill(adminToken);
    await page.keyboard.press("Enter");
    await page.getByText("Connected", { exact: true }).first().waitFor();
  };
  const field = (label) => page.getByLabel(label, { exact: true });
  /** Waits until the field is marked, and its description begins with the mistake. */
  const mistakeAt = (label, text) =>
    eventually(`${label}: ${text}`, () =>
      field(label).evaluate((control, text) => control.ariaInvalid === "true" && document.getElementById(control.getAttribute("aria-describedby").split(" ")[0]).textContent.startsWith(text), text),
    );
  const save = () => page.getByRole("button", { name: "Save" }).click();
  const saved = async (button) => (await Promise.all([page.waitForEvent("download"), page.getByRole("button", { name: button }).click()]))[0];

  const film = clip("film.flv", TINY, 6);
  await streamer(t, rtmp, "good", film);
  await pushLoop(t, a, "poor", `${WITH_B_FRAMES} -s 160x90 -r 10 -g 60 -sc_threshold 0 -an`);
  await signIn("full");

  await t.test("a rule's form shows mistakes in place, and adds and changes a rule", async () => {
    await page.getByRole("link", { name: "Rules" }).click();
    await page.getByRole("link", { name: "New rule" }).click();
    await save();
    await mistakeAt("Name", "Write up to 128 letters");
    await mistakeAt("Streams", "Say which streams");
    await field("Streams").fill("go*");
    await field("Name").fill("fixed");
    await save();
    await mistakeAt("Name", "Another rule has this name.");
    await field("Name").fill("keep");
    await field("Record").selectOption("Yes");
    for (const [label, wrong, mistake] of [["Rewind", "25h", "Write at most 24 hours."], ["Source", "rtsp://cam/1", "It feeds one stream"], ["Destinations", "http://host/key", "Write a URL with a host"]]) {
      await field(label).fill(wrong);
      await save();
      await mistakeAt(label, mistake);
      assert.ok(await field(label).evaluate((control) => control === document.activeElement));
      if (label === "Rewind") await capture(page, "mistake");
      await field(label).fill("");
    }
    await save();
    await row(page, "keep").getByText("Record yes").waitFor();
    assert.deepEqual(await api(b, "rules/keep"), { name: "keep", origin: "api", match: "go*", record: true });

    await page.getByRole("link", { name: "keep" }).click();
    await field("Keep for").fill("7d");
    const others = { backup: "off", loop: false, silent_audio: false, start: "2001-01-01T00:00:00+02:00", end: "2999-01-01T00:00:00Z" };
    await b.get("/api/v1/rules/keep", "PUT", { match: "go*", record: true, ...others });
    await save();
    await page.getByText("Someone has changed or deleted this rule").waitFor();
    await field("Keep for").fill("");
    await page.reload();
    await field("Keep for").fill("7d");
    await confirm(page, "Save");
    await page.getByText("The rule keep is saved.").waitFor();
    assert.deepEqual(await api(b, "rules/keep"), { name: "keep", origin: "api", match: "go*", record: true, retention: "7d", ...others });
    await page.getByRole("link", { name: "fixed" }).click();
    await page.getByText("can be changed only there").waitFor();
  });

  await t.test("streams show their pictures, which start no relay", async () => {
    await go("streams");
    for (const stream of ["good", "poor"]) await eventually("a picture", () => row(page, stream).locator("img").evaluate((picture) => picture.naturalWidth === 160));
    assert.deepEqual((await api(b, "streams/poor")).nodes.map(({ id }) => id), ["one"]);
    await capture(page, "pictures");
  });

  await t.test("a stream's health has its figures over time, and advice only where settings hurt", async () => {
    const health = cardOf(page, "Health");
    const value = (name) => health.locator(".measure", { hasText: name }).locator("p").textContent();
    await go("streams/poor");
    for (const finding of ["Keyframes are 6 s apart.", "The video has B-frames.", "The video has only 10 frames a second."]) await health.getByText(finding).waitFor();
    await capture(page, "poor-health");
    await go("streams/good");
    await health.getByText(/^Still measuring\. |^Nothing in the encoder's settings hurts/).waitFor();
    assert.ok(Math.abs(parseFloat(await value("Frame rate")) - 25) < 1 && Math.abs(parseFloat(await value("Keyframe interval")) - 1) < 0.2);
    const ratio = (1000 * parseFloat(await value("Bitrate"))) / (await api(b, "streams/good")).bitrate;
    assert.ok(ratio > 0.7 && ratio < 1.3, `${ratio}`);
    assert.equal(await health.getByRole("img").count(), 3);
    assert.ok((await health.locator("polyline").first().getAttribute("points")).split(" ").length >= 4);
  });

  await t.test("sources, destinations and backups show their state, and no password", async (t) => {
    const rules = {
      copy: { match: "copy", source: `rtmp://127.0.0.1:${rtmp}/good/${token("stream_play", "good")}`, restream: [`rtmp://127.0.0.1:${closedPort}/app/hush`] },
      camera: { match: "lobby", source: `rtsp://admin:hush@127.0.0.1:${closedPort}/1`, on_demand: true },
      slate: { match: "shaky", backup: ["slate.mp4"] },
    };
    for (const [name, rule] of Object.entries(rules)) assert.equal((await b.get(`/api/v1/rules/${name}`, "PUT", rule)).status, 200);
    const shaky = await streamer(t, rtmp, "shaky", film);
    await go("sources");
    await row(cardOf(page, "Sources"), "copy").getByText("Connected").waitFor();
    await row(cardOf(page, "Sources"), "lobby").getByText("It is pulled when someone watches.").waitFor();
    await row(cardOf(page, "Destinations"), "Failing").getByText(/refused/i).waitFor();
    await row(cardOf(page, "Backups"), "shaky").getByText("Standing by").waitFor();
    shaky.kill("SIGSTOP");
    await row(cardOf(page, "Backups"), "On air").getByText("Now playing slate.mp4").waitFor();
    await capture(page, "sources");
    assert.doesNotMatch(await page.locator("main").textContent(), /hush|eyJ/);
    await go("rules");
    await row(page, "camera").getByText(`rtsp://127.0.0.1:${closedPort}`).waitFor();
    assert.doesNotMatch(await page.locator("main").textContent(), /hush|eyJ/);
    await confirm(page, "Delete the rule copy");
    await row(page, "copy").waitFor({ state: "detached" });
    assert.equal((await b.get("/api/v1/rules/copy")).status, 404);
  });

  await t.test("sessions are filtered, a kick can ban, and bans are added and lifted", async () => {
    const watch = () => fetch(`${b.http}/good.ts?tkn=${token("stream_play", "good")}`);
    const watching = (await watch()).body.pipeTo(new WritableStream()).catch(() => {});
    const rowsAre = (...texts) =>
      eventually(`rows of ${texts}`, async () => {
        const rows = await page.locator("tbody tr").allTextContents();
        return rows.length === texts.length && texts.every((text) => rows.some((shown) => shown.includes(text)));
      });
    await go("sessions");
    await field("Search sessions").fill("GOOD");
    await field("Node").fill("one");
    await rowsAre("PublisherRTMP", "Relay");
    await field("Node").fill("");
    await field("Face").selectOption("SRT");
    await page.getByText("No session matches these filters.").waitFor();
    await field("Face").selectOption("Any");
    await field("Role").selectOption("Viewer");
    await rowsAre("ViewerPlain HTTP");
    await page.getByRole("button", { name: "Kick the viewer" }).click();
    // Its subject is stream_play, as that of every other viewer is.
    assert.deepEqual(await field("Also ban").getByRole("option").allTextContents(), ["No ban", "Its token", "Everyone at 127.0.0.1"]);
    await page.keyboard.press("Escape");
    await confirm(page, "Kick the viewer", { "Also ban": "Its token", "A ban lasts": "10 minutes" });
    await page.getByText("The viewer was kicked and banned.").waitFor();
    await watching;
    assert.equal((await watch()).status, 403);

    await go("bans");
    await row(page, "Token id").getByText(/^in \d+ min$/).waitFor();
    await confirm(page, "Lift the ban");
    await page.getByText("Nobody is banned.").waitFor();
    const ban = () => page.getByRole("button", { name: "Ban", exact: true }).click();
    await field("Who or what").fill("203.0.113.999");
    await field("For how long").fill("soon");
    await ban();
    await mistakeAt("Who or what", "Write an IP address");
    await field("Who or what").fill("203.0.113.0/24");
    await ban();
    await mistakeAt("For how long", "A ban lasts from a second to ten years");
    await field("For how long").fill("2d");
    await field("Reason").fill("<b>spam</b>");
    await ban();
    await row(page, "203.0.113.0/24").getByText("<b>spam</b>").waitFor();
    await eventually("the other node to have it", async () => (await api(a, "bans")).items[0]?.address === "203.0.113.0/24");
  });

  await t.test("usage is a chart, a table and a file", async () => {
    await go("usage");
    await row(page, "good").waitFor();
    assert.match(await figure(page, "From publishers"), /^[1-9][\d.]* [kM]B$/);
    await field("Chart").selectOption("From publishers");
    await page.getByRole("img", { name: /^From publishers, per 6 hours, at most [1-9]/ }).waitFor();
    await capture(page, "usage");
    await field("Stream").fill("good");
    await row(page, "RTMP").waitFor();
    const [header, ...lines] = readFileSync(await (await saved("CSV of totals")).path(), "utf8").trim().split("\n");
    assert.match(header, /^"stream","face","period","sent_bytes"/);
    assert.match(lines.join("\n"), /^"good","","",[1-9]\d*,[1-9][^\n]*$/);
    await field("First day (UTC)").fill("2999-01-01");
    await page.getByText("Choose a first day, and a last day that is not before it").first().waitFor();
    assert.equal(await page.getByRole("img").count(), 0);
  });

  await t.test("with the read-only token, no action is offered", async (t) => {
    await eventually("a long enough recording", async () => (await api(b, "recordings")).items[0]?.duration > 8);
    await b.get("/api/v1/rules/keep", "PUT", { match: "go*", record: false });
    const [recording] = await eventually("its end", () => api(b, "recordings").then(({ items }) => items[0].finished && items));
    const pages = ["", "streams/good", "sessions", "recordings", `recordings/${recording.id}`, "sources", "rules", "rules/keep", "new-rule", "bans"];
    const offered = async (path) => {
      await go(path);
      await page.getByRole("heading", { level: 1 }).waitFor();
      await eventually("the page", async () => (await page.getByText("Loading…").count()) === 0);
      return (await page.locator("main :is(a, button)").allTextContents()).filter((text) => ACTIONS.test(text));
    };
    for (const path of pages) await eventually(`#/${path} to offer the admin an action`, async () => (await offered(path)).length > 0);
    await page.getByRole("button", { name: "Sign out" }).click();
    await signIn("looks");
    const refused = [];
    const note = (response) => response.status() === 403 && refused.push(response.url());
    page.on("response", note);
    t.after(async () => (page.off("response", note), await page.getByRole("button", { name: "Sign out" }).click(), await signIn("full")));
    await page.getByText("Read only").waitFor();
    for (const path of pages) assert.deepEqual(await offered(path), [], `#/${path}`);
    assert.equal(await page.getByRole("link", { name: "Go live" }).count(), 0);
    await go("streams/good");
    await page.getByText("Frame rate", { exact: true }).waitFor();
    await capture(page, "read-only");
    assert.deepEqual(refused, []);
  });

  await t.test("a recording plays, is trimmed, downloaded and deleted", async () => {
    await go("recordings?search=poor");
    await page.getByText("No recording matches these filters.").waitFor();
    await field("Search by stream").fill("goo");
    await row(page, "Finished").getByRole("link").first().click();
    const video = page.locator("video");
    await eventually("its length", () => video.evaluate((video) => video.duration > 8));
    await video.evaluate((video) => (video.pause(), (video.currentTime = 2)));
    await page.getByRole("button", { name: "Start here" }).click();
    assert.equal(await field("Start time").inputValue(), "0:02");
    for (const [wrong, mistake] of [["soon", "Write a time"], ["1", "The end must be after the start."], ["1:00:00", "The recording ends at"]]) {
      await field("End time").fill(wrong);
      await page.getByRole("button", { name: "Download MP4" }).click();
      await mistakeAt("End time", mistake);
    }
    await field("End time").fill("0:05");
    await page.getByRole("button", { name: "Play the piece" }).click();
    await eventually("the piece to play and stop", () => video.evaluate((video) => video.paused && video.currentTime >= 5 && !video.ended && video.getVideoPlaybackQuality().totalVideoFrames > 30));
    await capture(page, "recording");
    const file = await saved("Download MP4");
    const seconds = Number(execFileSync("ffprobe", ["-v", "error", "-show_entries", "format=duration", "-of", "csv=p=0", await file.path()]));
    assert.ok(file.suggestedFilename().endsWith(".mp4") && Math.abs(seconds - 3) < 0.3, `${file.suggestedFilename()} lasts ${seconds} s`);
    await confirm(page, "Delete the recording");
    await page.getByText("Nothing has been recorded.").waitFor();
    assert.deepEqual((await api(a, "recordings")).items, []);
  });
});

test("a recording's clock passes over what is deleted", () => {
  const { clockAt, timeAt } = recordingClock("#EXT-X-WEIR-OFFSET:5.000,AT=0.000\n#EXT-X-WEIR-OFFSET:20.000,AT=2.000\n", 100);
  assert.deepEqual([100, 101.5, 103].map(clockAt), [5, 6.5, 21]);
  assert.deepEqual([0, 6.5, 10, 21].map(timeAt), [100, 101.5, 102, 103]);
});

test("a piece is cut where the player is, also once the recording's start is deleted", async (t) => {
  const rules = '[{"match": "*", "record": true}]';
  const [node] = await cluster(t, { WEIR_RULES: rules, WEIR_RECORDING_MAX_SIZE: "600kB", WEIR_RECORDING_MAX_BREAK: "2s" });
  const film = clip("film.ts", TINY, 40);
  execFileSync(WEIR, ["push", "camera", film, "--fast", "--url", node.ws.replace(/ws$/, "")], { env: { WEIR_TOKEN: token("stream_publish", "camera") } });
  const isTrimmed = ({ finished, bytes }) => finished && bytes <= 600_000;
  const recording = await eventually("what is left", async () => (await api(node, "recordings")).items.find(isTrimmed));
  assert.ok(recording.offset > 5 && recording.offset < 35, `it begins at ${recording.offset} s`);

  const page = await openConsole(t, `${node.admin}/#/recordings/${recording.id}`);
  const video = page.locator("video");
  const shown = () => page.getByLabel("Position").getAttribute("aria-valuetext");
  await eventually("its start", async () => (await shown()) === `0:${String(recording.offset).padStart(2, "0")} of 0:40`);
  await page.getByLabel("Start time", { exact: true }).fill("1");
  await page.getByRole("button", { name: "Download MP4" }).click();
  await page.getByText("is deleted.").waitFor();
  await video.evaluate((video, offset) => (video.currentTime = 37 - offset), recording.offset);
  await eventually("the seek", () => video.evaluate((video) => !video.seeking && video.readyState > 1));
  await page.getByRole("button", { name: "Start here" }).click();
  assert.equal(await page.getByLabel("Start time", { exact: true }).inputValue(), "0:37");
  const [file] = await Promise.all([page.waitForEvent("download"), page.getByRole("button", { name: "Download MP4" }).click()]);
  const seconds = Number(execFileSync("ffprobe", ["-v", "error", "-show_entries", "format=duration", "-of", "csv=p=0", await file.path()]));
  assert.ok(Math.abs(seconds - 3) < 0.3, `the piece lasts ${seconds} s`);
});

test("a piece is marked and played in any hour of a recording of 26", async (t) => {
  const data = folder();
  const files = join(data, "hls/long/id/64x36-1");
  mkdirSync(files, { recursive: true });
  // A picture every 10 s, in segments of ten minutes.
  const footage = "-v error -f lavfi -i testsrc=size=64x36:rate=1/10 -t 93600 -pix_fmt yuv420p -c:v libx264 -preset ultrafast -g 6 -hls_time 600 -hls_playlist_type vod -hls_segment_filename %d.ts vod-0.m3u8";
  execFileSync("ffmpeg", footage.split(" "), { cwd: files });
  const [node] = await cluster(t, { WEIR_DATA_DIR: data });
  const [{ id }] = (await api(node, "recordings")).items;
  const page = await openConsole(t, `${node.admin}/#/recordings/${id}`);
  const field = (label) => page.getByLabel(label, { exact: true });
  const press = (name) => page.getByRole("button", { name }).click();
  const shows = (pattern) => eventually(`${pattern}`, async () => pattern.test(await page.getByLabel("Position").getAttribute("aria-valuetext")));
  await shows(/^2:00:00 of 26:00:00$/);

  await field("The player shows").selectOption("0:00 to 24:00:00");
  await shows(/^0:00 of 24:00:00$/);
  await page.getByLabel("Position").fill("3600");
  await press("Start here");
  assert.equal(await field("Start time").inputValue(), "1:00:00");
  await field("End time").fill("1:01:00");
  await capture(page, "long-recording");
  const [file] = await Promise.all([page.waitForEvent("download"), press("Download MP4")]);
  const pictures = (input) => execFileSync("ffmpeg", ["-v", "error", "-i", input, "-fps_mode", "passthrough", "-f", "framemd5", "-"]).toString().match(/\w{32}$/gm);
  assert.deepEqual(pictures(await file.path()), pictures(join(files, "6.ts")).slice(0, 6));

  // Each piece is in a day that the player does not have.
  for (const [from, to] of [["25:00:00", "25:00:01"], ["30:00", "30:01"]]) {
    await field("Start time").fill(from);
    await field("End time").fill(to);
    await press("Play the piece");
    await shows(new RegExp(`^${to.slice(0, -1)}[1-9] of`));
    await eventually("it to stop", () => page.$eval("video", (video) => video.paused));
  }
});
