import { execFileSync } from "node:child_process";

import { SECRET, token } from "./cluster.js";
import { WEIR, start } from "./kit.js";
import { H264, clip, hasMedia } from "./media.js";

export const TINY = `${H264} -s 160x90`;

export const api = async (node, path) => (await node.get(`/api/v1/${path}`)).json();

/** Pushes six seconds in a loop, for longer than any test takes. */
export async function pushLoop(t, node, stream, codecs) {
  const short = clip("short.mkv", codecs, 6);
  execFileSync("ffmpeg", ["-v", "error", "-stream_loop", "100", "-i", short, "-c", "copy", `${short}.ts`]);
  await start(t, WEIR, ["push", stream, `${short}.ts`, "--url", node.ws.replace(/ws$/, "")], "", { WEIR_TOKEN: token("stream_publish", stream) });
  await hasMedia(node, stream);
}

/** Streams that are live and have no media, for as long as the page stays. */
export function silentStreams(page, node, streams) {
  const requests = streams.map((stream) => `PUSH:${new URLSearchParams({ stream, auth: token("stream_publish", stream) })}`);
  const publishAll = ([url, requests]) => {
    for (const request of requests) new WebSocket(url).onopen = ({ target }) => (target.send(request), setInterval(() => target.send("H"), 10_000));
  };
  return page.evaluate(publishAll, [node.ws.replace(/ws$/, ""), requests]);
}

/** Loops a file into a channel over RTMP, at this share of real time. */
export function streamer(t, port, channel, file, speed = 1) {
  return start(t, "ffmpeg", ["-readrate", speed, "-stream_loop", "-1", "-i", file, "-c", "copy", "-f", "flv", keyedUrl(port, channel)], "Output #0");
}

/** Reads a channel with its key, as an encoder of another maker does. */
export function outsideEncoder(t, port, channel) {
  return start(t, "ffmpeg", ["-i", keyedUrl(port, channel), "-c", "copy", "-f", "null", "-"], "Output #0");
}

function keyedUrl(port, channel) {
  const key = execFileSync(WEIR, ["token", "key", channel], { env: { JWT_SECRET: SECRET } }).toString().trim();
  return `rtmp://127.0.0.1:${port}/${channel}/${key}`;
}

/** Asks for playlists as an HLS player does, from each of `nodes` in turn, until the test ends. */
export async function hlsViewer(t, nodes, stream) {
  const master = `${nodes[0].http}/hls/${stream}/master.m3u8?tkn=${token("stream_play", stream)}`;
  const variant = new URL((await (await fetch(master)).text()).split("\n").find((line) => line && !line.startsWith("#")), master);
  let turn = 0;
  // A node may be stopped on purpose.
  const reloading = setInterval(() => fetch(nodes[turn++ % nodes.length].http + variant.pathname + variant.search).then((response) => response.text()).catch(() => {}), 500);
  t.after(() => clearInterval(reloading));
}
