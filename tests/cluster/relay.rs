use std::{fs, thread};

use weir_testkit::*;

use super::node_behind_proxy;

#[test]
fn a_video_pushed_to_one_node_comes_out_of_another_byte_for_byte_and_decodes() {
    let redis = Redis::start();
    let folder = tempfile::tempdir().unwrap();
    let [a, b] = Node::cluster(&redis, &[]);
    let [input, output] = ["in.ts", "out.ts"].map(|name| folder.path().join(name));
    ffmpeg::make(&input, 5);
    let mut push = Process::spawn(weir().args(["push", "room/1", "-u", &a.url()]).arg(&input));
    eventually("the stream", || b.items("streams").len() == 1);
    run(weir().args(["pull", "room/1", "-u", &b.url()]).arg(&output));
    assert!(push.exit_within(PATIENCE).success());
    assert!(fs::read(&input).unwrap() == fs::read(&output).unwrap());
    assert_eq!(ffmpeg::frame_hashes(&output, "v").len(), 125);
    assert_eq!(ffmpeg::frame_hashes(&output, "a"), ffmpeg::frame_hashes(&input, "a"));
    assert_eq!(b.metric("relay_connects_total"), 1);
}

#[test]
fn a_viewer_who_joins_during_a_push_gets_no_gap_and_no_repeat() {
    let redis = Redis::start();
    let nodes: [Node; 2] = Node::cluster(&redis, &[]);
    let mut publisher = nodes[0].push("a");
    thread::scope(|scope| {
        for number in 0..1000 {
            publisher.put(number);
            if number % 50 == 0 {
                let node = &nodes[number as usize / 50 % 2];
                scope.spawn(|| {
                    let mut viewer = node.pull("a");
                    let first = viewer.take();
                    viewer.expect_fragments(first + 1..1000);
                });
            }
        }
    });
}

#[test]
fn the_first_viewer_of_a_relay_gets_as_few_fragments_as_it_asks_for() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut witness = a.pull("a");
    (0..14).for_each(|number| publisher.put(number));
    witness.expect_fragments(0..14);
    b.connect().begin("PULL", "a", "&max_initial_fragments=2").expect_fragments(12..14);
    b.pull("a").expect_fragments(4..14);
}

#[test]
fn only_source_is_never_relayed() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut relayed = b.pull("a");
    publisher.put(1);
    assert_eq!(relayed.take(), 1);
    b.connect().begin("PULL", "a", "&only_source=true").expect_end();
    let mut direct = a.connect().begin("PULL", "a", "&only_source=true");
    assert_eq!(direct.take(), 1);
    let mut successor = b.push("a");
    successor.put(2);
    assert_eq!(direct.hear(), Heard::Closed(Some(1013)));
}

#[test]
fn a_link_that_is_cut_or_goes_silent_resumes_with_no_gap_and_no_repeat() {
    let redis = Redis::start();
    let (a, link) = node_behind_proxy(&redis);
    let [b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewer = b.pull("a");
    for (round, fault) in [Proxy::cut, Proxy::silence, Proxy::cut].into_iter().enumerate() {
        let first = round as u64 * 30;
        publisher.put(first);
        assert_eq!(viewer.take(), first);
        let failures = b.metric("relay_failures_total");
        link.route_to(&[]);
        fault(&link);
        (first + 1..first + 30).for_each(|number| publisher.put(number));
        eventually("the relay to notice", || b.metric("relay_failures_total") > failures);
        link.route_to(&[a.port]);
        viewer.expect_fragments(first + 1..first + 30);
    }
    publisher.say("CLOSE");
    viewer.expect_end();
    assert_eq!(b.metric("relay_missed_items_total"), 0);
}

#[test]
fn after_a_relay_has_missed_frames_video_goes_on_at_a_keyframe() {
    let redis = Redis::start();
    let (a, link) = node_behind_proxy(&redis);
    let [b] = Node::cluster(&redis, &[]);
    let mut clip =
        Frames::read(&ffmpeg::clip("mkv", &format!("{} {} -bf 0 -an -t 1", ffmpeg::SOURCES, ffmpeg::USUAL)), false);
    let pictures = clip.frames.split_off(1);
    let picture = |index: usize| Frame { millis: 1000 + 40 * index as i64, ..pictures[index % 25].clone() }.message();
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&clip);
    (0..10).for_each(|index| publisher.send(&picture(index)));
    let mut viewer = b.watch("a.raw", "").play_all();
    while viewer.frames().of(0).count() < 10 {
        assert!(viewer.hear());
    }
    link.route_to(&[]);
    link.cut();
    // More than a buffer holds, which then begins inside a GOP.
    (10..4210).for_each(|index| publisher.send(&picture(index)));
    let bytes = (0..4210).map(|index| picture(index).len() as u64 - 12).sum();
    eventually("the frames", || a.metric("received_bytes_total{from=\"publisher\"}") >= bytes);
    link.route_to(&[a.port]);
    while viewer.frames().of(0).count() < 11 {
        assert!(viewer.hear());
    }
    assert!(viewer.frames().of(0).nth(10).unwrap().kind == 1 && b.metric("relay_missed_items_total") > 0);
}

