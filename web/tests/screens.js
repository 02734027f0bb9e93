import assert from "node:assert/strict";

import { FAKE_MEDIA } from "./cluster.js";
import { openBrowser } from "./kit.js";

const DESKTOP = { width: 1280, height: 800 };

/** The test fails if the page throws, opens an alert, or asks anything of another host. */
export async function openConsole(t, url) {
  const browser = await openBrowser(t, FAKE_MEDIA);
  const page = await browser.newPage({ viewport: DESKTOP, permissions: ["clipboard-read", "clipboard-write"] });
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("dialog", (dialog) => complaints.push(dialog.message()));
  page.on("request", (request) => /^(blob:)?http:\/\/127\.0\.0\.1:|^data:/.test(request.url()) || complaints.push(request.url()));
  t.after(() => assert.deepEqual(complaints, []));
  await page.goto(url);
  return page;
}

/** Checks that the page fits a phone and has a dark form. With SCREENSHOTS set to a folder, it saves both. */
export async function capture(page, name) {
  const backgrounds = new Set();
  for (const [form, viewport, colorScheme] of [["phone", { width: 375, height: 720 }, "dark"], ["desktop", DESKTOP, "light"]]) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    assert.ok((await page.evaluate(() => document.documentElement.scrollWidth)) <= viewport.width, `${name} is too wide for a ${form}`);
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
    if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}-${form}.png`, fullPage: true });
  }
  assert.equal(backgrounds.size, 2);
}
