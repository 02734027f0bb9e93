//! An older binary and today's in one cluster, through a rolling upgrade and back, under viewers.

mod nodes;
mod publishers;
mod viewers;

use std::{
    env,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use weir_testkit::{ffmpeg::*, *};

use self::{
    nodes::{COUNT, Nodes},
    viewers::Face,
};

/// Longer than the test can take, and no two of its pictures are the same.
fn source() -> PathBuf {
    clip("mkv", &format!("{SOURCES} {USUAL} -bf 0 -t 300"))
}

/// Also after a panic, so that the publishers end.
struct EndOnDrop<'a>(&'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Each node has the others' answers to its questions.
fn expect_one_cluster(nodes: &Nodes) {
    for index in 0..COUNT {
        eventually("the nodes to answer each other", || {
            let list = nodes.pick(index).1.api("nodes");
            list["items"].as_array().unwrap().len() == COUNT && list["unreachable"] == serde_json::json!([])
        });
    }
}

/// A WebRTC session cannot move, so each stage gets its own. It is published on one node and played on the others.
fn expect_webrtc_from(nodes: &Nodes, index: usize, stream: &str) {
    let path = clip("mkv", &format!("{SOURCES} {USUAL} -bf 0 -t 40 -c:a libopus"));
    let frames = Frames::read(&path, true);
    let source = Decoded::of_file(&path);
    let is_done = AtomicBool::new(false);
    let port = nodes.pick(index).1.port;
    thread::scope(|scope| {
        let _end = EndOnDrop(&is_done);
        scope.spawn(|| rtc::publish(port, stream, &frames, &is_done));
        for other in [index + 1, index + 2] {
            let (_, node) = nodes.pick(other);
            eventually("media", || {
                node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
            });
            Decoded::of(&rtc::watch(node.port, stream, 40).0.to_matroska()).expect_part_of(&source, 25);
        }
    });
}

fn roll(nodes: &Nodes, program: &Path, name: &str) {
    for index in 0..COUNT {
        nodes.replace(index, program);
        println!("node {index} runs the {name} binary");
        expect_one_cluster(nodes);
        expect_webrtc_from(nodes, index, &format!("webrtc-{index}-{name}"));
    }
}

#[test]
#[ignore = "it needs an older binary; scripts/upgrade runs it"]
fn viewers_lose_nothing_through_a_rolling_upgrade_and_back() {
    let older = PathBuf::from(env::var_os("OLDER_WEIR").expect("OLDER_WEIR"));
    let pictures = Decoded::of_file(&source()).pictures;
    let redis = Redis::start();
    let nodes = &Nodes::start(&older, &redis);
    let is_over = &AtomicBool::new(false);
    let faults: Vec<_> = thread::scope(|scope| {
        let end = EndOnDrop(is_over);
        let publishers = [
            ("fragments", scope.spawn(|| publishers::fragments(nodes, "fragments", is_over))),
            ("frames", scope.spawn(|| publishers::frames(nodes, "frames", is_over))),
        ];
        let has_media = |item: &&serde_json::Value| item["shape"].is_string();
        eventually("both streams", || nodes.pick(0).1.items("streams").iter().filter(has_media).count() == 2);
        let viewers = publishers.each_ref().map(|&(stream, _)| {
            let starts = Face::ALL.into_iter().flat_map(|face| (0..COUNT).map(move |first| (face, first)));
            let start =
                |(face, first)| (face, first, scope.spawn(move || viewers::watch(nodes, face, stream, first, is_over)));
            starts.map(start).collect::<Vec<_>>()
        });
        expect_webrtc_from(nodes, 0, "webrtc");
        roll(nodes, weir().get_program().as_ref(), "newer");
        roll(nodes, &older, "older");
        drop(end);

        let mut faults = Vec::new();
        for ((stream, publisher), viewers) in publishers.into_iter().zip(viewers) {
            let sent = publisher.join().unwrap();
            for (face, first, viewer) in viewers {
                let verdict = viewers::judge(face, &viewer.join().unwrap(), &pictures[..sent]);
                let line = format!("{stream} as {face:?}, from node {first}: {verdict:?}");
                println!("{line}");
                faults.extend(verdict.is_err().then_some(line));
            }
        }
        faults
    });
    assert!(faults.is_empty(), "{faults:#?}");
}
