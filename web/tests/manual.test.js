import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";

import { SECRET, cluster, openPage } from "./cluster.js";
import { ROOT, blocks, read, shell } from "./manual.js";
import { advances } from "./media.js";

test("the README's commands work as written", async (t) => {
  const [[demo, tests, ...rest], { type, prints }] = [blocks("README.md", "sh").join("").trim().split("\n"), shell(t)];
  // The second is what runs this test.
  assert.ok(tests.startsWith("scripts/test ") && read(".ci/run").includes("scripts/test\n") && rest.length === 0);
  type(`${demo}\n`);
  const { page } = await openPage(t);
  await page.goto((await prints(/console: +(\S+)/))[1]);
  await advances(page, false);
});

test("the commands of getting started work as written", async (t) => {
  const [steps, { home, type, prints }] = [blocks("docs/getting-started.md", "sh"), shell(t)];
  // What a reader would see before going on.
  const signs = [/^/, /weir is up/, /a publisher started/, /http\S+watch\S+/, /^hello +live/im];
  assert.equal(steps.length, signs.length);
  const seen = [];
  for (const [index, step] of steps.entries()) {
    type(step);
    seen.push((await prints(signs[index]))[0]);
  }
  execFileSync("ffmpeg", ["-v", "error", "-xerror", "-i", join(home, "hello.mp4"), "-map", "0:v", "-map", "0:a", "-f", "null", "-"]);
  const { page } = await openPage(t);
  await page.goto(seen[3]);
  await advances(page);
});

test("the signing examples make tokens that a node accepts", async (t) => {
  const [node] = await cluster(t, { WEIR_SECRET: SECRET });
  for (const [language, program, options] of [["js", process.execPath, ["--input-type=module", "-e"]], ["python", "python3", ["-c"]]]) {
    const token = execFileSync(program, [...options, blocks("docs/access.md", language)[0]], { env: { ...process.env, WEIR_SECRET: SECRET } }).toString().trim();
    const status = async (stream) => (await fetch(`${node.http}/json_${stream}.js?tkn=${token}`)).status;
    assert.deepEqual([await status("room/main"), await status("other")], [404, 401]);
  }
});

test("every link of the manual leads somewhere", () => {
  const anchor = (heading) => heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-");
  for (const page of ["README.md", ...readdirSync(join(ROOT, "docs")).filter((name) => name.endsWith(".md")).map((name) => `docs/${name}`)]) {
    for (const [link, file, part] of read(page).matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)) {
      const target = file ? join(dirname(page), file) : page;
      assert.ok(existsSync(join(ROOT, target)), `${page}: ${link}`);
      assert.ok(!part || [...read(target).matchAll(/^#+ (.*)/gm)].some(([, heading]) => anchor(heading) === part), `${page}: ${link}`);
    }
  }
});
