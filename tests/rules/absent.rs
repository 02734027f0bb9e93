//! Recordings whose parts are on a node that is away, or in other storage.

use serde_json::json;
use weir_testkit::*;

use super::*;

const QUICK_DRAIN: [(&str, &str); 3] = [("WEIR_DRAIN_DELAY", "0s"), ("WEIR_DRAIN_PERIOD", "1s"), LONG_BREAK];

fn drain(node: &mut Node) {
    node.process.signal(Signal::TERM);
    assert!(node.process.exit_within(PATIENCE).success());
}

/// `show` begins on the first node and ends on the second, and `other` is on the second alone. The first is away.
fn record_across(redis: &Redis) -> ([Node; 2], Value) {
    let [mut first, second] = Node::cluster(redis, &QUICK_DRAIN);
    first.put_rule("all", json!({"match": "*", "record": true}));
    let _publisher = feed(&first, "show", &piece(0, 5));
    await_duration(&first, "show", 2.0);
    drain(&mut first);
    for stream in ["show", "other"] {
        feed(&second, stream, &piece(1, 5)).finish();
        await_duration(&second, stream, 4.9);
    }
    assert_eq!(second.admin("DELETE", "/api/v1/rules/all").status, 204);
    await_finished(&second, "other");
    eventually("the end", || recordings(&second, "show")[0]["finished"] == true);
    let show = recordings(&second, "show").remove(0);
    ([first, second], show)
}

#[test]
fn what_needs_an_absent_part_is_refused_and_a_deletion_reaches_its_node_later() {
    let mut redis = Redis::start();
    let ([mut first, second], show) = record_across(&redis);
    redis.restart();
    let [newcomer] = Node::cluster(&redis, &[]);
    for node in [&second, &newcomer] {
        eventually("the list", || {
            node.api("recordings")["unreachable"] == json!([first.id]) && node.items("recordings").len() == 2
        });
        assert!(node.api("recordings")["partial"] == true && recordings(node, "show")[0]["partial"] == true);
        let stored = format!("/hls/a/id/2x2-1/vod-0.m3u8?tkn={}", token(SECRET, "PULL", "a"));
        assert_eq!(node.get(&stored).status, 503);
        for path in ["mp4_path", "hls_path"] {
            assert_eq!(node.get(&signed(&show, path)).status, 503);
            assert_eq!(node.get(&(signed(&show, path) + "&from=1&to=7")).status, 503);
            download(node, &(signed(&show, path) + "&from=6"));
            download(node, &signed(&recordings(node, "other")[0], path));
        }
    }
    first.restart();
    eventually("the part", || {
        second.api("recordings")["partial"] == false && second.get(&signed(&show, "mp4_path")).status == 200
    });
    expect_show(&download(&second, &signed(&show, "mp4_path")), &[piece(0, 5), piece(1, 5)], 5);

    drain(&mut first);
    assert_eq!(newcomer.admin("DELETE", &format!("/api/v1/recordings/{}", show["id"].as_str().unwrap())).status, 202);
    first.restart();
    eventually("the deletion", || files_in(first.data.path()).iter().all(|name| !name.starts_with("recordings/")));
    assert!(recordings(&second, "show").is_empty());
    // An empty folder is not missed.
    eventually("the folder's row", || {
        redis.query::<Vec<String>>(&["HVALS", "weir:{weir}:folders"]).iter().all(|row| !row.contains(&first.id))
    });
    drain(&mut first);
    eventually("a whole list", || second.api("recordings")["partial"] == false);
}

#[test]
fn the_parts_of_a_node_that_is_gone_can_be_given_up() {
    let redis = Redis::start();
    let ([first, second], show) = record_across(&redis);
    let give_up = |node: &Node| second.admin("DELETE", &format!("/api/v1/nodes/{}/recordings", node.id)).status;
    assert_eq!([give_up(&second), give_up(&first)], [404, 204]);
    assert_eq!(second.api("recordings")["partial"], false);
    eventually("the rest", || second.get(&signed(&show, "mp4_path")).status == 200);
    assert!(Decoded::of(&download(&second, &signed(&show, "mp4_path"))).pictures.ends_with(&pictures(&[piece(1, 5)])));
}

#[test]
fn a_publishs_recording_is_refused_only_while_a_node_that_has_some_of_it_is_away() {
    let (redis, application) = (Redis::start(), Application::start("x-record: true\r\nx-resolutions: 80x48-25\r\n"));
    let settings = [&QUICK_DRAIN[..], &application.variables()].concat();
    let [ingest] = Node::cluster(&redis, &[&settings[..], &[NO_ENCODER]].concat());
    let [mut first] = Node::cluster(&redis, &settings);
    let stream = |channel: &str| {
        let url = format!("rtmp://127.0.0.1:{}/{channel}/good", ingest.rtmp_port);
        let input = ["-re", "-stream_loop", "9", "-i"];
        Process::spawn(command().args(input).arg(piece(0, 9)).args(["-c", "copy", "-f", "flv", &url]))
    };
    let await_playlist = |node: &Node, channel: &str| {
        let folder = node.data.path().join("hls").join(channel);
        within(2 * PATIENCE, "a playlist", || files_in(&folder).iter().any(|name| name.contains("/vod-")));
    };
    let moved = stream("moved");
    await_playlist(&first, "moved");
    let [mut second] = Node::cluster(&redis, &settings);
    drain(&mut first);
    let whole = stream("whole");
    ["moved", "whole"].iter().for_each(|channel| await_playlist(&second, channel));
    drop((moved, whole));
    application.expect(2, "stream-closed");
    let expect = |channel, status| {
        let recording = recordings(&ingest, channel).remove(0);
        assert_eq!(recording["partial"], status != 200, "{recording}");
        // A node keeps what it knows of a recording for a second.
        eventually("the status", || ingest.get(&signed(&recording, "hls_path")).status == status);
        assert_eq!(ingest.get(&signed(&recording, "mp4_path")).status, status);
    };
    expect("whole", 200);
    expect("moved", 503);
    first.restart();
    expect("moved", 200);
    drain(&mut second);
    // The first node ended its playlist too, when the job moved.
    expect("moved", 503);
}

