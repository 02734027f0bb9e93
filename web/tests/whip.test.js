import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect } from "node:net";
import { test } from "node:test";

import { HOST, cluster, filter, openPage } from "./cluster.js";
import { plays, sends } from "./expect.js";
import { OBS_DEFAULTS, rtmpCluster } from "./hls-kit.js";
import { eventually, freePort, start } from "./kit.js";
import { clip, hasMedia } from "./media.js";

/** Serves the nodes in turn under /video/live, and tells them nothing of that prefix. */
async function prefixingProxy(t, nodes) {
  let turn = 0;
  const proxy = createServer((incoming, outgoing) => {
    const [, path] = incoming.url.match(/^\/video\/live(\/.*)/) ?? [];
    if (!path) return outgoing.writeHead(404).end();
    const { port } = nodes[incoming.method === "POST" ? 0 : 1 + (turn++ % (nodes.length - 1))];
    const forward = (answer) => answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers));
    incoming.pipe(request({ host: "127.0.0.1", port, path, method: incoming.method, headers: incoming.headers }, forward));
  });
  t.after(() => proxy.close());
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  return { http: `http://127.0.0.1:${proxy.address().port}/video/live` };
}

test("PATCH and DELETE reach a session through other nodes, behind a path prefix", async (t) => {
  const [[a, b, c], page] = await Promise.all([cluster(t, {}, {}, {}), openPage(t)]);
  const publisher = await page.http(await prefixingProxy(t, [a, b, c]), "room/main", { publish: "DUAL" });
  const viewer = await page.http(await prefixingProxy(t, [b, c, a]), "room/main");
  await plays(viewer);
  for (const client of [publisher, viewer]) assert.deepEqual([...new Set(await client.get("heard"))], [204]);

  const location = await publisher.get("location");
  const restart = { method: "PATCH", headers: { "content-type": "application/trickle-ice-sdpfrag" }, body: "a=ice-ufrag:new\r\n" };
  assert.equal((await fetch(location, restart)).status, 422);
  assert.equal((await fetch(`${location}0`, { method: "DELETE" })).status, 404);
  assert.equal((await fetch(location, { method: "DELETE" })).status, 200);
  await eventually("the viewer to be closed", async () => (await viewer.call("stats")).state === "closed");
  assert.equal((await fetch(location, { method: "DELETE" })).status, 404);
});

test("a WHEP viewer keeps its connection when the publisher moves to another node and face", async (t) => {
  const [[a, b, c], page] = await Promise.all([cluster(t, {}, { WEIR_RTC_CODECS: "h264" }, {}), openPage(t)]);
  await page.http(a, "a", { publish: "DUAL", only: "H264" });
  const viewer = await page.http(c, "a");
  assert.equal((await plays(viewer)).video.codec, "video/H264");
  a.process.kill("SIGKILL");
  await page.signal(b, "a", { publish: "DUAL" });
  await sends(b);
  assert.equal((await plays(viewer)).video.packetsLost, 0);

  const { items } = await (await b.get("/api/v1/sessions?role=viewer")).json();
  assert.equal((await b.get(`/api/v1/sessions/${items[0].id}`, "DELETE")).status, 204);
  await eventually("the kick", async () => (await viewer.call("stats")).state === "closed");
});

test("stereo stays stereo", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  for (const face of ["http", "signal"]) {
    await page[face](a, face, { publish: "AUDIO", tones: true });
    const viewer = await page[face](b, face);
    await plays(viewer, "AUDIO");
    await eventually(`each channel's own tone, by ${face}`, async () => `${await viewer.call("pitches")}` === "400,2000");
  }
});

test("a stream with OBS's defaults plays through a relay, by one job for all its viewers", async (t) => {
  const [[a, b], page] = await Promise.all([rtmpCluster(t, 2), openPage(t)]);
  await start(t, "ffmpeg", ["-v", "error", "-re", "-i", clip("obs.flv", OBS_DEFAULTS), "-c", "copy", "-f", "flv", a.rtmp], "");
  await hasMedia(a, "a");
  for (const face of ["http", "signal"]) assert.equal((await plays(await page[face](b, "a"))).video.codec, "video/H264");
  assert.deepEqual((await (await a.get("/api/v1/jobs")).json()).items.flatMap((job) => job.kind ?? []), ["realtime"]);
});

async function coturn(t, login = "-u node:hunter2") {
  const port = await freePort();
  const options = `-n --log-file stdout --pidfile= --no-cli --no-tls --no-dtls --no-tcp -a -r weir ${login} -L ${HOST} -E ${HOST} -p ${port}`;
  await start(t, "turnserver", options.split(" "), "");
  await eventually("coturn to listen", () => execFileSync("ss", ["-Hlun", `sport = ${port}`]).length > 0);
  return { port, settings: { TURN_SERVER: `turn:${HOST}:${port}`, TURN_USERNAME: "node", TURN_PASSWORD: "hunter2" } };
}

const logs = (node, text) => eventually(text, () => node.process.output.includes(text));

