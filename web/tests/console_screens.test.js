// Every screen, when it is empty, loading, failed and crowded: it fits a phone, has a dark form, and axe finds nothing serious.

import assert from "node:assert/strict";
import { test } from "node:test";

import { cluster } from "./cluster.js";
import { crowd } from "./console-crowd.js";
import { eventually } from "./kit.js";
import { capture, openConsole, visit } from "./screens.js";

/** Each screen's address, and what it says when it is empty. */
const SCREENS = {
  cluster: ["", "Nothing is live."],
  streams: ["streams", "Nothing is live."],
  stream: ["streams/customers%2Fnorthern-broadcasting-corporation%2Fthe-annual-general-meeting", "Nobody is publishing this stream."],
  channels: ["channels", "No channel is live."],
  sessions: ["sessions", "Nobody is connected."],
  recordings: ["recordings", "Nothing has been recorded."],
  recording: ["recordings/gone", "There is no such recording."],
  sources: ["sources", "No rule pulls a stream."],
  rules: ["rules", "There are no rules."],
  rule: ["rules/gone", "There is no rule of this name."],
  bans: ["bans", "Nobody is banned."],
  usage: ["usage", "No usage is known for these days."],
};
/** Enough for every kind of row. Axe takes its time over each. */
const ROWS = 6;
const LISTS = /\/api\/v1\/(?!console|tokens)/;

test("every screen in every state", async (t) => {
  const [node] = await cluster(t, { WEIR_SITE_NAME: "eu", WEIR_SITE_SECRET: "another secret" });
  const page = await openConsole(t, node.admin);
  const count = (selector) => page.locator(`main ${selector}:visible`).count();
  const inState = (state, answer, check) =>
    t.test(state, async (t) => {
      t.after(() => page.unrouteAll({ behavior: "ignoreErrors" }));
      if (answer) await page.route(LISTS, answer);
      for (const [name, [path, whenEmpty]] of Object.entries(SCREENS)) {
        await visit(page, path);
        await eventually(`${name} to be ${state}`, () => check(whenEmpty));
        await capture(page, `${state}-${name}`);
      }
    });
  const isLoaded = async () => (await count(".loading")) === 0;
  await page.getByText("Connected", { exact: true }).waitFor();

  await inState("empty", undefined, async (text) => (await isLoaded()) && (await count(".failure")) === 0 && page.getByText(text).isVisible());
  await inState("loading", () => {}, async () => (await count(".loading")) > 0 && (await count(".empty:not(.loading)")) === 0);

  const failing = (route) => route.fulfill({ status: 503, json: { detail: "the storage does not answer" } });
  await inState("failed", failing, async () => (await count(".empty")) === 0 && (await page.getByText("The storage does not answer.").count()) > 0);

  const answers = crowd(ROWS);
  const crowded = (route) => {
    const { pathname, searchParams } = new URL(route.request().url());
    const answer = answers[pathname.match(/v1\/([\w-]+\/?)/)[1]]?.(Object.fromEntries(searchParams));
    if (!answer) return route.continue();
    return route.fulfill({ json: Array.isArray(answer) ? { items: answer, next: searchParams.get("limit") === "25" ? "more" : null, unreachable: [], partial: false } : answer });
  };
  await inState("crowded", crowded, async () => (await count(".empty")) === 0 && (await count(".failure")) === 0);

  await t.test("an address that names no page says so", async () => {
    for (const path of ["constructor", "streams/100%", "bans/1"]) {
      await page.goto("about:blank");
      await page.goto(`${node.admin}/#/${path}`);
      await page.getByText("This address names no page.").waitFor();
    }
    await capture(page, "not-found");
    assert.equal(await page.title(), "Not found · weir");
  });
});
