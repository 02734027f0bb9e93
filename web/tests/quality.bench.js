// Measures how long the player's picture stands still when a viewer changes the quality. Run it by hand, on a quiet machine.

import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { FAKE_MEDIA, cluster } from "./cluster.js";
import { streamer } from "./console-kit.js";
import { eventually, freePort, openBrowser } from "./kit.js";
import { advances, clip, hasMedia } from "./media.js";
import { PATIENCE, faceOf, link, press, videoHas, watch } from "./watch-kit.js";

const RULES = JSON.stringify([{ match: "a", renditions: "ORIGINAL,96x54-25", dvr: "10m" }]);
/** A freeze can follow the change of size. */
const SETTLE_MS = 2300;

function noteLongestPause(video) {
  let last = performance.now();
  const note = (now) => {
    video.longestPause = Math.max(video.longestPause ?? 0, now - last);
    last = now;
    video.requestVideoFrameCallback(note);
  };
  video.requestVideoFrameCallback(note);
}

// The second is OBS's default.
for (const seconds of [2, 8.4]) {
  test(`a keyframe every ${seconds} s`, async (t) => {
    const rtmp = await freePort();
    const [node] = await cluster(t, { WEIR_RTMP_LISTEN: `127.0.0.1:${rtmp}`, WEIR_RULES: RULES, WEIR_ENCODER_PRESET: "ultrafast" });
    await streamer(t, rtmp, "a", clip("a.flv", `-s 160x90 -c:v libx264 -preset veryfast -g ${Math.round(25 * seconds)} -sc_threshold 0 -c:a aac`, 200));
    await hasMedia(node, "a");
    const page = await watch(t, await openBrowser(t, FAKE_MEDIA), link(node, "a"));
    await eventually("HLS", async () => (await faceOf(page)) === "hls", PATIENCE);
    await page.$eval("video", noteLongestPause);
    await press(page, "Settings");
    for (const place of ["live", "rewound"]) {
      if (place === "rewound") await page.$eval("video", (video) => (video.currentTime -= 25));
      await advances(page);
      const pauses = [];
      for (let count = 0; count < 6; count++) {
        const height = await page.$eval("video", (video) => ((video.longestPause = 0), video.videoHeight === 54 ? 90 : 54));
        await page.getByRole("combobox", { name: "Quality" }).selectOption(`${height}p`);
        await videoHas(page, (video, height) => video.videoHeight === height, height);
        await sleep(SETTLE_MS);
        pauses.push(await page.$eval("video", (video) => Math.round(video.longestPause)));
      }
      console.log(`${place}: the longest pauses are ${pauses.join(", ")} ms, where a picture lasts 40`);
    }
  });
}
