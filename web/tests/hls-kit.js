import { createHmac } from "node:crypto";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";

import { SECRET, cluster, token } from "./cluster.js";
import { freePort } from "./kit.js";

/** x264 as OBS sets it up. */
export const OBS_DEFAULTS = "-c:v libx264 -preset veryfast -g 250 -bf 2 -sc_threshold 0 -pix_fmt yuv420p -c:a aac";

/** hls.js, and the functions of hls-page.js. */
export const PAGE_SCRIPT = [createRequire(import.meta.url).resolve("hls.js/dist/hls.min.js"), new URL("hls-page.js", import.meta.url)]
  .map((file) => readFileSync(file, "utf8"))
  .join("\n");

/** Nodes that each have the URL to publish the channel `a` to. */
export async function rtmpCluster(t, count, settings = {}) {
  const addresses = [];
  while (addresses.length < count) addresses.push(`127.0.0.1:${await freePort()}`);
  const nodes = await cluster(t, ...addresses.map((address) => ({ WEIR_RTMP_LISTEN: address, WEIR_LOG_LEVEL: "info", ...settings })));
  const key = createHmac("sha256", SECRET).update("channel:a").digest("base64url");
  return nodes.map((node, index) => ({ ...node, rtmp: `rtmp://${addresses[index]}/live/a?key=${key}` }));
}

export const playlist = (origin, name) => `${origin}/hls/a/${name}.m3u8?tkn=${token("stream_play", "a")}`;
