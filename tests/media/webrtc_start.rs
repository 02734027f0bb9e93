//! What a node does before its first WebRTC viewer of a stream gets a picture.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    thread,
    time::{Duration, Instant},
};

use weir_testkit::{ffmpeg::*, *};

use super::usual;

const BACKLOG_MILLIS: i64 = 50_000;
/// Each ffmpeg converts this much sound.
const PERIOD_SECONDS: f64 = 2.56;

#[test]
fn the_sound_of_the_whole_live_window_is_not_converted_first() {
    let folder = tempfile::tempdir().unwrap();
    let [program, starts] = ["counting-ffmpeg", "starts"].map(|name| folder.path().join(name));
    let path = std::env::var("PATH").unwrap();
    fs::write(&program, format!("#!/bin/sh\necho >>{starts:?}\nPATH={path:?} exec ffmpeg \"$@\"\n")).unwrap();
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    let redis = Redis::start();
    let [node, relay] = Node::cluster(&redis, &[("WEIR_FFMPEG", program.to_str().unwrap())]);

    // At this rate the sound is left to ffmpeg, whose runs can be counted.
    let frames = Frames::read(&usual("mkv", 90, "-bf 0 -ar 24000"), false);
    let mut publisher = node.publish("a.raw");
    publisher.say(frames.codec_data());
    let (backlog, live) =
        frames.frames.split_at(frames.frames.iter().position(|frame| frame.millis > BACKLOG_MILLIS).unwrap());
    backlog.iter().for_each(|frame| publisher.send(&frame.message()));
    let sent: usize = backlog.iter().map(|frame| frame.data.len()).sum();
    eventually("the backlog", || node.metric("received_bytes_total{from=\"publisher\"}") > sent as u64 * 95 / 100);

    let start = Instant::now();
    let port = relay.port;
    let viewer = thread::spawn(move || rtc::watch(port, "a", 60).0);
    for frame in live.iter().take_while(|_| !viewer.is_finished()) {
        let due = Duration::from_millis((frame.millis - BACKLOG_MILLIS).max(0).unsigned_abs());
        thread::sleep(due.saturating_sub(start.elapsed()));
        publisher.send(&frame.message());
    }
    let received = viewer.join().unwrap();
    let count = fs::read(&starts).unwrap().len() as f64;
    assert!(count < 8.0 + start.elapsed().as_secs_f64() / PERIOD_SECONDS, "{count} were started");
    let decoded = Decoded::of(&received.to_matroska());
    assert_eq!(decoded.codecs, ["h264", "opus"]);
    decoded.expect_tone(1.0);
}
