import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { chromium } from "playwright-core";

const target = process.env.CARGO_TARGET_DIR ?? fileURLToPath(new URL("../../target", import.meta.url));
export const WEIR = process.env.WEIR ?? join(target, "debug", "weir");

const scratch = mkdtempSync(join(tmpdir(), "weir-"));
process.once("exit", () => rmSync(scratch, { recursive: true, force: true }));

export async function eventually(what, condition, milliseconds = 60_000) {
  for (const start = Date.now(); ; await sleep(25)) {
    const value = await condition();
    if (value) return value;
    if (Date.now() - start > milliseconds) throw new Error(`waited in vain for: ${what}`);
  }
}

let lastPort = 12_000;

/** It lies below the range that outgoing connections use, so it stays free until its server has started. */
export async function freePort() {
  for (;;) {
    const port = ++lastPort;
    const server = createServer().listen(port, "127.0.0.1");
    const isFree = await once(server, "listening").then(Boolean, () => false);
    await new Promise((resolve) => server.close(resolve));
    if (isFree) return port;
  }
}

/** Starts a program that is killed when the test ends, and waits until it prints `ready`. */
export async function start(t, program, args, ready, env = {}) {
  const child = spawn(program, args, { env: { PATH: process.env.PATH, ...env } });
  t.after(() => child.kill("SIGKILL"));
  child.output = "";
  for (const pipe of [child.stdout, child.stderr]) pipe.on("data", (text) => (child.output += text));
  await once(child, "spawn");
  await eventually(`${program} to start`, () => {
    if (child.exitCode !== null) throw new Error(`${program} exited:\n${child.output}`);
    return child.output.includes(ready);
  });
  return child;
}

export async function openBrowser(t, args = []) {
  const executablePath = process.env.PATH.split(delimiter)
    .map((folder) => join(folder, "chromium"))
    .find(existsSync);
  if (!executablePath) throw new Error("chromium is not on PATH; scripts/test installs it");
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic", ...args] });
  t.after(() => browser.close());
  return browser;
}

/** A folder that is removed when the tests end. */
export function folder() {
  return mkdtempSync(join(scratch, "folder-"));
}
