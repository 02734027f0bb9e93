//! The paths that faces are asked for.

use weir_protocol::{
    control::Publication,
    paths::{self, FramesRoute},
};

use crate::{joined, lines};

/// A stream's name is always a part of the path, and a recording's id is written as it was read.
pub fn paths(input: &[u8]) -> bool {
    let is_understood = |path: &str| {
        let streams = [
            paths::hls(path).map(|(stream, _)| stream),
            paths::license(path),
            paths::dash(path).map(|(stream, _)| stream),
            paths::recorder(path).map(|(channel, ..)| channel),
            paths::frames(path).map(|(FramesRoute::Description(stream) | FramesRoute::Media(stream, _))| stream),
            paths::body(path).map(|(stream, _)| stream),
            paths::picture(path),
        ];
        assert!(streams.iter().flatten().all(|stream| path[1..].contains(stream)));
        let recording = paths::recording(path).map(|(id, _)| assert_eq!(id.to_string().parse().ok(), Some(id)));
        streams.iter().any(Option::is_some) | recording.is_some() | Publication::of_path(path).is_some()
    };
    lines(input).filter(|path| is_understood(path)).count() > 0
}

pub fn path_seeds() -> Vec<Vec<u8>> {
    const RECORDING: &str = "/recordings/7ac9d1fd8ede9c63158856d983f5ef9f-1a2d70719ae";
    let live = [
        "/hls/a%2Fb/llhls.m3u8",
        "/hls/a/b/master.m3u8",
        "/hls/a/12.ts",
        "/dash/a/manifest.mpd",
        "/json_a.js",
        "/a/b.webm",
    ];
    let others = ["/a/key/receive", "/a.jpg", "hls/a/b/96x54-25/live.m3u8"];
    let stored = [".mp4", "/index.m3u8", "/manifest.mpd", "/v0_t1.m4s"].map(|file| format!("{RECORDING}{file}"));
    vec![joined(live), joined(others), joined(stored)]
}
