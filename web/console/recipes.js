// What OBS, ffmpeg and a web page need for one stream, ready to be copied.

import { mediaUrl, token } from "./api.js";
import { h } from "./dom.js";
import { empty, snippet } from "./parts.js";

/** @typedef {import("./api.js").Site & { srt_port?: number | null, srt_encrypted?: boolean }} Site */

const DAY_SECONDS = 86_400;
const TEST_PICTURE = "ffmpeg -re -f lavfi -i testsrc2=size=640x360:rate=30 -f lavfi -i sine -c:v libx264 -preset veryfast -g 60 -bf 0 -c:a aac";

export const isChannel = (/** @type {string} */ stream) => /^[\w-]{1,128}$/.test(stream);
const hint = (/** @type {string} */ text) => h("p", { class: "dim" }, text);

/**
 * @param {Site} site
 * @param {string} stream
 * @param {string} derivedKey
 */
function rtmp(site, stream, derivedKey) {
  const base = site.rtmp_url ?? (site.rtmp_port && `rtmp://${new URL(mediaUrl(site)).hostname}:${site.rtmp_port}`);
  if (!base) return [empty("This node has no RTMP listener.")];
  if (!isChannel(stream)) return [empty("RTMP needs a name of only letters, digits, dashes and underscores.")];
  const server = `${base.replace(/\/$/, "")}/live`;
  const key = `${stream}?key=${site.verifies_keys ? "KEY_FROM_YOUR_APPLICATION" : derivedKey || "any"}`;
  return [
    snippet("OBS server", server),
    snippet("OBS stream key", key),
    snippet("ffmpeg command", `${TEST_PICTURE} -f flv '${server}/${key}'`),
    hint("In OBS, choose the service Custom. The server is the same for every streamer."),
  ];
}

/**
 * @param {Site} site
 * @param {string} stream
 * @param {string} publishToken
 */
function srt(site, stream, publishToken) {
  if (!site.srt_port) return [empty("This node has no SRT listener.")];
  // Programs disagree on how anything else is written in a URL.
  if (!/^[\w./-]+$/.test(stream)) return [empty("An SRT URL needs a name of only letters, digits, dashes, underscores, dots and slashes.")];
  const id = ["publish", stream, publishToken].filter(Boolean).join(":");
  const url = `srt://${new URL(mediaUrl(site)).hostname}:${site.srt_port}?streamid=${id}${site.srt_encrypted ? "&passphrase=YOUR_PASSPHRASE" : ""}`;
  return [
    snippet("SRT URL", url),
    snippet("ffmpeg over SRT", `${TEST_PICTURE} -f mpegts '${url}'`),
    hint(`For links that lose packets. In OBS, this URL is the server, and the key stays empty.${site.srt_encrypted ? " The passphrase is the value of WEIR_SRT_PASSPHRASE." : ""}`),
  ];
}

/**
 * @param {Site} site
 * @param {string} stream
 * @param {string} playToken
 */
function forViewers(site, stream, playToken) {
  const base = mediaUrl(site);
  const path = encodeURIComponent(stream);
  const query = playToken && `?tkn=${playToken}`;
  return [
    snippet("Link", `${base}watch/${path}${query}`),
    snippet("Embed snippet", `<iframe src="${base}watch/${path}${query}" title="Live stream" style="width: 100%; max-width: 640px; aspect-ratio: 16 / 9; border: 0" allow="autoplay; fullscreen"></iframe>`),
    snippet("HLS playlist", `${base}hls/${path}/master.m3u8${query}`),
  ];
}

/**
 * The contents of each card.
 * @param {Site} site
 * @param {string} stream
 */
export async function recipes(site, stream) {
  const [playing, publishing, key] = await Promise.all([token("play", stream, DAY_SECONDS), token("publish", stream, DAY_SECONDS), isChannel(stream) ? token("key", stream) : ""]);
  const tokens = [
    ...(publishing ? [snippet("Publish token", publishing)] : []),
    ...(playing ? [snippet("Play token", playing)] : []),
    hint(playing || publishing ? "Tokens, and the links and SRT URLs that hold them, last for a day." : "No secret is set, so none is needed."),
  ];
  return { rtmp: rtmp(site, stream, key), srt: srt(site, stream, publishing), viewers: forViewers(site, stream, playing), tokens };
}