test("a node that no peer can reach serves them through TURN", async (t) => {
  const turn = await coturn(t);
  const [[a, refused], page] = await Promise.all([cluster(t, turn.settings, { ...turn.settings, TURN_PASSWORD: "hunter3" }), openPage(t)]);
  filter(t, [`udp dport ${a.port} udp sport != ${turn.port} drop`]);
  await Promise.all([logs(a, "TURN relays for this node"), logs(refused, "the TURN server refused")]);
  await page.signal(a, "a", { publish: "DUAL" });
  const viewer = await page.http(a, "a");
  assert.equal((await plays(viewer)).path[1], "relay");
  assert.equal(await viewer.get("links"), null);
  assert.ok(!a.process.output.includes("hunter"));
});

test("a client that can only use TURN is told the server, if that is allowed", async (t) => {
  const turn = await coturn(t);
  const [[a], page] = await Promise.all([cluster(t, { ...turn.settings, WEIR_RTC_TURN_SHARE: "true" }), openPage(t)]);
  await page.http(a, "a", { publish: "DUAL" });
  assert.equal((await plays(await page.http(a, "a", { relayOnly: true }))).path[0], "relay");
});

test("with a shared secret, each client gets a TURN password of its own that expires", async (t) => {
  const turn = await coturn(t, "--use-auth-secret --static-auth-secret hunter2");
  const settings = { WEIR_RTC_TURN: turn.settings.TURN_SERVER, WEIR_RTC_TURN_SECRET: "hunter2", WEIR_RTC_TURN_LIFETIME: "10m" };
  const [[a], page] = await Promise.all([cluster(t, settings), openPage(t)]);
  await logs(a, "TURN relays for this node");
  const publisher = await page.http(a, "a", { publish: "DUAL" });
  const viewer = await page.http(a, "a", { relayOnly: true });
  assert.equal((await plays(viewer)).path[0], "relay");
  const links = [await publisher.get("links"), await viewer.get("links")];
  const left = links[0].match(/username="(\d+):/)[1] - Date.now() / 1000;
  assert.ok(links[0] !== links[1] && !links.join().includes("hunter") && left > 500 && left < 601, links[0]);
});

test("with UDP blocked, publishing and playing go over TCP", async (t) => {
  const port = await freePort();
  const [[a, b], page] = await Promise.all([cluster(t, { WEIR_RTC_TCP_LISTEN: `${HOST}:${port}` }, { WEIR_RTC_TCP_LISTEN: `${HOST}:${await freePort()}` }), openPage(t)]);
  filter(t, ["meta l4proto udp drop"]);
  await page.http(a, "a", { publish: "DUAL" });
  for (const face of ["http", "signal"]) assert.equal((await plays(await page[face](b, "a"))).remote.protocol, "tcp");

  // One says nothing, one stops inside a datagram, and one announces more than a datagram holds.
  const strangers = [[], [0, 100, 1], [255, 255]].map((bytes) => connect(port, HOST).on("error", () => {}).resume().on("connect", function () { this.write(Buffer.from(bytes)); }));
  await eventually("the strangers to be dropped", () => strangers.every((socket) => socket.closed));
});

test("an ICE restart through any node moves a publisher and a viewer to new paths", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  const clients = [await page.http(await prefixingProxy(t, [a, b]), "a", { publish: "DUAL" }), await page.http(b, "a")];
  await plays(clients[1]);
  const ports = await Promise.all(clients.map(async (client) => (await client.call("stats")).port));
  filter(t, [`udp dport { ${ports} } drop`, `udp sport { ${ports} } drop`]);
  for (const client of clients) assert.equal(await client.call("restartIce"), 200);
  await eventually("a new path", async () => !ports.includes((await clients[1].call("stats")).port));
  await plays(clients[1]);
});

test("a WHEP viewer's connection ends at once when its node drains", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, { WEIR_DRAIN_DELAY: "0s", WEIR_DRAIN_PERIOD: "0s" }), openPage(t)]);
  await page.http(a, "a", { publish: "DUAL" });
  const viewer = await page.http(b, "a");
  await plays(viewer);
  const began = Date.now();
  b.process.kill("SIGTERM");
  await eventually("DTLS to close", async () => (await viewer.call("dtlsState")) === "closed");
  const closed = Date.now() - began;
  await eventually("the end", async () => (await viewer.get("state")) !== "connected");
  t.diagnostic(`DTLS closed after ${closed} ms, ${await viewer.get("state")} after ${Date.now() - began} ms`);
});

test("a node is reached at its public address, whether that is set or found by STUN", async (t) => {
  const [turn, port] = [await coturn(t), await freePort()];
  const set = { WEIR_RTC_LISTEN: `:${port}`, WEIR_RTC_PUBLIC_ADDRESS: HOST };
  const found = { WEIR_RTC_PUBLIC_ADDRESS: "192.0.2.9", STUN_SERVER: `stun:${HOST}:${turn.port}` };
  const [[a, b], page] = await Promise.all([cluster(t, set, found), openPage(t)]);
  await logs(b, "STUN found");
  const publisher = await page.http(a, "a", { publish: "DUAL" });
  assert.deepEqual([...new Set((await publisher.get("answer")).match(/\S+ \d+ typ \w+/g))], [`${HOST} ${port} typ host`]);
  assert.equal((await plays(await page.http(b, "a"))).path[1], "srflx");
});
