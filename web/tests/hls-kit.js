import { createHmac } from "node:crypto";
import { readFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { createRequire } from "node:module";

import { SECRET, cluster, token } from "./cluster.js";
import { freePort, start } from "./kit.js";

/** x264 as OBS sets it up. */
export const OBS_DEFAULTS = "-c:v libx264 -preset veryfast -g 250 -bf 2 -sc_threshold 0 -pix_fmt yuv420p -c:a aac";

/** hls.js, and the functions of hls-page.js. */
export const PAGE_SCRIPT = [createRequire(import.meta.url).resolve("hls.js/dist/hls.min.js"), new URL("hls-page.js", import.meta.url)]
  .map((file) => readFileSync(file, "utf8"))
  .join("\n");

/** dash.js and Shaka Player, and the functions of dash-page.js. */
export const DASH_SCRIPT = ["../node_modules/dashjs/dist/modern/umd/dash.all.min.js", "../node_modules/shaka-player/dist/shaka-player.compiled.js", "dash-page.js"]
  .map((file) => readFileSync(new URL(file, import.meta.url), "utf8"))
  .join("\n;");

/** Nodes that each have the URL to publish the channel `a` to. */
export async function rtmpCluster(t, count, settings = {}) {
  const addresses = [];
  while (addresses.length < count) addresses.push(`127.0.0.1:${await freePort()}`);
  const nodes = await cluster(t, ...addresses.map((address) => ({ WEIR_RTMP_LISTEN: address, WEIR_LOG_LEVEL: "info", ...settings })));
  const key = createHmac("sha256", SECRET).update("channel:a").digest("base64url");
  return nodes.map((node, index) => ({ ...node, rtmp: `rtmp://${addresses[index]}/live/a?key=${key}` }));
}

export const playlist = (origin, name) => `${origin}/hls/a/${name}.m3u8?tkn=${token("stream_play", "a")}`;

export const manifest = (origin) => `${origin}/dash/a/manifest.mpd?tkn=${token("stream_play", "a")}`;

export const stream = (t, node, file) => start(t, "ffmpeg", ["-v", "error", "-re", "-i", file, "-map", "0", "-c", "copy", "-f", "flv", node.rtmp], "");

/** Sends each request to the next node, and to another if that one is dead. */
export async function roundRobin(t, nodes) {
  let turn = 0;
  const statuses = new Set();
  const forward = (incoming, outgoing) => {
    const options = { host: "127.0.0.1", port: nodes[turn++ % nodes.length].port, path: incoming.url, headers: incoming.headers };
    const answer = (response) => {
      statuses.add(response.statusCode);
      response.on("error", () => outgoing.destroy()).pipe(outgoing.writeHead(response.statusCode, response.headers));
    };
    request(options, answer)
      .on("error", () => (outgoing.headersSent || outgoing.destroyed ? outgoing.destroy() : forward(incoming, outgoing)))
      .end();
  };
  const server = createServer(forward);
  t.after(() => server.close().closeAllConnections());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  return { origin: `http://127.0.0.1:${server.address().port}`, statuses };
}
