import assert from "node:assert/strict";
import { test } from "node:test";

import { WEIR, freePort, openBrowser, start } from "./kit.js";

test("the demo plays in Chromium, through a relay, with nothing from outside", async (t) => {
  const origin = `http://127.0.0.1:${await freePort()}`;
  const demo = await start(t, WEIR, ["demo", "--port", new URL(origin).port], "Ctrl-C", { PATH: "" });
  const page = await (await openBrowser(t)).newPage();
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("request", (request) => request.url().includes(origin) || complaints.push(request.url()));
  await page.goto(origin);

  await page.waitForFunction(() => document.querySelector("video").currentTime > 3);
  const frames = await page.$eval("video", (video) => video.getVideoPlaybackQuality().totalVideoFrames);
  assert.ok(frames > 50, `${frames} frames were decoded`);
  assert.deepEqual(complaints, []);
  const [admin] = demo.output.match(/(?<=status --url )\S+/);
  const { nodes } = await (await fetch(`${admin}/api/v1/streams/demo`)).json();
  assert.deepEqual(nodes.at(-1), { id: "node-3", viewers: 1, relays: 0, path: ["node-1", "node-3"] });
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/demo.png` });
});
