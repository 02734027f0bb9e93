//! An encoder that runs alone takes the work of rules and of WebRTC viewers too.

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::encoder::alone;

#[test]
fn it_makes_a_rules_renditions_and_the_realtime_one_and_its_load_counts_them() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[NO_ENCODER]);
    let data = tempfile::tempdir().unwrap();
    let encoder = alone("encoder", &b, &[("WEIR_DATA_DIR", data.path().to_str().unwrap())]);
    let _publisher = Process::spawn(
        weir().args(["push", "--url", &a.url(), "cam/1"]).arg(clip("ts", &format!("{SOURCES} {USUAL} -t 60"))),
    );
    let load = || a.items("encoders")[0]["load"].as_u64().unwrap();

    a.put_rule("cams", json!({"match": "cam/*", "renditions": "ORIGINAL,80x48"}));
    let master = format!("/hls/cam%2F1/master.m3u8?tkn={}", token(SECRET, "PULL", "cam/1"));
    within(2 * PATIENCE, "two renditions", || a.get(&master).body.matches("RESOLUTION").count() == 2);
    let small = Decoded::of(&a.playlist_at(&a.playlist_at(&master).paths[1]).download(&[&a]));
    assert!(small.codecs == ["h264", "aac"] && small.pictures.len() >= 25);
    let [job] = a.items("jobs").try_into().unwrap();
    assert_eq!((&job["kind"], &job["encoder"], load()), (&json!("renditions"), &a.items("encoders")[0]["id"], 1));

    let (frames, response) = rtc::watch(a.port, "cam/1", 60);
    assert_eq!((response.headers.get("weir-left-out"), load()), (None, 2));
    assert_eq!(Decoded::of(&frames.to_matroska()).codecs, ["h264", "opus"]);

    assert_eq!(a.admin("DELETE", "/api/v1/rules/cams").status, 204);
    eventually("both jobs to end", || load() == 0 && encoder.children().is_empty());
    eventually("their streams to end", || a.items("streams?renditions=true").len() == 1);
}

#[test]
fn a_nodes_cpu_counts_its_ffmpegs() {
    let folder = tempfile::tempdir().unwrap();
    let [script, busy] = ["script", "ffmpeg"].map(|name| folder.path().join(name));
    std::fs::write(&script, "#!/bin/sh\nwhile :; do :; done\n").unwrap();
    run(std::process::Command::new("install").arg(&script).arg(&busy));
    let node = Node::start(&[("WEIR_FFMPEG", busy.to_str().unwrap()), ("WEIR_CHANNEL_RESOLUTIONS", "64x36")]);
    let _publisher = Process::spawn(&mut super::streamer(120, &node.rtmp_url("one")));
    let own_seconds = || {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", node.process.pid())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() / 100.0).sum::<f64>()
    };
    // The figure is of four seconds, so without ffmpeg it could never be more than all of the node's own time.
    within(3 * PATIENCE, "ffmpeg's time", || {
        4.0 * node.items("nodes")[0]["load"]["cpu_cores"].as_f64().unwrap() > own_seconds() + 0.05
    });
}
