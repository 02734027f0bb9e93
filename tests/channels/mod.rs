//! From a streamer to viewers: the coordinator, RTMP, and encoders.

mod alone;
mod coordinator;
mod encoder;
mod events;
mod faults;
pub mod keys;
mod ladder;
mod limits;
mod ordinary;
mod peers;
mod rtmp;
mod storage;

use std::{path::PathBuf, process::Command};

use weir_testkit::{ffmpeg::*, *};

/// H.264 with B-frames and a keyframe each second, and AAC at 44.1 kHz, as OBS sends them.
fn obs_like(seconds: u32) -> PathBuf {
    clip(
        "flv",
        &format!("-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=sample_rate=44100 {USUAL} -t {seconds}"),
    )
}

/// At twice its real speed.
fn streamer(seconds: u32, url: &str) -> Command {
    let mut command = command();
    command.args(["-readrate", "2", "-i"]).arg(obs_like(seconds)).args(["-c", "copy", "-f", "flv", url]);
    command
}

#[track_caller]
fn await_media(node: &Node, stream: &str) {
    eventually("media", || node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string()));
}
