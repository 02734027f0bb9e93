//! The rendition that is made for WebRTC viewers who cannot play a stream's own video.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use serde_json::Value;
use weir_testkit::{ffmpeg::*, *};

use super::usual;

const ONE_SLOT: (&str, &str) = ("WEIR_ENCODER_CAPACITY", "1");

fn push(node: &Node, stream: &str, path: &Path) -> Process {
    let publisher = Process::spawn(weir().args(["push", "--url", &node.url(), stream]).arg(path));
    eventually("media", || node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string()));
    publisher
}

fn jobs(node: &Node) -> Vec<Value> {
    node.items("jobs").into_iter().filter(|job| job["kind"] == "realtime").collect()
}

#[track_caller]
fn expect_sound_alone(node: &Node, stream: &str, reason: &str) {
    let (frames, response) = rtc::watch(node.port, stream, 60);
    assert!(response.headers["weir-left-out"].contains(reason), "{:?}", response.headers);
    let decoded = Decoded::of(&frames.to_matroska());
    assert_eq!(decoded.codecs, ["opus"]);
    decoded.expect_tone(1.0);
}

#[track_caller]
fn expect_rendition(node: &Node) {
    let (frames, response) = rtc::watch(node.port, "a", 60);
    assert_eq!(response.headers.get("weir-left-out"), None);
    let decoded = Decoded::of(&frames.to_matroska());
    assert_eq!(decoded.codecs, ["h264", "opus"]);
    assert!(decoded.pictures.len() > 50, "{}", decoded.pictures.len());
    decoded.expect_tone(1.0);
}

#[test]
fn one_job_on_a_node_with_room_serves_viewers_on_all_nodes_and_ends_after_them() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[NO_ENCODER]);
    let [encoder] = Node::cluster(&redis, &[]);
    let _publisher = push(&a, "a", &usual("ts", 60, ""));
    assert_eq!(jobs(&a), [] as [Value; 0]);
    thread::scope(|scope| {
        for node in [&a, &b] {
            scope.spawn(move || expect_rendition(node));
        }
        eventually("the job", || jobs(&encoder).iter().map(|job| &job["state"]).eq(["running"]));
    });
    eventually("the job to end", || jobs(&a).is_empty());
}

#[test]
fn without_an_encoder_or_with_it_turned_off_the_sound_plays_and_the_viewer_is_told() {
    for variables in [NO_ENCODER, ("WEIR_ENCODER_REALTIME", "false")] {
        let node = Node::start(&[variables]);
        let _publisher = push(&node, "a", &usual("ts", 60, ""));
        expect_sound_alone(&node, "a", "video track 0 (H264) is left out: it has B-frames");
        eventually("no job", || jobs(&node).is_empty());
    }
}

#[test]
fn it_gives_way_to_a_channel_and_its_viewer_keeps_the_sound() {
    let application = Application::start("x-resolutions: 160x90-25\r\n");
    let node = Node::start(&[&application.variables()[..], &[ONE_SLOT]].concat());
    let _publisher = push(&node, "a", &usual("ts", 60, ""));
    let frames = Arc::new(AtomicUsize::new(0));
    let (port, counted) = (node.port, frames.clone());
    let count = move |received| {
        counted.fetch_max(received, Relaxed);
        false
    };
    thread::spawn(move || rtc::watch_until(port, "a", Arc::new(count)));
    let has_rendition = || node.items("streams").iter().any(|item| item["id"] == "hls/a/realtime");
    eventually("the rendition", has_rendition);

    let url = format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port);
    let mut streamer = command();
    streamer.args(["-re", "-i"]).arg(usual("flv", 30, "")).args(["-c", "copy", "-f", "flv", &url]);
    let _streamer = Process::spawn(&mut streamer);
    application.expect(1, "HLS-LIVE");
    eventually("the rendition to end", || !has_rendition());
    let before = frames.load(Relaxed);
    eventually("more sound", || frames.load(Relaxed) > before + 100);
    expect_sound_alone(&node, "a", "B-frames");
}

#[test]
fn h265_is_untouched_for_a_viewer_that_has_it_and_encoded_for_one_that_has_not() {
    let x265 = "-c:v libx265 -preset ultrafast -x265-params keyint=25:bframes=0:open-gop=0:log-level=error -c:a aac";
    let path = clip("ts", &format!("{SOURCES} {x265} -t 40"));
    let node = Node::start(&[]);
    let _publisher = push(&node, "a", &path);
    let decoded = Decoded::of(&rtc::watch_with_h265(node.port, "a", 60).0.to_matroska());
    assert_eq!(decoded.codecs, ["hevc", "opus"]);
    decoded.expect_part_of(&Decoded::of_file(&path), 25);
    assert_eq!(jobs(&node), [] as [Value; 0]);
    expect_rendition(&node);
}
