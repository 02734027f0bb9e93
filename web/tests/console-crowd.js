// What the admin API of a large cluster with long names would answer.

const many = (length, make) => Array.from({ length }, (_, index) => make(index));
const pick = (index, ...choices) => choices[index % choices.length];
const ago = (seconds) => new Date(Date.now() - seconds * 1000).toISOString();
const node = (index) => `weir-edge-7d9f8c6b54-x${index}k2p.eu-central-1.svc.cluster.local`;
const name = (index) => pick(index, `sport/${index}`, `customers/northern-broadcasting-corporation/events/2030/the-annual-general-meeting-${index}`, `${"W".repeat(90)}${index}`);
const address = (index) => pick(index, `203.0.113.${index}`, `2001:db8:85a3:8d3:1319:8a2e:370:${index}`);
const ERROR = "the server refused the stream: NetStream.Publish.BadName, the key is already in use by another encoder";

const stream = (index, id = name(index)) => ({
  id,
  source_node: node(0),
  state: pick(index, "live", "live", "waiting"),
  shape: "frames",
  epoch: "1",
  bitrate: 6_120_000 / (index + 1),
  viewers: 1_234_567 >> (3 * index),
  left_out: index % 4 ? [] : ["audio track 2 (AC3) is left out: only one track of a kind fits"],
  rules: ["everything", "sport-is-recorded-for-a-month"],
  nodes: many(9, (place) => ({ id: node(place), viewers: 137_000, relays: 0, path: [...new Set([0, place >> 2, place >> 1, place])].map(node) })),
});

const job = (index, kind) => ({
  id: `${index}`,
  channel: name(index),
  kind: kind === "channel" ? null : (kind ?? pick(index, "record", "restream", "renditions", "pull")),
  encoder: "0",
  node: node(index),
  state: kind === "backup" ? pick(index, "watching", "on_air") : pick(index, "connected", "retrying", "waiting"),
  target: kind === "backup" ? "slate.mp4" : "rtmps://ingest.global-contribute.live-video.example.com:443",
  reason: index % 3 === 1 ? ERROR : null,
  last_error: index % 3 ? ERROR : null,
});

const rule = (index) => ({
  name: pick(index, `rule-${index}`, `${"a-long-name-".repeat(6)}${index}`),
  origin: pick(index, "api", "api", "file"),
  match: name(index),
  record: true,
  ...(index % 2 === 0 && { retention: "30d", dvr: "2h", renditions: "ORIGINAL,1280x720-30~3000,854x480-30~1500,640x360-30~800", previews: "256x144,3", source: "rtsp://admin:secret@cameras.example.com/1" }),
  restream: many(1 + (index % 3), (count) => `rtmps://ingest-${count}.live-video.example.com/app/key`),
  backup: ["sport/spare", "slate.mp4"],
});

const recording = (index) => ({ id: `${"5f".repeat(16)}-${index}`, stream: name(index + 1), started_at: ago(86_400 * (index + 1)), ended_at: ago(60), offset: 0, end_offset: 80_000 / (index + 1), duration: 80_000 / (index + 1), bytes: 6e10 / (index + 1), finished: index % 3 < 2, mp4_path: "/none.mp4" });

const used = (scale) => ({ sent_bytes: 9e13 * scale, received_bytes: 3e11 * scale, relay_bytes: 2e12 * scale, viewer_seconds: 4e8 * scale, peak_viewers: Math.round(1e6 * scale) });

const site = (index) => `${pick(index, "eu-central-frankfurt", "us", "asia-pacific-southeast-singapore")}-${index}`;
const door = (index) => `wss://links.${site(index)}.live-video.example.com/`;
const siteLink = (index) => ({ site: site(index), urls: [door(index)], up: index !== 3, problems: index !== 3 ? {} : { [door(index)]: "it does not answer in time" }, round_trip_ms: index !== 3 ? 84.2 : null, streams_in: 1200, bytes_in: 9e13, bytes_out: index !== 3 ? 4e12 : null });

