import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { existsSync, readFileSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

import { SECRET, cluster, openPage } from "./cluster.js";
import { WEIR, eventually, folder } from "./kit.js";
import { advances } from "./media.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const read = (page) => readFileSync(join(ROOT, page), "utf8");
const blocks = (page, language) => [...read(page).matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"))].map(([, block]) => block);

/** A shell in an empty folder. Its `cargo` gives the binary that was built for the tests, in place of a release build. */
function shell(t) {
  const [home, bin] = [folder(), folder()];
  const cargo = `case "$*" in "install --locked --path .") ln -s ${WEIR} ${bin}/weir;; "run --release -- "*) shift 3; exec ${WEIR} "$@";; *) exit 1;; esac`;
  writeFileSync(join(bin, "cargo"), `#!/bin/sh\n${cargo}\n`, { mode: 0o755 });
  const child = spawn("bash", ["-e"], { cwd: home, env: { PATH: `${bin}:${process.env.PATH}` }, detached: true });
  t.after(() => process.kill(-child.pid, "SIGKILL"));
  let output = "";
  for (const pipe of [child.stdout, child.stderr]) pipe.on("data", (text) => (output += text));
  const prints = (pattern) => eventually(`${pattern}`, () => output.match(pattern)).catch((error) => assert.fail(`${error.message} in:\n${output}`));
  return { home, type: (text) => child.stdin.write(text), prints };
}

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
