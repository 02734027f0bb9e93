//! One show, while the nodes that record it come and go.

use serde_json::json;
use weir_testkit::*;

use super::*;

const QUICK_DRAIN: [(&str, &str); 3] = [("WEIR_DRAIN_DELAY", "0s"), ("WEIR_DRAIN_PERIOD", "1s"), LONG_BREAK];

fn restart_in_turn(storage: &[(&str, &str)]) -> (Redis, [Node; 3]) {
    let mut redis = Redis::start();
    let application = Application::start("");
    let mut nodes = Node::cluster::<3>(&redis, &[storage, &QUICK_DRAIN, &application.variables()[1..]].concat());
    nodes[0].put_rule("all", json!({"match": "*", "record": true}));
    let pieces = [0, 1, 2, 3].map(|number| piece(number, 5));
    let mut publisher = feed(&nodes[0], "a/show", &pieces[0]);
    for turn in 0..3 {
        await_job(&nodes[turn], "record", |job| job["state"] == "running");
        nodes[turn].process.signal(Signal::TERM);
        publisher.until_closed();
        publisher = feed(&nodes[(turn + 1) % 3], "a/show", &pieces[turn + 1]);
        assert!(nodes[turn].process.exit_within(PATIENCE).success());
        nodes[turn].restart();
    }
    await_duration(&nodes[1], "a/show", 18.0);
    publisher.finish();
    await_duration(&nodes[1], "a/show", 19.9);
    assert_eq!(nodes[1].admin("DELETE", "/api/v1/rules/all").status, 204);
    let recording = await_finished(&nodes[1], "a/show");
    expect_show(&download(&nodes[1], &signed(&recording, "mp4_path")), &pieces, 5);
    let told = application.expect(1, "recording-finished");
    assert_eq!(
        [&told[0]["x-streaming-channel"], &told[0]["x-recording-id"]],
        ["a%2Fshow", recording["id"].as_str().unwrap()]
    );

    redis.restart();
    assert_eq!(nodes[2].items("recordings"), [recording]);
    (redis, nodes)
}

#[test]
fn a_rolling_restart_makes_one_recording_with_every_picture_in_local_folders() {
    let (_redis, nodes) = restart_in_turn(&[]);
    let has_media = |node: &Node| files_in(node.data.path()).iter().any(|name| name.starts_with("recordings/"));
    assert!(nodes.iter().filter(|node| has_media(node)).count() > 1);
    let id = nodes[0].items("recordings")[0]["id"].as_str().unwrap().to_owned();
    eventually("the deletion", || nodes[0].admin("DELETE", &format!("/api/v1/recordings/{id}")).status == 204);
    assert!(!nodes.iter().any(has_media));
}

#[test]
fn a_rolling_restart_makes_one_recording_with_every_picture_into_a_bucket() {
    let s3 = S3::start();
    let (_redis, nodes) = restart_in_turn(&s3.variables());
    let media = || Vec::from_iter(s3.names().into_iter().filter(|name| !name.starts_with("usage/")));
    assert!(media().len() > 10 && media().iter().all(|name| name.starts_with("recordings/")));
    nodes[0].put_rule("more", json!({"match": "*", "record": true}));
    let _publishers = ["b", "c"].map(|stream| feed(&nodes[0], stream, &piece(0, 5)));
    eventually("three recordings", || nodes[0].items("recordings").len() == 3);
    let mut page = nodes[1].api("recordings?limit=1");
    for expected in nodes[0].items("recordings") {
        assert_eq!(page["items"][0]["id"], expected["id"]);
        page = nodes[1].api(&format!("recordings?limit=1&cursor={}", page["next"].as_str().unwrap_or_default()));
    }
    assert_eq!(nodes[0].admin("DELETE", "/api/v1/rules/more").status, 204);
    nodes[0].put_rule("short", json!({"match": "*", "retention": "1s"}));
    within(2 * PATIENCE, "an empty bucket", || media().is_empty());
}