const load = { viewers: 137_000, publishers: 1200, bitrate_in: 9.1e9, bitrate_out: 4.12e11, bitrate_from_publishers: 7e9, bitrate_to_viewers: 4e11, cpu_cores: 12.5, memory_bytes: 3e10 };

/** Each route's answer to its query. Lists are arrays. */
export const crowd = (rows) => ({
  nodes: () => many(rows, (index) => ({ id: node(index), instance: `${index}`, version: "0.2.0", draining: index === 2, started_at: ago(4e5), clock_offset: 0, differences: index === 1 ? { public_play: [node(0)] } : {}, load })),
  sites: () => many(rows, (index) => ({ id: site(index), local: index === 0, reachable: index !== 3, nodes: many(200, node), differences: index === 1 ? ["public_play", "hls.target_duration"] : [], links: many(rows, Number).filter((other) => other !== index).map(siteLink) })),
  "lost-nodes": () => [{ id: node(rows), lost_at: ago(600) }],
  playback: () => many(rows, (index) => ({ instance: `${index}`, reporting: 120_000, stalling: 900 * index, timed: 1000, first_picture_ms: 1200 })),
  encoders: () => many(3, (index) => ({ id: `${index}`, node: node(index), address: address(index), capacity: 64, load: 25 })),
  streams: ({ id, search }) => (id ? [stream(0, id)] : many(search ? 4 : rows, (index) => stream(index, search && `${search}id/${1920 / (index + 1)}x${1080 / (index + 1)}-30~900/live.m3u8`))),
  channels: () => many(rows, (index) => ({ id: pick(index, `alice-${index}`, `${"channel_".repeat(12)}${index}`), stream_id: "5f".repeat(16), node: node(index), address: address(index), encoder: index % 3 === 2 ? null : "0", renditions: index % 3 === 2 ? [] : ["1920x1080", "1280x720", "854x480"].map((size) => `hls/a/id/${size}-30/live.m3u8`) })),
  jobs: ({ kind, stream }) => many(stream ? 4 : rows, (index) => job(index, kind)),
  sessions: () =>
    many(rows, (index) => ({
      id: `${index}`,
      node: node(index),
      face: pick(index, "srt", "hls", "transport", "fragments"),
      role: pick(index, "publisher", "viewer", "viewer", "relay", "encoder"),
      stream: name(index),
      address: address(index),
      started_at: ago(10 ** (index % 6)),
      bytes: 4e9,
      skipped: index % 3 ? 0 : 1200,
      sub: pick(index, null, "auth0|5f7c8ec7c33c6c004bbafe82"),
      playback: pick(index, null, { throughput: 9e5, bitrate: 3e6, buffer_ms: 200, first_picture_ms: 900, stalls: 12, stalling: index % 4 === 1 }),
      link: index % 4 ? null : { round_trip_ms: 48.2, lost: 1800, dropped: 12 },
    })),
  rules: () => many(rows, rule),
  "rules/": () => rule(0),
  recordings: () => many(rows, recording),
  "recordings/": () => recording(0),
  bans: () => many(rows, (index) => ({ id: `${index}`, address: null, jti: null, sub: null, stream: null, viewer: null, [pick(index, "address", "stream", "sub")]: index % 3 ? name(index) : address(index), reason: pick(index, null, "Shared the link on a forum, and did so again after we had written to them twice"), created_at: ago(500), expires_at: ago(-(9 ** (2 + (index % 6)))) })),
  usage: ({ by }) => (by === "period" ? many(144, (hour) => ({ period: ago(3600 * hour), ...used(1.1 + Math.sin(hour / 3.8)) })) : many(rows, (index) => ({ stream: name(index), ...used(1 / (index + 1)) }))),
  "health/": () => ({
    tracks: [{ kind: "video", codec: "HEVC", width: 3840, height: 2160 }, ...many(4, () => ({ kind: "audio", codec: "AAC", width: 0, sample_rate: 48_000, channels: 6 }))],
    seconds: many(60, (time) => ({ time, bits: time % 10 < 2 ? 4e7 : 6e6, frames: time % 7 ? 60 : 20 })),
    keyframes: [0, 10, 14, 24, 34, 44, 54],
    has_b_frames: true,
    silence: 0,
  }),
});
