// Opens the watch page as a viewer would, and looks at it.

import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { connect, createServer } from "node:net";
import { Transform } from "node:stream";

import { assertAccessible } from "./accessibility.js";
import { SECRET, token } from "./cluster.js";
import { eventually, freePort } from "./kit.js";

export const PATIENCE = 90_000;
/** Without a GPU, each pixel of a playing video costs time. */
const SMALL = { width: 560, height: 315 };
const DESKTOP = { width: 1100, height: 620 };
export const PHONE = { width: 375, height: 667 };

export function tokenWith(claims) {
  const signed = [{ alg: "HS256" }, claims].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${signed}.${createHmac("sha256", SECRET).update(signed).digest("base64url")}`;
}

export const link = (node, stream, query = "") => `${node.http}/watch/${encodeURIComponent(stream)}?tkn=${token("stream_play", stream)}${query}`;

/** The page tells of each state by itself, since the browser takes a script of the test's for a click. */
function reportStates() {
  let last;
  const report = () => {
    const state = document.querySelector(".weir-player")?.dataset.state;
    if (state && state !== last) console.debug(`state ${(last = state)}`);
  };
  new MutationObserver(report).observe(document, { subtree: true, attributeFilter: ["data-state"] });
}

/** The test fails if the page throws. `page.states` lists those that the player has had, and `page.urls` what it has asked for. */
export async function watch(t, browser, url, { prepare, ...options } = {}) {
  const page = await browser.newPage({ viewport: SMALL, ...options });
  const errors = [];
  Object.assign(page, { states: [], urls: [] }).setDefaultTimeout(PATIENCE);
  page.on("console", (message) => message.text().startsWith("state ") && page.states.push(message.text().slice(6)));
  page.on("request", (request) => page.urls.push(request.url()));
  page.on("pageerror", (error) => errors.push(error.stack || `${error.name}: ${error.message}`));
  t.after(async () => (await page.close(), assert.deepEqual(errors, [])));
  await page.addInitScript(reportStates);
  await prepare?.(page);
  await page.goto(url);
  return page;
}

/** Publishes a page's camera. */
export async function goLive(t, browser, node, stream, video, simulcast = false) {
  const page = await watch(t, browser, `${node.http}/`);
  const publish = async ([video, options]) => (window.publisher = (await import("/weir.js")).publish(await navigator.mediaDevices.getUserMedia({ video }), options));
  await page.evaluate(publish, [video, { stream, token: token("stream_publish", stream), simulcast }]);
  return { stop: () => page.evaluate(() => window.publisher.stop()) };
}

export const becomes = (page, state) => eventually(state, () => page.states.at(-1) === state, PATIENCE).catch(async (error) => assert.fail(`${error.message}, after ${page.states}: ${await page.innerText("body")}`));

export const videoHas = (page, condition, argument) => eventually(condition, () => page.locator("video").evaluate(condition, argument), PATIENCE);

export const faceOf = (page) => page.getAttribute("body", "data-face");

/** The controls hide when the mouse rests, so they are used by keyboard. */
export const press = (page, name) => page.getByRole("button", { name, exact: true }).press("Enter");

/** Checks the page with axe, and that it fits a phone. With SCREENSHOTS set to a folder, it saves both widths. */
export async function inspect(page, name) {
  const original = page.viewportSize();
  for (const [form, viewport, colorScheme] of [["phone", PHONE, "dark"], ["desktop", DESKTOP, "light"]]) {
    await page.setViewportSize(viewport);
    await page.emulateMedia({ colorScheme });
    const outside = await page.$$eval("main :is(button, input, select, p, h1, dl)", (all) => all.filter((it) => it.getBoundingClientRect().left < 0 || it.getBoundingClientRect().right > innerWidth).map((it) => it.outerHTML));
    assert.deepEqual(outside, [], `${name} does not fit a ${form}`);
    if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/watch-${name}-${form}.png` });
  }
  await assertAccessible(page, name);
  await page.setViewportSize(original);
}

/** A way to the node that can be cut, mended, and narrowed to some bytes a second. */
export async function cable(t, node) {
  const sockets = new Set();
  let isCut = false;
  let [rate, freeAt] = [Infinity, 0];
  const server = createServer((near) => {
    if (isCut) return near.destroy();
    const far = connect(node.port, "127.0.0.1");
    for (const socket of [near, far]) sockets.add(socket.on("error", () => {}).on("close", () => [near, far].forEach((end) => (end.destroy(), sockets.delete(end)))));
    const transform = (data, _, done) => {
      freeAt = Math.max(freeAt, Date.now()) + (1000 * data.length) / rate;
      if (rate === Infinity) done(null, data);
      else setTimeout(done, freeAt - Date.now(), null, data);
    };
    near.pipe(far).pipe(new Transform({ transform })).pipe(near);
  });
  const port = await freePort();
  await new Promise((resolve) => server.listen(port, "127.0.0.1", resolve));
  const cut = () => ((isCut = true), sockets.forEach((socket) => socket.destroy()));
  t.after(() => (cut(), server.close()));
  return { http: `http://127.0.0.1:${port}`, cut, mend: () => (isCut = false), narrow: (bytes) => (rate = bytes) };
}
