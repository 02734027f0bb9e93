// Plays the fragment face.

import { header, segment } from "./mp4.js";
import { demux } from "./mpegts.js";
import { Refused, Unfit } from "./refusals.js";
import { Sink } from "./sink.js";
import { converse } from "./socket.js";

const TICKS_PER_SECOND = 90_000;

/**
 * @param {import("./attempts.js").Attempt} attempt
 * @param {import("./play.js").Screen} screen
 */
export function playFragments(attempt, { video, leftOut, start, attach }) {
  /** @type {Sink | undefined} */
  let sink;
  let [setup, seconds, shift, end] = ["", 0, 0, 0];
  /** @type {(fragment: Uint8Array, send: (text: string) => void) => void} */
  const show = (fragment, send) => {
    const { tracks, foreign } = demux(fragment);
    if (!sink) foreign.forEach((kind) => leftOut(`${kind} track is left out: this player reads only H.264 and AAC from fragments`));
    // Only a fragment with a keyframe says how its video is coded.
    const isWhole = tracks.length > 0 && tracks.every((track) => track.config.length > 0);
    if (isWhole && setup !== (setup = tracks.map((track) => track.config).join())) {
      sink = new Sink(video, `video/mp4;codecs="${tracks.map((track) => track.codec)}"`);
      sink.append(header(tracks));
      attach({ ...sink.controls, report: (data) => send(`CMCD:${new URLSearchParams({ data })}`) });
      start();
    }
    if (!sink && tracks.length === 0) throw new Unfit("the fragments have no H.264 or AAC");
    if (!sink || tracks.length === 0) return;
    const [first, last] = [tracks[0].frames[0], tracks[0].frames[tracks[0].frames.length - 1]];
    // The source's clock may wrap or start anew.
    if (Math.abs(first.time + shift - end) > TICKS_PER_SECOND / 2) shift = Math.max(end, TICKS_PER_SECOND) - first.time;
    end = last.time + last.duration + shift;
    sink.slackSeconds = 1 + 3 * seconds;
    for (const track of tracks) sink.append(segment(track, shift));
  };
  /** @type {import("./socket.js").Talk["hear"]} */
  const hear = (data, send) => {
    if (typeof data !== "string") return show(new Uint8Array(data), send);
    const [type] = data.split(":");
    const parameters = new URLSearchParams(data.slice(type.length + 1));
    const message = parameters.get("message") ?? "";
    if (type === "E") throw message.includes("left out") ? new Unfit(message) : new Refused(message);
    if (type === "NOTE") leftOut(message);
    if (type === "F") {
      seconds = Number(parameters.get("duration"));
      if (!sink) attempt.found();
    }
    return type === "CLOSE";
  };
  const hello = `PULL:${new URLSearchParams({ stream: attempt.stream, auth: attempt.token, max_initial_fragments: "2" })}`;
  return converse(attempt, { url: attempt.base, hello, heartbeat: "H", silenceMs: () => 60_000, hear });
}
