//! Renditions, recordings and pictures of a stream that is no channel.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use serde_json::json;
use weir_testkit::*;

use super::*;

/// Ends a publisher's thread also when the test fails.
struct Done<'a>(&'a AtomicBool);

impl Drop for Done<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn whip_with_vp8_and_opus_is_recorded_encoded_on_a_node_with_room_and_shown_as_a_picture() {
    let redis = Redis::start();
    let [source] = Node::cluster(&redis, &[LONG_BREAK, NO_ENCODER]);
    let [encoder] = Node::cluster(&redis, &[LONG_BREAK]);
    let film = clip("webm", &format!("{SOURCES} -c:v libvpx -deadline realtime -g 25 -c:a libopus -t 150"));
    let frames = Frames::read(&film, true);
    let is_done = AtomicBool::new(false);
    let tkn = format!("?tkn={}", token(SECRET, "PULL", "cam/1"));
    thread::scope(|scope| {
        let _done = Done(&is_done);
        scope.spawn(|| rtc::publish(source.port, "cam/1", &frames, &is_done));
        eventually("the stream", || !source.items("streams").is_empty());
        source.put_rule("cams", json!({"match": "cam/*", "record": true, "renditions": "ORIGINAL,80x48"}));
        assert_eq!(await_job(&source, "renditions", |job| job["state"] == "running")["node"], encoder.id);
        let master = format!("/hls/cam%2F1/master.m3u8{tkn}");
        within(2 * PATIENCE, "two renditions", || source.get(&master).body.matches("RESOLUTION").count() == 2);
        let master = source.playlist_at(&master);
        assert!(master.text.contains("RESOLUTION=80x48") && master.text.contains("RESOLUTION=160x96"));
        for variant in &master.paths {
            let played = Decoded::of(&source.playlist_at(variant).download(&[&source]));
            assert_eq!(played.codecs, ["h264", "aac"]);
        }
        let picture = download(&encoder, &format!("/cam%2F1.jpg{tkn}"));
        assert_eq!(Decoded::of(&picture).codecs, ["mjpeg"]);
        await_duration(&source, "cam/1", 4.0);
        assert_eq!(source.admin("DELETE", "/api/v1/rules/cams").status, 204);
        eventually("the jobs' end", || source.items("jobs").is_empty() && encoder.process.children().is_empty());
    });
    let recording = await_finished(&encoder, "cam/1");
    let index = encoder.playlist_at(&signed(&recording, "hls_path"));
    let [video, audio] = [&index.paths[0], &index.uris("#EXT-X-MEDIA:")[0]].map(|path| {
        let playlist = encoder.playlist_at(path);
        Decoded::of(&[download(&encoder, &playlist.uris("#EXT-X-MAP")[0]), playlist.download(&[&encoder])].concat())
    });
    let cmaf = Decoded { codecs: [video.codecs, audio.codecs].concat(), pictures: video.pictures, ..audio };
    let whole = Decoded::of_file(&film).pictures;
    for played in [Decoded::of(&download(&encoder, &signed(&recording, "mp4_path"))), cmaf] {
        assert_eq!(played.codecs, ["vp8", "opus"]);
        assert!(played.pictures.len() >= 75 && played.pictures.iter().all(|picture| whole.contains(picture)));
        played.expect_tone(3.0);
    }
}

/// Limit: Pictures on demand
#[test]
fn a_picture_is_made_once_for_many_and_only_within_the_bound_on_converters() {
    let folder = tempfile::tempdir().unwrap();
    let counting = folder.path().join("ffmpeg");
    let starts = folder.path().join("starts");
    let real = run(Command::new("sh").args(["-c", "command -v ffmpeg"]));
    let script = folder.path().join("script");
    fs::write(&script, format!("#!/bin/sh\necho >> {}\nexec {} \"$@\"\n", starts.display(), real.trim())).unwrap();
    run(Command::new("install").arg(&script).arg(&counting));
    let node = Node::start(&[("WEIR_FFMPEG", counting.to_str().unwrap())]);
    let path = format!("/show.jpg?tkn={}", token(SECRET, "PULL", "show"));
    assert_eq!(node.get(&path).status, 404);
    let _publisher = feed(&node, "show", &piece(0, 3));
    let began = std::time::Instant::now();
    let pictures: Vec<_> = (0..30).map(|_| download(&node, &path)).collect();
    assert!(fs::read(&starts).unwrap().len() as u64 <= 1 + began.elapsed().as_secs() / 3);
    assert_eq!(Decoded::of(&pictures[0]).codecs, ["mjpeg"]);

    let full = Node::start(&[("WEIR_MAX_CONVERTERS", "0")]);
    let _publisher = feed(&full, "show", &piece(0, 3));
    assert!(full.get(&path).body.contains("as many converters as it may"));
}

#[test]
fn a_job_that_fails_shows_why_and_ends_with_its_stream() {
    let node = Node::start(&[]);
    node.put_rule("all", json!({"match": "*", "renditions": "80x48"}));
    let long = "x".repeat(250);
    let publisher = feed(&node, &long, &piece(0, 3));
    let job = await_job(&node, "renditions", |job| job["state"] == "retrying");
    assert!(job["last_error"].as_str().unwrap().contains("too long") && job["stream"] == long);
    publisher.finish();
    within(2 * PATIENCE, "the job's end", || node.items("jobs").is_empty());
}
