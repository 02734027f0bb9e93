//! What is deleted, and what is not.

use serde_json::json;
use weir_testkit::*;

use super::*;

#[test]
fn retention_deletes_only_what_its_rule_matches() {
    let node = Node::start(&[SHORT_BREAK]);
    let released = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released/fixtures/data/.");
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
}

#[test]
fn a_stream_that_never_ends_loses_its_oldest_parts_to_the_size_limit() {
    let mut node = Node::start(&[LONG_BREAK, ("WEIR_RECORDING_MAX_SIZE", "400kB")]);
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
}
