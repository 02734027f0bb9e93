// The page to share or embed: /watch/{stream}?tkn=…&faces=mp4,fragments

import { play } from "../weir.js";

const WORDS = { connecting: "Connecting…", live: "", waiting: "Waiting for the stream to begin", reconnecting: "Reconnecting…", failed: "This stream cannot be played", stopped: "" };

const query = new URLSearchParams(location.search);
const stream = decodeURIComponent(location.pathname.slice(location.pathname.indexOf("/watch/") + "/watch/".length));
const [video, status] = [document.getElementsByTagName("video")[0], document.getElementsByTagName("p")[0]];
const faces = query.get("faces")?.match(/webrtc|mp4|webm|fragments/g) ?? undefined;

document.title = stream;
play(video, {
  stream,
  token: query.get("tkn") ?? "",
  faces: /** @type {import("../weir.js").Face[] | undefined} */ (faces),
  onStatus({ state, face = "", detail }) {
    Object.assign(document.body.dataset, { state, face });
    status.textContent = state === "failed" ? `${WORDS.failed}: ${detail}` : WORDS[state];
  },
});
