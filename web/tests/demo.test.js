import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { test } from "node:test";

import { WEIR, eventually, folder, freePort, start } from "./kit.js";
import { advances } from "./media.js";
import { capture, openConsole } from "./screens.js";
import { PATIENCE, faceOf, press } from "./watch-kit.js";

async function startDemo(t, env) {
  const origin = `http://127.0.0.1:${await freePort()}`;
  const temporary = folder();
  const demo = await start(t, WEIR, ["demo", "--port", new URL(origin).port], "Ctrl-C", { TMPDIR: temporary, ...env });
  assert.ok(demo.output.includes(`Open the console:  ${origin}/`));
  const api = async (path, method) => (await fetch(`${origin}/api/v1/${path}`, { method })).json().catch(() => {});
  return { demo, origin, api, temporary };
}

test("without ffmpeg, the demo lands on the console, and its picture carries on when the source's node is killed", async (t) => {
  const { demo, origin, api } = await startDemo(t, { PATH: "" });
  assert.match(demo.output, /With ffmpeg installed/);
  const page = await openConsole(t, origin);
  const row = (text) => page.getByRole("row").filter({ hasText: text }).first();
  const path = async () => (await api("streams/demo")).nodes?.find(({ id }) => id === "node-3")?.path;
  await page.getByText("Playing over MP4").waitFor();
  await advances(page, false);
  assert.deepEqual(await path(), ["node-1", "node-3"]);
  const source = await page.$eval("video", (video) => video.src);
  await page.getByRole("button", { name: "Kill node-1" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Kill" }).click();
  await row("node-1").getByText("No answer").waitFor();
  await eventually("a new source", async () => (await path())?.[0] === "node-2");
  await advances(page, false);
  assert.equal(await page.$eval("video", (video) => video.src), source, "the player had to reconnect");
  await row("node-1").getByText("Ready").waitFor();
  await capture(page, "demo");
  assert.doesNotMatch(demo.output, /panicked/);
});

test("with ffmpeg, the demo has renditions, rewind, a recording, a picture, a restream and SRT, and leaves no files", async (t) => {
  const { demo, api, temporary } = await startDemo(t);
  const printed = (label) => demo.output.match(`${label}: +(\\S+)`)[1];
  const page = await openConsole(t, printed("Only the picture"));
  await eventually("HLS", async () => (await faceOf(page)) === "hls", PATIENCE);
  await page.getByLabel("Position").waitFor();
  await press(page, "Settings");
  assert.equal(await page.getByRole("combobox", { name: "Quality" }).locator("option").count(), 3);
  assert.equal((await fetch(new URL("/demo.jpg", page.url()))).headers.get("content-type"), "image/jpeg");
  await eventually("a recording", async () => (await api("recordings?stream=demo")).items[0]?.duration > 0, PATIENCE);
  await eventually("the restream", async () => (await api("streams/restreamed")).shape, PATIENCE);
  await page.goto(printed("Pulled on demand"));
  await page.locator('.weir-player[data-state="live"]').waitFor({ timeout: PATIENCE });
  await advances(page, false);
  assert.ok((await api("sessions?stream=demo")).items.some(({ face }) => face === "srt"));
  assert.equal(readdirSync(temporary).length, 1);
  demo.kill("SIGINT");
  await once(demo, "exit");
  assert.deepEqual(readdirSync(temporary), []);
});
