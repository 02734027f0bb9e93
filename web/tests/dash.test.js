import assert from "node:assert/strict";
import { test } from "node:test";

import { openPage, token } from "./cluster.js";
import { DASH_SCRIPT, OBS_DEFAULTS, manifest, playlist, roundRobin, rtmpCluster, stream } from "./hls-kit.js";
import { eventually, folder, start } from "./kit.js";
import { WITH_B_FRAMES, clip, hasMedia, loop } from "./media.js";

/** The players of a live stream, and how often each joins. GStreamer 1.22 takes half a minute for each join. */
const LIVE = (process.env.PLAYERS ?? "dash.js,Shaka,ffmpeg").split(",");
const JOINS = Number(process.env.JOINS ?? 2);

const inBrowser = (name) => async (t, url, page) => {
  const player = await page.evaluateHandle((args) => window.joinWith(...args), [name, url]);
  const read = ({ video, errors }) => ({ pictures: video.getVideoPlaybackQuality().totalVideoFrames, sound: video.webkitAudioDecodedByteCount, errors });
  return { read: () => player.evaluate(read), leave: () => player.evaluate((player) => player.leave()) };
};

/** `count` says how much the program's output tells of. */
const program = (name, args, count) => async (t, url) => {
  const child = await start(t, name, args(url), "", { HOME: folder(), GST_REGISTRY: REGISTRY });
  return { read: () => ({ ...count(child.output), errors: child.exitCode === null ? [] : [child.output.slice(-500)] }), leave: () => child.kill("SIGKILL") };
};
const REGISTRY = `${folder()}/registry`;
const lines = (text, pattern) => text.match(pattern)?.length ?? 0;

const PLAYERS = {
  "dash.js": inBrowser("dash.js"),
  Shaka: inBrowser("Shaka"),
  ffmpeg: program(
    "ffmpeg",
    (url) => ["-v", "error", "-i", url, "-fps_mode", "passthrough", "-flush_packets", "1", "-f", "framecrc", "-"],
    (output) => ({ pictures: lines(output, /^0,/gm), sound: lines(output, /^1,/gm) }),
  ),
  GStreamer: program(
    "gst-launch-1.0",
    (url) => ["-v", "playbin3", `uri=${url}`, ...["video", "audio"].map((kind) => `${kind}-sink=fakesink name=${kind} sync=true silent=false`)],
    (output) => ({ pictures: lines(output, /video:sink\) \(\d+ bytes/g), sound: lines(output, /audio:sink\) \(\d+ bytes/g) }),
  ),
};

/** Waits until it has shown that many more pictures, and played more sound. */
async function advances(name, player, pictures = 30) {
  const before = await player.read();
  await eventually(`${name} to advance`, async () => {
    const now = await player.read();
    assert.deepEqual(now.errors, [], name);
    return now.pictures > before.pictures + pictures && now.sound > before.sound;
  });
}

/** Resolves with the players once all play. */
async function joinAll(t, names, url) {
  t.page ??= (await openPage(t)).page;
  if (!(await t.page.evaluate(() => "joinWith" in window))) await t.page.addScriptTag({ content: DASH_SCRIPT });
  const join = async (name) => {
    const player = await PLAYERS[name](t, url, t.page);
    await eventually(`${name} to begin`, async () => (await player.read()).pictures > 30);
    await advances(name, player, 1);
    return [name, player];
  };
  return Promise.all(names.map(join));
}

const leaveAll = (players) => Promise.all(players.map(([, player]) => player.leave()));

test("players take DASH with OBS's defaults from several relays, and play through a reconnection", async (t) => {
  const nodes = await rtmpCluster(t, 3);
  const { origin } = await roundRobin(t, nodes.slice(1));
  const file = loop("clip.flv", 900, folder(), clip("once.flv", `${OBS_DEFAULTS} -s 160x90`, 20));
  const streamer = await stream(t, nodes[0], file);
  await hasMedia(nodes[0], "a");
  await eventually("the manifest", async () => (await fetch(manifest(origin))).ok);
  for (let join = 1; join < JOINS; join++) await leaveAll(await joinAll(t, LIVE, manifest(origin)));

  const players = await joinAll(t, LIVE, manifest(origin));
  streamer.kill("SIGKILL");
  let next = await stream(t, nodes[1], file);
  await eventually("a second period", async () => {
    // An encoder tries again when it is denied.
    if (next.exitCode !== null) next = await stream(t, nodes[1], file);
    return (await (await fetch(manifest(origin))).text()).split("<Period ").length === 3;
  });
  // That is more than a player can have had left of the first.
  await Promise.all(players.map(([name, player]) => advances(name, player, 400)));
});

test("Shaka plays low-latency HLS, and DASH plays in low-latency mode with shared URLs, and of a growing recording", async (t) => {
  const [node] = await rtmpCluster(t, 1, { WEIR_HLS_SHARED_URLS: "true" });
  await node.get("/api/v1/rules/all", "PUT", { match: "*", record: true });
  await stream(t, node, loop("clip.flv", 300, folder(), clip("once.flv", `${WITH_B_FRAMES} -s 160x90`, 8)));
  await hasMedia(node, "a");
  await leaveAll(await joinAll(t, ["Shaka"], playlist(node.http, "llhls")));
  await leaveAll(await joinAll(t, LIVE, manifest(node.http)));

  const recording = async () => (await (await node.get("/api/v1/recordings")).json()).items[0];
  await eventually("a recording", async () => (await recording())?.duration > 14);
  const url = `${node.http}${(await recording()).dash_path}?tkn=${token("stream_play", "a")}`;
  await leaveAll(await joinAll(t, ["dash.js", "Shaka"], url));
  await leaveAll(await joinAll(t, ["dash.js", "Shaka", "GStreamer"], `${url}&from=2&to=12`));
});