#[test]
fn previews_on_a_node_that_is_away_are_not_said_to_be_missing() {
    let redis = Redis::start();
    let [mut holder, other] = Node::cluster(&redis, &QUICK_DRAIN);
    holder.put_rule("all", json!({"match": "*", "previews": "80x48,1"}));
    let publisher = feed(&holder, "a", &piece(0, 3));
    let picture = || files_in(holder.data.path()).into_iter().find(|name| name.ends_with("/0.jpg"));
    eventually("a picture", || picture().is_some());
    let status = |name: &str| other.get(&format!("/{name}?tkn={}", token(SECRET, "PULL", "a"))).status;
    let picture = picture().unwrap();
    assert_eq!(status(&picture), 200);
    publisher.finish();
    drain(&mut holder);
    assert_eq!([status(&picture), status("hls/a/id/2x2-1/0.ts")], [503, 404]);
    assert_eq!(other.api("recordings")["partial"], false);
    assert_eq!(other.admin("DELETE", &format!("/api/v1/nodes/{}/recordings", holder.id)).status, 204);
    eventually("the picture to be given up", || status(&picture) == 404);
}

#[test]
fn no_second_of_the_clock_is_given_twice_after_a_node_has_died_with_its_publisher() {
    let redis = Redis::start();
    let [mut first, second] = Node::cluster(&redis, &[LONG_BREAK]);
    first.put_rule("all", json!({"match": "*", "record": true}));
    let _lost = feed(&first, "show", &piece(0, 5));
    await_duration(&first, "show", 3.9);
    first.process.kill();
    within(2 * PATIENCE, "its lease to end", || second.metric("cluster_nodes") == 1);
    feed(&second, "show", &piece(1, 5)).finish();
    let later = await_duration(&second, "show", 4.9);
    first.restart();
    let whole = await_duration(&second, "show", 8.9);
    let offset = later["offset"].as_f64().unwrap();
    assert!(offset >= 4.0 && whole["offset"] == 0.0 && whole["end_offset"] == later["end_offset"], "{later} {whole}");
    let played = |clip: &str| Decoded::of(&download(&second, &(signed(&whole, "mp4_path") + clip))).pictures;
    assert_eq!(played("&to=3.99"), pictures(&[piece(0, 5)])[..100]);
    assert_eq!(played(&format!("&from={offset}")), pictures(&[piece(1, 5)]));
}

#[test]
fn a_part_with_a_damaged_index_is_missed_until_that_is_deleted() {
    // A part is at most a sixteenth of that size, and so has one segment.
    let mut node = Node::start(&[SHORT_BREAK, ("WEIR_RECORDING_MAX_SIZE", "300kB")]);
    node.put_rule("all", json!({"match": "*", "record": true}));
    let _publisher = feed(&node, "a", &piece(0, 6));
    let recording = await_finished(&node, "a");
    node.process.kill();
    let index = node.data.path().join("recordings/index");
    let file = index.join(files_in(&index).into_iter().find(|name| name.ends_with("-000001.json")).unwrap());
    fs::write(&file, "").unwrap();
    node.restart();
    let list = node.api("recordings");
    assert!(list["unreachable"] == json!([node.id]) && list["items"][0]["partial"] == true, "{list}");
    assert_eq!(node.get(&signed(&recording, "mp4_path")).status, 503);
    download(&node, &(signed(&recording, "mp4_path") + "&to=1"));
    eventually("the log", || node.process.output().contains(file.file_name().unwrap().to_str().unwrap()));
    fs::remove_file(file).unwrap();
    eventually("the rest", || node.get(&signed(&recording, "mp4_path")).status == 200);
    assert_eq!(node.api("recordings")["partial"], false);
}

#[test]
fn nodes_with_other_storage_list_and_serve_each_others_recordings_during_a_move_into_a_bucket() {
    let (redis, s3) = (Redis::start(), S3::start());
    let [with_bucket] = Node::cluster(&redis, &[&s3.variables()[..], &[SHORT_BREAK]].concat());
    let [with_folder] = Node::cluster(&redis, &[SHORT_BREAK]);
    with_folder.put_rule("all", json!({"match": "*", "record": true}));
    for (stream, own, other) in [("a", &with_bucket, &with_folder), ("b", &with_folder, &with_bucket)] {
        let _publisher = feed(own, stream, &piece(0, 3));
        let recording = await_finished(own, stream);
        assert_eq!(recordings(other, stream), std::slice::from_ref(&recording));
        assert_eq!(Decoded::of(&download(other, &signed(&recording, "mp4_path"))).pictures, pictures(&[piece(0, 3)]));
        assert_eq!(other.metric("differing_settings"), 1);
    }
}

#[test]
fn a_file_that_may_be_on_a_silent_node_is_not_said_to_be_missing() {
    let redis = Redis::start();
    let [mut holder, other] = Node::cluster(&redis, &[]);
    fs::copy(piece(0, 3), holder.data.path().join("film.mkv")).unwrap();
    holder.process.kill();
    assert_eq!(
        Transport::open(&other, &format!("/film.mp4?tkn={}", token(SECRET, "PULL", "film"))).err(),
        Some(Some(503))
    );
}
