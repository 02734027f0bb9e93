// The page to share or embed: /watch/{stream}?tkn=…&faces=mp4,fragments, or /watch/recordings/{id}

import { createPlayer } from "../weir/player.js";

const RECORDING = /^recordings\/([0-9a-f]{32}-[0-9a-f]{11}|hls\.[\w-]+\.[\w-]+)$/;
const MAX_NAME_CHARS = 255;

const main = document.getElementsByTagName("main")[0];
const query = new URLSearchParams(location.search);

/** @param {string} advice */
function explain(advice) {
  const problem = /** @type {HTMLElement} */ (document.getElementById("problem"));
  document.title = problem.children[0].textContent = "This link is broken";
  problem.children[1].textContent = advice;
  problem.hidden = false;
}

/** @param {string} name */
function watch(name) {
  const recording = name.match(RECORDING)?.[1];
  const flag = (/** @type {string} */ option) => (query.has(option) ? !["0", "false"].includes(query.get(option) ?? "") : undefined);
  document.title = recording ? "Recording" : name;
  const { element } = createPlayer(main, {
    ...(recording ? { recording } : { stream: name }),
    token: query.get("tkn") ?? "",
    faces: /** @type {import("../weir.js").Face[] | undefined} */ (query.get("faces")?.match(/webrtc|mp4|webm|fragments|hls/g) ?? undefined),
    autoplay: flag("autoplay"),
    muted: flag("muted"),
    onStatus: ({ state, face = "" }) => Object.assign(document.body.dataset, { state, face }),
  });
  // So that the keys work at once. In a frame, the focus is left to the page around it.
  if (window === top) element.querySelector("link")?.addEventListener("load", () => element.focus());
}

function nameInPath() {
  try {
    return decodeURIComponent(location.pathname.slice(location.pathname.indexOf("/watch/") + "/watch/".length));
  } catch {
    return undefined;
  }
}

const name = nameInPath();
if (name === undefined) explain("The stream's name in it cannot be read. Check that you copied all of the link. A % in a name is written as %25.");
else if (name === "") explain("It names no stream. A link looks like /watch/my-stream.");
else if ([...name].length > MAX_NAME_CHARS) explain(`The stream's name in it is longer than ${MAX_NAME_CHARS} characters. Check the link.`);
else watch(name);
