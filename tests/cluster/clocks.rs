//! A node whose clock is wrong goes by Redis's, and says so.

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

fn start(redis: &Redis, clock: &Clock) -> Node {
    let [node] = Node::cluster(redis, &clock.variables());
    node
}

fn offset(node: &Node) -> f64 {
    node.items(&format!("nodes?search={}", node.id))[0]["clock_offset"].as_f64().unwrap()
}

#[test]
fn a_ban_holds_on_and_through_nodes_whose_clocks_are_off() {
    let redis = Redis::start();
    let [right] = Node::cluster(&redis, &[]);
    let clocks = ["-6m", "+1d"].map(Clock::off_by);
    let [slow, fast] = clocks.each_ref().map(|clock| start(&redis, clock));
    let mut publisher = right.push("a");
    assert_eq!(slow.post("bans", &json!({"stream": "b", "duration": "5m"})).status, 201);
    for node in [&right, &slow, &fast] {
        let path = format!("/hls/b/index.m3u8?tkn={}", token(SECRET, "PULL", "b"));
        within(PATIENCE, "the ban", || node.get(&path).status == 403);
    }
    // Its token and its pass to the other node are good too.
    let mut viewer = fast.pull("a");
    publisher.put(1);
    viewer.expect_fragments([1]);
    for (node, seconds) in [(&right, 0.0), (&slow, -360.0), (&fast, 86_400.0)] {
        assert!((offset(node) - seconds).abs() < 2.0, "{}", offset(node));
        assert_eq!(node.process.output().contains("clock differs"), seconds != 0.0);
    }
}

#[test]
fn a_clock_that_jumps_neither_finishes_nor_deletes_a_recording() {
    let redis = Redis::start();
    let clock = Clock::off_by("+0");
    let [node] = Node::cluster(&redis, &[&clock.variables()[..], &[("WEIR_RECORDING_MAX_BREAK", "10m")]].concat());
    node.put_rule("all", json!({"match": "*", "record": true, "retention": "12h"}));
    let frames = Frames::read(&clip("mkv", &format!("{SOURCES} {USUAL} -t 10")), false);
    let mut publishers = ["over", "running"].map(|stream| node.publish(&format!("{stream}.raw")));
    publishers.iter_mut().for_each(|publisher| publisher.send_frames(&frames));
    let [over, _running] = publishers;
    over.finish();
    eventually("the recordings", || node.items("recordings").len() == 2);

    clock.set("+1d");
    eventually("the jump", || node.process.output().contains("clock differs"));
    // A sweep deletes this one, and so shows that it has run.
    node.put_rule("brief", json!({"match": "over", "record": false, "retention": "1s"}));
    eventually("a sweep", || node.items("recordings?stream=over").is_empty());
    let [running] = node.items("recordings").try_into().unwrap();
    assert_eq!((&running["stream"], &running["finished"]), (&"running".into(), &false.into()));
}
