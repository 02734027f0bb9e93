//! What is deleted, and what is not.

use serde_json::json;
use weir_testkit::*;

use super::*;

#[test]
fn retention_deletes_only_what_its_rule_matches() {
    let node = Node::start(&[SHORT_BREAK]);
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/fixtures/0.1.0/data/.");
    run(Command::new("cp").arg("-R").arg(released).arg(node.data.path()));
    node.put_rule("all", json!({"match": "*", "record": true}));
    for stream in ["kept", "old"] {
        let _publisher = feed(&node, stream, &piece(0, 3));
        await_finished(&node, stream);
    }
    assert_eq!(node.items("recordings").len(), 3);
    node.put_rule("short", json!({"match": "o*", "retention": "1s"}));
    let kept = recordings(&node, "kept");
    eventually("the deletion", || node.items("recordings") == kept);
    let digest = &kept[0]["id"].as_str().unwrap()[..32];
    eventually("no other file", || {
        files_in(node.data.path()).iter().all(|name| name.contains(digest) || name.starts_with('.'))
    });
    let log = node.process.output();
    assert!(log.lines().any(|line| line.contains("retention deleted recorded media") && line.contains(r#""old""#)));
}

#[test]
fn retention_leaves_nothing_of_a_streams_previews() {
    let node = Node::start(&[]);
    let previews = node.data.path().join("img-preview");
    let released = previews.join("0123.stream");
    fs::create_dir_all(released.join("run/80x48-1")).unwrap();
    for (name, text) in [("stream.json", r#""cam/0""#), ("run/80x48-1/index.json", "{}"), ("run/80x48-1/0.jpg", "")] {
        fs::write(released.join(name), text).unwrap();
    }
    node.put_rule("all", json!({"match": "*", "previews": "80x48,1"}));
    let publisher = feed(&node, "cam/1", &piece(0, 3));
    eventually("a picture", || files_in(&previews).iter().filter(|name| name.ends_with("index.json")).count() == 2);
    publisher.finish();
    node.put_rule("all", json!({"match": "cam/*", "retention": "1s"}));
    within(PATIENCE, "an empty folder", || fs::read_dir(&previews).unwrap().count() == 0);
    assert!(node.process.output().contains("retention deleted previews"));
}

#[test]
fn a_stream_that_never_ends_loses_its_oldest_parts_to_the_size_limit() {
    let mut node = Node::start(&[LONG_BREAK, ("WEIR_RECORDING_MAX_SIZE", "400kB"), ("WEIR_LIVE_WINDOW", "5m")]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let source = piece(0, 60);
    assert!(fs::metadata(&source).unwrap().len() > 800_000);
    let expected = Decoded::of_file(&source).pictures;
    let began = std::time::SystemTime::now();
    let publisher = feed(&node, "camera", &source);
    await_duration(&node, "camera", 1.0);
    publisher.finish();
    eventually("only the newest", || {
        let recording = recordings(&node, "camera").remove(0);
        let time = |field: &str| humantime::parse_rfc3339(recording[field].as_str().unwrap()).unwrap();
        recording["bytes"].as_u64() <= Some(400_000) && time("ended_at") > began + seconds(59)
    });
    assert_eq!(node.admin("DELETE", "/api/v1/rules/all").status, 204);
    let recording = await_finished(&node, "camera");
    // A fresh node counts once, and then deletes nothing more.
    node.restart();
    eventually("the count", || recordings(&node, "camera")[0]["bytes"].as_u64() <= Some(380_000));
    let played = Decoded::of(&download(&node, &signed(&recording, "mp4_path"))).pictures;
    assert!(played.len() > 200 && expected.ends_with(&played));

    // What is left keeps its place on the recording's clock.
    let piece = Decoded::of(&download(&node, &(signed(&recording, "mp4_path") + "&from=54&to=56"))).pictures;
    let place = expected.windows(piece.len()).position(|window| window == piece).unwrap();
    assert!(place.abs_diff(54 * 25) <= 3 && piece.len().abs_diff(50) <= 2, "{} pictures from {place}", piece.len());
    let offset = recordings(&node, "camera")[0]["offset"].as_f64().unwrap();
    assert!((offset * 25.0 - (expected.len() - played.len()) as f64).abs() < 3.0, "{offset}");
    let playlist = node.get(&signed(&recording, "hls_path")).body;
    let tagged = playlist.lines().find_map(|line| line.strip_prefix("#EXT-X-WEIR-OFFSET:")).unwrap();
    assert!((tagged.strip_suffix(",AT=0.000").unwrap().parse::<f64>().unwrap() - offset).abs() < 0.002);
    let deleted = node.get(&(signed(&recording, "mp4_path") + "&from=1&to=3"));
    assert!(deleted.status == 400 && deleted.body.contains("it is kept from"), "{}", deleted.body);
}
