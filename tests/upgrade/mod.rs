//! An older binary and today's in one cluster, through a rolling upgrade, under viewers.

mod nodes;
mod publishers;
mod viewers;

use std::{
    env,
    path::PathBuf,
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

/// Nodes of different versions may not answer each other, but must say so.
fn expect_one_cluster(nodes: &Nodes, is_mixed: bool) {
    for index in 0..COUNT {
        eventually("the nodes to know each other", || nodes.pick(index).1.metric("cluster_nodes") == COUNT as u64);
        let list = nodes.pick(index).1.api("nodes");
        let [listed, unreachable] = ["items", "unreachable"].map(|field| list[field].as_array().unwrap().len());
        assert!(listed + unreachable == COUNT && (is_mixed || unreachable == 0), "{list}");
        assert_eq!(list["partial"], unreachable > 0);
    }
}

fn await_media(node: &Node, stream: &str) {
    eventually("media", || node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string()));
}

/// An ordinary publish with a key. Its sound is MP3, which the versions describe to their relays in different ways.
fn expect_rtmp_from(nodes: &Nodes, index: usize, channel: &str) {
    let path = clip("flv", &format!("{SOURCES} {USUAL} -t 60 -c:a libmp3lame"));
    let url = nodes.pick(index).1.rtmp_url(channel);
    let _publisher = Process::spawn(command().args(["-re", "-i"]).arg(&path).args(["-c", "copy", "-f", "flv", &url]));
    await_media(&nodes.pick(index).1, channel);
    for other in [index + 1, index + 2] {
        let (_, node) = nodes.pick(other);
        let played = Decoded::of(&node.playlist(channel).download(&[&node]));
        played.expect_part_of(&Decoded::of_file(&path), 25);
        played.expect_tone(1.0);
    }
}

/// The stream must have become one recording, with each picture that was sent.
fn judge_recording(nodes: &Nodes, stream: &str, sent: &[String]) -> Result<String, String> {
    let (_, node) = nodes.pick(0);
    let list = || node.items(&format!("recordings?stream={stream}"));
    eventually("the recording's end", || list().iter().all(|recording| recording["finished"] == true));
    let [recording] = list().try_into().map_err(|all: Vec<_>| format!("{} recordings", all.len()))?;
    let path = format!("{}?tkn={}", recording["mp4_path"].as_str().unwrap(), token(SECRET, "PULL", stream));
    let recorded = Decoded::of(&node.get(&path).bytes).pictures;
    let summary = format!("{} pictures of {}", recorded.len(), sent.len());
    if recorded == sent { Ok(summary) } else { Err(summary) }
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
        await_media(&nodes.pick(index).1, stream);
        for other in [index + 1, index + 2] {
            let (_, node) = nodes.pick(other);
            Decoded::of(&rtc::watch(node.port, stream, 40).0.to_matroska()).expect_part_of(&source, 25);
        }
    });
}

fn roll(nodes: &Nodes) {
    for index in 0..COUNT {
        nodes.replace(index);
        println!("node {index} runs today's binary");
        expect_one_cluster(nodes, index + 1 < COUNT);
        expect_webrtc_from(nodes, index, &format!("webrtc-{index}"));
        // The second goes the other way, from the older version, while there is one.
        expect_rtmp_from(nodes, index, &format!("rtmp-{index}"));
        expect_rtmp_from(nodes, COUNT - 1, &format!("last-{index}"));
    }
}

#[test]
#[ignore = "it needs an older binary; scripts/upgrade runs it"]
fn viewers_and_recordings_lose_nothing_through_a_rolling_upgrade() {
    let older = PathBuf::from(env::var_os("OLDER_WEIR").expect("OLDER_WEIR"));
    let pictures = Decoded::of_file(&source()).pictures;
    let redis = Redis::start();
    let nodes = &Nodes::start(&older, &redis);
    for stream in ["fragments", "frames"] {
        nodes.pick(0).1.put_rule(stream, serde_json::json!({"match": stream, "record": true}));
    }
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
        roll(nodes);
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
            let verdict = judge_recording(nodes, stream, &pictures[..sent]);
            println!("{stream} recorded: {verdict:?}");
            faults.extend(verdict.err());
        }
        faults
    });
    assert!(faults.is_empty(), "{faults:#?}");
}
