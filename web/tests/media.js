import { execFileSync } from "node:child_process";
import { join } from "node:path";

import { token } from "./cluster.js";
import { WEIR, eventually, folder, start } from "./kit.js";

export const H264 = "-c:v libx264 -preset ultrafast -bf 0 -g 25 -c:a aac";
export const WITH_B_FRAMES = "-c:v libx264 -preset veryfast -g 25 -c:a aac";
export const VP9 = "-c:v libvpx-vp9 -deadline realtime -cpu-used 8 -g 25 -c:a libopus";

/** A small picture with a tone. */
export function clip(name, codecs, seconds = 60, into = folder()) {
  const sources = "-v error -f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=sample_rate=48000";
  execFileSync("ffmpeg", [...`${sources} ${codecs} -t ${seconds}`.split(" "), join(into, name)]);
  return join(into, name);
}

/** A long clip that is quick to make. By default it is tiny, in H.264 and AAC. */
export function loop(name, seconds, into = folder(), once = clip("once.ts", `${H264} -s 160x90`, 8)) {
  execFileSync("ffmpeg", ["-v", "error", "-stream_loop", "-1", "-i", once, "-map", "0", "-c", "copy", "-t", seconds, join(into, name)]);
  return join(into, name);
}

export const push = (t, node, stream, codecs) => pushFile(t, node, stream, clip("clip.ts", codecs));

/** Pushes fragments in real time, and waits for the first. */
export async function pushFile(t, node, stream, file) {
  const args = ["push", stream, file, "--url", node.ws.replace(/ws$/, "")];
  const pusher = await start(t, WEIR, args, "", { WEIR_TOKEN: token("stream_publish", stream) });
  await hasMedia(node, stream);
  return pusher;
}

export const hasMedia = (node, stream) => eventually("media", async () => (await (await node.get(`/api/v1/streams/${encodeURIComponent(stream)}`)).json()).shape);

/** Waits until the page's video has shown 30 more frames, and decoded more sound if `hasSound`. */
export async function advances(page, hasSound = true) {
  const read = () => page.locator("video").first().evaluate((video) => [video.getVideoPlaybackQuality().totalVideoFrames, video.currentTime, video.srcObject ? video.srcObject.getAudioTracks().length * video.currentTime : video.webkitAudioDecodedByteCount]);
  let before = await read();
  await eventually("the video to advance", async () => {
    const now = await read();
    if (now[0] < before[0]) before = now;
    return now[0] > before[0] + 30 && now[1] > before[1] + 1 && (!hasSound || now[2] > before[2]);
  });
}