#[test]
fn a_relay_without_viewers_closes() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_RELAY_IDLE", "500ms")]);
    let mut publisher = a.push("a");
    let viewer = b.pull("a");
    publisher.put(1);
    assert_eq!(a.metric("relays{direction=\"out\"}"), 1);
    drop(viewer);
    eventually("the relay to close", || a.metric("relays{direction=\"out\"}") + b.metric("buffer_bytes") == 0);
    assert_eq!(b.pull("a").take(), 1);
}

#[test]
fn hundreds_of_relays_run_over_tls_and_past_the_limits_on_clients() {
    let redis = Redis::start();
    let certificate = Certificate::issue();
    let port = free_port();
    let a = Node::start_tls(
        &certificate,
        port,
        &[
            ("WEIR_REDIS_URL", &redis.url()),
            ("WEIR_ADVERTISE_URL", &format!("wss://127.0.0.1:{port}/")),
            ("WEIR_LIMIT_CONNECTIONS", "220"),
        ],
    );
    raise_descriptor_limit();
    let [b] = Node::cluster(&redis, &[("SSL_CERT_FILE", &certificate.authority_file), ("WEIR_WORKERS", "1")]);
    let mut pairs: Vec<_> =
        (0..220).map(|number| (number, a.push(&number.to_string()), b.pull(&number.to_string()))).collect();
    for (number, publisher, viewer) in &mut pairs {
        publisher.put(*number);
        assert_eq!(viewer.take(), *number);
    }
}

#[test]
fn a_relay_that_finds_itself_in_its_own_path_drops_the_link() {
    let redis = Redis::start();
    let [node] = Node::cluster(&redis, &[]);
    let own = node.items("nodes")[0]["instance"].as_str().unwrap().to_owned();
    // A scripted parent, which the directory names as the source.
    let parent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let instance = "0000000000000007";
    let url = format!("ws://{}/", parent.local_addr().unwrap());
    let member = serde_json::json!({"v": 1, "instance": instance, "id": "parent", "url": url, "version": "1", "draining": false, "key": "key"});
    let record = format!(r#"{{"v":1,"epoch":"1-{instance}","state":"live","grace_ends":0}}"#);
    redis.query::<()>(&["HSET", "weir:{weir}:nodes", instance, &member.to_string()]);
    redis.query::<()>(&["ZADD", "weir:{weir}:leases", "99999999999999", instance]);
    redis.query::<()>(&["HSET", "weir:{weir}:records", "a", &record]);
    redis.query::<()>(&["PUBLISH", "weir:0:notices", &format!(r#"{{"v":1,"type":"member","member":{member}}}"#)]);
    eventually("the parent to be known", || node.metric("cluster_nodes") == 2);

    let mut viewer = node.connect();
    viewer.ask("PULL", "a", "");
    let mut link = tungstenite::accept(parent.accept().unwrap().0).unwrap();
    assert!(link.read().unwrap().to_text().unwrap().starts_with("PULL:"));
    link.send(format!("OK:path={instance}.{own}").into()).unwrap();
    eventually("the loop to be found", || node.process.output().contains("has a loop"));
}

#[test]
fn a_link_that_resumes_is_not_sent_again_what_it_has() {
    let redis = Redis::start();
    let (a, link) = node_behind_proxy(&redis);
    let [b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewer = b.pull("a");
    (0..5).for_each(|number| publisher.put(number));
    viewer.expect_fragments(0..5);
    link.cut();
    eventually("a new link", || b.metric("relay_connects_total") == 2);
    publisher.put(5);
    assert_eq!(viewer.take(), 5);
    assert_eq!(b.metric("received_bytes_total{from=\"relay\"}"), a.metric("received_bytes_total{from=\"publisher\"}"));
}
