import { execFileSync } from "node:child_process";
import { createHmac } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";

import { WEIR, folder, freePort, openBrowser, start } from "./kit.js";

/** This host's address in the tests' own network. */
export const HOST = "192.0.2.1";
export const FAKE_MEDIA = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream", "--autoplay-policy=no-user-gesture-required"];
export const SECRET = "the secret of the tests";

export function token(sub, sid) {
  const signed = [{ alg: "HS256" }, { sub, sid }].map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
  return `${signed}.${createHmac("sha256", SECRET).update(signed).digest("base64url")}`;
}

/** Nodes on one Redis, each with its entry of `settings`. */
export async function cluster(t, ...settings) {
  const redis = await freePort();
  const startRedis = () => start(t, "redis-server", ["--port", redis, "--bind", "127.0.0.1", "--save", ""], "Ready to accept");
  const directory = { process: await startRedis(), restart: async () => (directory.process = await startRedis()) };
  const nodes = [];
  for (const extra of settings) {
    const [port, admin] = [await freePort(), await freePort()];
    const process = await start(t, WEIR, ["serve"], "weir is up", {
      JWT_SECRET: SECRET,
      WEIR_REDIS_URL: `redis://127.0.0.1:${redis}`,
      WEIR_LISTEN: `127.0.0.1:${port}`,
      WEIR_RTC_LISTEN: `${HOST}:${port}`,
      WEIR_ADMIN_LISTEN: `127.0.0.1:${admin}`,
      WEIR_RTMP_LISTEN: "off",
      WEIR_DATA_DIR: folder(),
      WEIR_LOG_LEVEL: "debug",
      ...extra,
    });
    const headers = { "content-type": "application/json", authorization: `Bearer ${extra.WEIR_ADMIN_TOKEN ?? ""}` };
    const get = (path, method = "GET", body) => fetch(`http://127.0.0.1:${admin}${path}`, { method, headers, body: body && JSON.stringify(body) });
    const metric = async (name) => Number((await (await get("/metrics")).text()).split(`\nweir_${name} `)[1].split("\n")[0]);
    nodes.push({ port, process, redis: directory, get, metric, admin: `http://127.0.0.1:${admin}`, http: `http://127.0.0.1:${port}`, ws: `ws://127.0.0.1:${port}/ws` });
  }
  return nodes;
}

/** A page on another origin than any node's, with a fake camera and the functions of page.js. */
export async function openPage(t) {
  const page = await (await openBrowser(t, FAKE_MEDIA)).newPage();
  const server = createServer((_, response) => response.end("<!doctype html><body>"));
  t.after(() => server.close());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  await page.goto(`http://127.0.0.1:${server.address().port}/`);
  await page.addScriptTag({ content: readFileSync(new URL("page.js", import.meta.url), "utf8") });
  const remote = (handle) => ({
    call: (method, ...args) => handle.evaluate((client, [method, args]) => client[method](...args), [method, args]),
    get: (field) => handle.evaluate((client, field) => client[field], field),
  });
  const open = async (face, url, stream, options) => {
    const auth = token(options.publish ? "stream_publish" : "stream_play", stream);
    return remote(await page.evaluateHandle(([face, ...args]) => window[face](...args), [face, url, { stream, auth, ...options }]));
  };
  return {
    page,
    signal: (node, stream, options = {}) => open("signal", node.ws, stream, options),
    http: (node, stream, options = {}) => open("http", `${node.http}/${options.publish ? "whip" : "whep"}/${stream}${options.query ?? ""}`, stream, options),
  };
}

/** Applies nftables rules to arriving packets until the test ends. Returns how many they have counted. */
export function filter(t, rules) {
  if (!process.env.IN_TEST_NETWORK) throw new Error("run this through tests/isolated.sh");
  execFileSync("nft", ["-f", "-"], { input: `table inet test { chain input { type filter hook input priority 0; ${rules.join("; ")}; }; }` });
  t.after(() => execFileSync("nft", ["delete", "table", "inet", "test"]));
  return () => [...execFileSync("nft", ["list", "ruleset"]).toString().matchAll(/packets (\d+)/g)].map(([, count]) => Number(count));
}

/** Returns a function that sets the rate of the link to one UDP port, such as "400kbit". It queues for 150 ms. */
export function linkTo(t, port) {
  if (!process.env.IN_TEST_NETWORK) throw new Error("run this through tests/isolated.sh");
  const tc = (line) => execFileSync("tc", line.split(" "), { stdio: "pipe" });
  tc("qdisc add dev lo root handle 1: htb");
  tc("class add dev lo parent 1: classid 1:1 htb rate 1gbit");
  execFileSync("nft", ["-f", "-"], { input: `table inet link { chain output { type filter hook output priority 0; udp dport ${port} meta priority set 0x10001; }; }` });
  t.after(() => (tc("qdisc del dev lo root"), execFileSync("nft", ["delete", "table", "inet", "link"])));
  return (rate) => tc(`qdisc replace dev lo parent 1:1 handle 2: tbf rate ${rate} burst 4kb latency 150ms`);
}