/// The streamer comes back through a balancer in the middle of its media, in real time.
#[test]
fn a_streamer_that_is_moved_by_each_restart_loses_no_picture() {
    let redis = Redis::start();
    let mut nodes = Node::cluster::<3>(&redis, &QUICK_DRAIN);
    nodes[0].put_rule("all", json!({"match": "*", "record": true}));
    eventually("the rule", || nodes.iter().all(|node| node.items("rules").len() == 1));
    let balancer = Proxy::start(&nodes.each_ref().map(|node| node.port));
    let source = clip("ts", &format!("{SOURCES} {USUAL} -t 20"));
    let mut streamer = Process::spawn(weir().args(["push", "show"]).arg(&source).args(["--url", &balancer.url()]));
    for (node, seconds) in nodes.iter_mut().zip([2.0, 6.0, 10.0]) {
        await_duration(node, "show", seconds);
        node.process.signal(Signal::TERM);
        assert!(node.process.exit_within(PATIENCE).success());
        node.restart();
    }
    assert!(streamer.exit_within(3 * PATIENCE).success());
    await_duration(&nodes[0], "show", 19.9);
    assert_eq!(nodes[0].admin("DELETE", "/api/v1/rules/all").status, 204);
    let played = Decoded::of(&download(&nodes[0], &signed(&await_finished(&nodes[0], "show"), "mp4_path")));
    assert!(played.pictures == Decoded::of_file(&source).pictures, "{} pictures", played.pictures.len());
    played.expect_tone(19.5);
}

/// The job stays where it began when the publisher moves, so the source's node outlives it with the live window.
fn lose_the_recorder(signal: Signal) {
    let redis = Redis::start();
    let [mut first, second] = Node::cluster(&redis, &[LONG_BREAK, ("WEIR_LIVE_WINDOW", "5m")]);
    first.put_rule("all", json!({"match": "*", "record": true}));
    let pieces = [0, 1, 2].map(|number| piece(number, 5));
    let _replaced = feed(&first, "show", &pieces[0]);
    await_duration(&first, "show", 2.0);
    let _replaced = feed(&second, "show", &pieces[1]);
    await_duration(&first, "show", 7.0);
    assert_eq!(await_job(&second, "record", |_| true)["node"], first.id);
    first.process.signal(signal);
    let publisher = feed(&second, "show", &pieces[2]);
    await_job(&second, "record", |job| job["node"] == second.id);
    // A dead node's job does not wait for the end of its lease.
    assert!(signal == Signal::STOP || second.metric("cluster_nodes") == 2);
    // Without the other node's folder.
    let recording = await_duration(&second, "show", 12.0);
    assert!(Decoded::of(&download(&second, &signed(&recording, "mp4_path"))).pictures.len() >= 300);

    if signal == Signal::STOP {
        first.process.signal(Signal::CONT);
        eventually("the fence", || first.process.output().contains("is_fenced=true"));
    } else {
        first.restart();
    }
    drop(publisher);
    assert_eq!(second.admin("DELETE", "/api/v1/rules/all").status, 204);
    expect_show(&download(&first, &signed(&await_finished(&first, "show"), "mp4_path")), &pieces, 5);
}

#[test]
fn the_live_window_fills_in_for_a_node_that_is_killed_while_it_records() {
    lose_the_recorder(Signal::KILL);
}

#[test]
fn a_frozen_node_is_fenced_and_adds_nothing_to_the_recording() {
    lose_the_recorder(Signal::STOP);
}

#[test]
fn a_node_alone_that_is_killed_keeps_its_whole_segments_and_goes_on_with_the_recording() {
    let mut node = Node::start(&[LONG_BREAK]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let pieces = [0, 1].map(|number| piece(number, 5));
    let _publisher = feed(&node, "show", &pieces[0]);
    await_duration(&node, "show", 3.9);
    node.restart();
    feed(&node, "show", &pieces[1]).finish();
    let recording = await_duration(&node, "show", 8.9);
    assert_eq!(recordings(&node, "show").len(), 1);
    let played = Decoded::of(&download(&node, &signed(&recording, "mp4_path"))).pictures;
    assert_eq!(played, [&pictures(&pieces[..1])[..100], &pictures(&pieces[1..])].concat());
}

#[test]
fn a_recording_goes_on_while_redis_is_away_and_keeps_its_owner_after() {
    let mut redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[LONG_BREAK]);
    a.put_rule("all", json!({"match": "*", "record": true}));
    redis.process.kill();
    let _publisher = feed(&a, "show", &piece(0, 5));
    await_duration(&a, "show", 3.9);
    redis.restart();
    await_job(&b, "record", |job| job["node"] == a.id);
    let _publisher = feed(&b, "show", &piece(1, 5));
    await_duration(&b, "show", 8.9);
    assert!(recordings(&b, "show").len() == 1 && !b.data.path().join("recordings").exists());
}
