import { isDeepStrictEqual } from "node:util";

import { eventually } from "./kit.js";

/** Waits until 30 more frames are decoded and audio with sound in it has come, for the kinds in `type`. */
export async function plays(viewer, type = "DUAL") {
  const before = await viewer.call("stats");
  return eventually(`${type} to play`, async () => {
    const stats = await viewer.call("stats");
    const grew = (kind, field, by) => stats[kind]?.[field] > (before[kind]?.[field] ?? 0) + by;
    const hasSound = grew("audio", "totalSamplesReceived", 48_000) && grew("audio", "totalAudioEnergy", 0);
    return (type === "AUDIO" || grew("video", "framesDecoded", 30)) && (type === "VIDEO" || hasSound) && stats;
  });
}

export async function hears(client, ...expected) {
  let heard;
  await eventually(expected, async () => isDeepStrictEqual((heard = await client.get("heard")), expected)).catch((error) => {
    throw new Error(`${error.message}, and heard: ${heard}`);
  });
}

export const sends = (node) => eventually("media", async () => (await node.metric('received_bytes_total{from="publisher"}')) > 5000);
