import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { WEIR, eventually, folder } from "./kit.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const read = (page) => readFileSync(join(ROOT, page), "utf8");

/** The code blocks of a page, or of its section under `heading`. */
export function blocks(page, language, heading) {
  const text = heading ? read(page).split("\n## ").find((section) => section.startsWith(heading)) : read(page);
  return [...text.matchAll(new RegExp(`\`\`\`${language}\n(.*?)\`\`\``, "gs"))].map(([, block]) => block);
}

/** A shell in an empty folder. Its `cargo` gives the binary that was built for the tests, in place of a release build. */
export function shell(t) {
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
