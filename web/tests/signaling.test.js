import assert from "node:assert/strict";
import { test } from "node:test";

import { cluster, filter, openPage } from "./cluster.js";
import { hears, plays, sends } from "./expect.js";
import { eventually } from "./kit.js";

test("each stream type is published on one node and played on another", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  for (const type of ["AUDIO", "VIDEO", "DUAL"]) {
    const publisher = await page.signal(a, type, { publish: type });
    const viewer = await page.signal(b, type);
    const { audio, video } = await plays(viewer, type);
    assert.deepEqual([audio !== undefined, video !== undefined], [type !== "VIDEO", type !== "AUDIO"]);
    const stream = await (await b.get(`/api/v1/streams/${type}`)).json();
    assert.deepEqual([stream.shape, stream.viewers, stream.nodes.length, stream.bitrate > 0], ["rtp", 1, 2, true]);
    await Promise.all([viewer.call("close"), publisher.call("close")]);
    await hears(publisher, "OK", "OFFER", "CLOSE");
  }
  await eventually("everything to be freed", async () => (await a.metric("rtc_peers")) + (await b.metric("buffer_bytes")) === 0);
});

for (const codec of ["VP8", "H264", "VP9", "AV1"]) {
  test(`${codec} passes through, and a late joiner has a picture`, async (t) => {
    const [[a, b], page] = await Promise.all([cluster(t, { WEIR_RTC_CODECS: codec }, {}), openPage(t)]);
    await page.signal(a, "a", { publish: "VIDEO" });
    await plays(await page.signal(a, "a"), "VIDEO");
    const late = await page.signal(b, "a");
    assert.equal((await plays(late, "VIDEO")).video.codec, `video/${codec}`);
    t.diagnostic(`first picture after ${Math.round(await late.get("firstPicture"))} ms`);
  });
}

test("a player stands by, and follows publishers that come and go on other nodes", async (t) => {
  const [[a, b, c], page] = await Promise.all([cluster(t, {}, {}, {}), openPage(t)]);
  const viewer = await page.signal(c, "a");
  const heard = ["OK", "STANDBY"];
  await hears(viewer, ...heard);
  const gets = async (...messages) => {
    await hears(viewer, ...(heard.push(...messages), heard));
    if (heard.at(-1) === "OFFER") await plays(viewer);
  };
  const first = await page.signal(a, "a", { publish: "DUAL" });
  await gets("OFFER");
  await first.call("close");
  await gets("STANDBY");
  const second = await page.signal(b, "a", { publish: "DUAL" });
  await gets("OFFER");
  await page.signal(a, "a", { publish: "DUAL" });
  await hears(second, "OK", "OFFER", "PUBLISH_ERROR: another publisher took over this stream");
  await gets("STANDBY", "OFFER");
  a.process.kill("SIGKILL");
  await page.signal(b, "a", { publish: "DUAL" });
  await gets("STANDBY", "OFFER");
  c.process.kill("SIGINT");
  await gets(1012);
});

test("video keeps decoding while 5% of the packets are lost each way, for publisher and viewer", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  const lossy = [a, b].flatMap(({ port }) => [`udp dport ${port}`, `udp sport ${port}`]);
  const dropped = filter(t, lossy.map((match) => `${match} numgen random mod 100 < 5 counter drop`));
  const publisher = await page.signal(a, "a", { publish: "DUAL" });
  const viewer = await page.signal(b, "a");
  const counts = async () => [(await publisher.call("stats")).video, (await viewer.call("stats")).video];
  await plays(viewer);
  const before = await counts();
  await eventually("300 frames", async () => (await counts())[0].framesSent > before[0].framesSent + 300, 60_000);
  const [sent, received] = await counts();
  const [sentFrames, decoded] = [sent.framesSent - before[0].framesSent, received.framesDecoded - before[1].framesDecoded];
  t.diagnostic(`${decoded} of ${sentFrames} frames decoded, ${received.keyFramesDecoded} keyframes; dropped ${dropped()}`);
  assert.ok(decoded > 0.9 * sentFrames && received.keyFramesDecoded < 10);
  assert.ok(dropped().every((count) => count > 0) && sent.retransmittedPacketsSent > 0 && (await b.metric("rtc_resent_packets_total")) > 0);
});

test("a publisher learns within seconds that the path has room", async (t) => {
  const [[a], page] = await Promise.all([cluster(t, {}), openPage(t)]);
  const publisher = await page.signal(a, "a", { publish: "DUAL" });
  // It starts at 300 kbit/s, and on loss reports alone would take over 15 s to get here.
  await eventually("its estimate to rise", async () => (await publisher.call("stats")).bandwidth > 1_200_000, 14_000);
});

test("a crowd of joiners on two nodes costs the publisher two keyframes a second at most", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  const publisher = await page.signal(a, "a", { publish: "VIDEO" });
  await sends(a);
  const requests = async () => (await publisher.call("stats")).video.pliCount;
  const [start, before] = [Date.now(), await requests()];
  const viewers = await Promise.all(Array.from({ length: 16 }, (_, index) => page.signal([a, b][index % 2], "a")));
  await eventually("16 pictures", async () => (await Promise.all(viewers.map((viewer) => viewer.get("firstPicture")))).every(Boolean));
  // Often none, since a joiner starts from the last keyframe that its node has.
  const count = (await requests()) - before;
  t.diagnostic(`${count} requests in ${Date.now() - start} ms`);
  assert.ok(count <= 1 + (Date.now() - start) / 500);
});

test("sound and picture stay together through a relay", async (t) => {
  const [[a, b], page] = await Promise.all([cluster(t, {}, {}), openPage(t)]);
  await page.signal(a, "a", { publish: "DUAL", marks: true });
  const viewer = await page.signal(b, "a");
  // A browser estimates these only from sender reports, which are what it lines the tracks up by.
  await eventually("both clocks", async () => {
    const { audio, video } = await viewer.call("stats");
    return audio?.estimatedPlayoutTimestamp && video?.estimatedPlayoutTimestamp;
  });
  const lags = (await viewer.call("lags", 7)).sort((x, y) => x - y);
  t.diagnostic(`the picture lags by ${lags.map(Math.round)} ms`);
  assert.ok(Math.abs(lags[3]) < 100);
});

test("a viewer with no codec in common is told so", async (t) => {
  const [[a], page] = await Promise.all([cluster(t, {}), openPage(t)]);
  await page.signal(a, "a", { publish: "DUAL" });
  await sends(a);
  await hears(await page.signal(a, "a", { only: "VP8" }), "OK", "OFFER", "INCOMPATIBLE_MEDIA: no codec in common: the stream has H264");
  const refused = await page.http(a, "a", { only: "VP8" });
  assert.deepEqual([await refused.get("status"), JSON.parse(await refused.get("answer")).detail], [422, "no codec in common: the stream has H264"]);
});
