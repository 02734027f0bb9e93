// The console's page "Go live".

import assert from "node:assert/strict";
import { test } from "node:test";

import { FAKE_MEDIA, cluster } from "./cluster.js";
import { eventually, freePort, openBrowser, start } from "./kit.js";
import { advances } from "./media.js";
import { capture } from "./screens.js";
import { PHONE, PATIENCE, watch } from "./watch-kit.js";

/** Keeps each track that the page is given. `window.picker` may delay or refuse a capture. */
function watchDevices() {
  window.tracks = [];
  for (const method of ["getUserMedia", "getDisplayMedia"]) {
    const original = navigator.mediaDevices[method].bind(navigator.mediaDevices);
    navigator.mediaDevices[method] = async (constraints) => {
      await window.picker?.();
      const media = await original({ ...constraints, video: { width: 320 } });
      window.tracks.push(...media.getTracks());
      return media;
    };
  }
}

test("going live", async (t) => {
  const listeners = { WEIR_RTMP_LISTEN: "127.0.0.1:0", WEIR_SRT_LISTEN: `127.0.0.1:${await freePort()}` };
  const [node] = await cluster(t, { ...listeners, WEIR_ADMIN_TOKEN: "admin", WEIR_ADMIN_READ_TOKEN: "reader" });
  const browser = await openBrowser(t, FAKE_MEDIA);
  const page = await watch(t, browser, `${node.admin}/#/live`, { permissions: ["clipboard-read", "clipboard-write"], prepare: (page) => page.addInitScript(watchDevices) });
  const name = page.getByLabel("Stream name");
  const button = (name) => page.getByRole("button", { name, exact: true });
  const signIn = async (token) => (await page.getByLabel("Admin token").fill(token), page.keyboard.press("Enter"));
  const api = (path) => fetch(`${node.admin}/api/v1/${path}`, { headers: { authorization: "Bearer admin" } });
  const isLive = (stream) => eventually(`${stream} to be live`, async () => (await (await api(`streams/${stream}`)).json()).shape, PATIENCE);
  const hasEnded = () => eventually("the end", async () => (await api("streams/show")).status === 404, PATIENCE);
  const running = () => page.evaluate(() => window.tracks.filter((track) => track.readyState === "live").map((track) => track.id));
  const goLive = async (source) => (await button(`Publish ${source}`).click(), await page.getByText("You are live on").waitFor(), isLive("show"));
  const inspect = (state) => capture(page, `live-${state}`);
  await signIn("admin");
  await name.fill("show");

  await t.test("a double click starts one broadcast, and Stop turns the camera off", async () => {
    await button("Publish camera").dblclick();
    await isLive("show");
    await page.getByText("You are live on").waitFor();
    await inspect("on-air");
    await button("Stop").click();
    assert.deepEqual(await running(), []);
    await hasEnded();
  });

  await t.test("a camera that is granted after Stop is turned off, and one that is refused is explained", async () => {
    await page.evaluate(() => ((window.tracks = []), (window.picker = () => new Promise((resolve) => (window.grant = resolve)))));
    await button("Publish camera").click();
    await page.getByText("Waiting for your permission").waitFor();
    assert.ok(!(await name.isEditable()));
    await button("Stop").click();
    await page.evaluate(() => window.grant());
    await eventually("the camera", () => page.evaluate(() => window.tracks.length > 0));
    assert.deepEqual(await running(), []);
    await page.evaluate(() => void (window.picker = () => Promise.reject(new DOMException("Permission denied", "NotAllowedError"))));
    await button("Publish camera").click();
    await page.getByText("The browser was not allowed to use the camera.").waitFor();
    await inspect("refused");
    await page.evaluate(() => delete window.picker);
  });

  await t.test("cancelling the screen picker changes nothing, and a screen that is picked replaces the camera", async () => {
    await goLive("camera");
    const state = async () => [await running(), (await (await api("sessions?role=publisher")).json()).items.map(({ id }) => id), await page.locator("main").innerText()];
    const before = await state();
    await page.evaluate(() => void (window.picker = () => (delete window.picker, Promise.reject(new DOMException("Permission denied by user", "NotAllowedError")))));
    await button("Publish screen").click();
    await page.waitForFunction(() => !window.picker);
    assert.deepEqual(await state(), before);
    await button("Publish screen").click();
    await eventually("the screen", async () => (await running()).length > 0 && !(await running()).includes(before[0][0]));
    await page.getByText("You are live on").waitFor();
  });

  await t.test("a reload warns first, and the name is kept", async () => {
    const dialogs = [];
    page.once("dialog", (dialog) => dialog.dismiss().then(() => dialogs.push(dialog.type())));
    await page.evaluate(() => void setTimeout(() => location.reload()));
    await eventually("the warning", () => dialogs.length);
    assert.deepEqual(dialogs, ["beforeunload"]);
    assert.notDeepEqual(await running(), []);
    page.once("dialog", (dialog) => dialog.accept());
    await page.reload();
    assert.equal(await name.inputValue(), "show");
    await eventually("the node to miss the publisher", async () => (await (await api("streams/show")).json()).state !== "live", PATIENCE);
  });

  await t.test("signing out turns the camera off, and the read-only token is offered nothing", async () => {
    await goLive("camera");
    await button("Sign out").click();
    assert.deepEqual(await running(), []);
    await hasEnded();
    await signIn("reader");
    await page.getByText("The read-only token cannot publish").waitFor();
    assert.equal(await page.locator("main :is(button, input)").count(), 0);
    await inspect("read-only");
    await button("Sign out").click();
    await signIn("admin");
  });

  await t.test("while tokens cannot be signed it says so, and tries again", async () => {
    await page.route("**/api/v1/tokens", (route) => route.fulfill({ status: 503, json: { detail: "the node is busy" } }));
    await name.fill("other");
    await page.getByText(/the node is busy/i).first().waitFor();
    await inspect("failed");
    await page.unrouteAll();
    await page.getByText("other?key=").first().waitFor();
  });

  await t.test("the commands for RTMP and SRT, and the embed snippet, work as they are copied", async (t) => {
    const copy = async (label) => {
      await button(`Copy ${label}`).click();
      await button(`Copy ${label}`).getByText("Copied").waitFor();
      return page.evaluate(() => navigator.clipboard.readText());
    };
    const [command, server] = [await copy("ffmpeg command"), await copy("OBS server")];
    assert.match(server, /^rtmp:\/\/127\.0\.0\.1:\d+\/live$/);
    assert.ok(command.endsWith(` '${server}/${await copy("OBS stream key")}'`));
    const rtmp = await start(t, "sh", ["-c", `exec ${command}`], "Output #0");
    await isLive("other");
    rtmp.kill("SIGKILL");

    await name.fill("field/1");
    await page.getByText("RTMP needs a name of only").waitFor();
    const overSrt = await copy("ffmpeg over SRT");
    assert.ok(overSrt.endsWith(` '${await copy("SRT URL")}'`));
    assert.ok((await copy("Link")).endsWith(await copy("Play token")));
    await start(t, "sh", ["-c", `exec ${overSrt}`], "Output #0");
    await isLive("field/1");
    const embed = await copy("Embed snippet");
    const other = await watch(t, browser, `${node.http}/`, { viewport: PHONE, isMobile: true });
    await other.setContent(`<meta name="viewport" content="width=device-width">${embed}`);
    await other.frameLocator("iframe").locator('.weir-player[data-state="live"]').waitFor();
    const [frame] = other.mainFrame().childFrames();
    await advances(frame);
    // The page has the browser's margins of 8 pixels.
    const { width, height } = await frame.locator("video").boundingBox();
    assert.deepEqual([width, Math.round(height)], [PHONE.width - 16, Math.round(((PHONE.width - 16) * 9) / 16)]);
    for (const part of [other, frame]) assert.ok(await part.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
    if (process.env.SCREENSHOTS) await other.screenshot({ path: `${process.env.SCREENSHOTS}/embedded-phone.png` });
  });
});
