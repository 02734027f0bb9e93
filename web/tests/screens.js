import assert from "node:assert/strict";

import { assertAccessible } from "./accessibility.js";
import { FAKE_MEDIA } from "./cluster.js";
import { openBrowser } from "./kit.js";

const DESKTOP = { width: 1280, height: 800 };
const PHONE = { width: 375, height: 720 };
/** The page is left in the last. */
const FORMS = [["phone", PHONE, "dark"], ["desktop", DESKTOP, "light"]];
const OTHER_FORMS = [["phone", PHONE, "light"], ["desktop", DESKTOP, "dark"]];

export const row = (scope, text) => scope.getByRole("row").filter({ hasText: text });
export const cardOf = (page, title) => page.locator("section").filter({ has: page.getByRole("heading", { name: title, exact: true }) });
/** The value of one of the large figures, without the note below it. */
export const figure = (page, name) => page.locator(".figures > div").filter({ has: page.getByText(name, { exact: true }) }).locator("dd").evaluate((value) => value.firstChild.textContent);

/** Returns once the console has drawn the page at this address. */
export function visit(page, path) {
  const change = (hash) => location.hash === hash || new Promise((resolve) => (addEventListener("hashchange", () => resolve(), { once: true }), (location.hash = hash)));
  return page.evaluate(change, `#/${path}`);
}

/** Presses an action's button, and then its verb in the dialog. `choices` are the labels of menus, with their values. */
export async function confirm(page, button, choices = {}) {
  await page.getByRole("button", { name: button }).click();
  const dialog = page.getByRole("dialog");
  for (const [label, value] of Object.entries(choices)) await dialog.getByLabel(label).selectOption(value);
  await dialog.getByRole("button", { name: button.split(" ")[0] }).click();
  return dialog;
}

/** The test fails if the page throws, opens an alert, or asks anything of another host. */
export async function openConsole(t, url) {
  const browser = await openBrowser(t, FAKE_MEDIA);
  const page = await browser.newPage({ viewport: DESKTOP, permissions: ["clipboard-read", "clipboard-write"] });
  page.setDefaultTimeout(90_000);
  const complaints = [];
  page.on("pageerror", (error) => complaints.push(error.message));
  page.on("dialog", (dialog) => complaints.push(dialog.message()));
  page.on("request", (request) => /^(blob:)?http:\/\/127\.0\.0\.1:|^data:/.test(request.url()) || complaints.push(request.url()));
  t.after(() => assert.deepEqual(complaints, []));
  await page.goto(url);
  return page;
}

/** Checks that the page fits a phone, has a dark form and is accessible. With SCREENSHOTS set to a folder, it saves all four forms. */
export async function capture(page, name) {
  const folder = process.env.SCREENSHOTS;
  const backgrounds = new Set();
  for (const [form, viewport, colorScheme] of folder ? [...OTHER_FORMS, ...FORMS] : FORMS) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    if (folder) await page.screenshot({ path: `${folder}/${name}-${form}-${colorScheme}.png`, fullPage: true });
    assert.ok((await page.evaluate(() => document.documentElement.scrollWidth)) <= viewport.width, `${name} is too wide for a ${form}`);
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
    if (FORMS.some(([, size, scheme]) => size === viewport && scheme === colorScheme)) await assertAccessible(page, `${name} on a ${form}`);
  }
  assert.equal(backgrounds.size, 2);
}
