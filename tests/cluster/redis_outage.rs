use std::time::Instant;

use weir_testkit::*;

use super::finds;

fn rides_out(fail: fn(&mut Redis), recover: fn(&mut Redis)) {
    let mut redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("running");
    let mut relayed = b.pull("running");
    let mut ending = a.push("ending");
    fail(&mut redis);

    let start = Instant::now();
    assert_eq!(c.pull("running").hear(), Heard::Closed(Some(1013)), "a miss makes players retry");
    assert!(start.elapsed() < seconds(3));
    publisher.put(1);
    assert_eq!((relayed.take(), b.pull("running").take()), (1, 1));
    let mut local = b.push("new");
    let mut local_viewer = b.pull("new");
    local.put(2);
    assert_eq!(local_viewer.take(), 2);
    ending.say("CLOSE");
    for node in [&a, &b, &c] {
        eventually("the outage to show", || node.metric("redis_up") == 0);
        assert_eq!(request("GET", node.port, "/readyz", &[]).status, 200);
    }
    assert_eq!((a.items("nodes").len(), &a.api("nodes")["partial"]), (3, &true.into()), "others may have joined");

    recover(&mut redis);
    within(seconds(5), "the claims to be back", || {
        ["running", "new"].iter().all(|stream| match c.pull(stream).hear() {
            Heard::Fragment(_) => true,
            Heard::Closed(Some(1013)) => false,
            other => panic!("a viewer of a live stream heard {other:?}"),
        })
    });
    publisher.put(3);
    assert_eq!(relayed.take(), 3);
    eventually(
        "the stream that ended meanwhile to be over",
        || matches!(c.pull("ending").hear(), Heard::Text(kind, _) if kind == "CLOSE"),
    );
}

#[test]
fn streams_go_on_while_redis_is_down_and_are_found_when_it_returns_empty() {
    rides_out(|redis| redis.process.kill(), Redis::restart);
}

#[test]
fn streams_go_on_while_redis_hangs() {
    rides_out(|redis| redis.process.signal(Signal::STOP), |redis| redis.process.signal(Signal::CONT));
}

#[test]
fn claims_come_back_after_redis_is_flushed() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    publisher.put(1);
    redis.query::<()>(&["FLUSHALL"]);
    within(seconds(5), "the claim to be back", || finds(&b, "a"));
}

#[test]
fn a_node_that_has_never_reached_redis_lets_nobody_in_until_it_knows_the_bans() {
    let mut redis = Redis::start();
    let [old] = Node::cluster(&redis, &[]);
    assert_eq!(old.post("bans", &serde_json::json!({"stream": "banned", "duration": "5m"})).status, 201);
    redis.process.kill();
    let [fresh] = Node::cluster(&redis, &[]);
    let status = |stream: &str| fresh.get(&format!("/hls/{stream}/index.m3u8?tkn={}", token(SECRET, "PULL", stream)));
    let publish = || Transport::open(&fresh, &format!("/a.raw?push=1&tkn={}", token(SECRET, "PUSH", "a"))).err();
    assert!(status("banned").status == 503 && status("banned").body.contains("bans"));
    assert_eq!((publish(), fresh.get("/readyz").status, fresh.get("/healthz").status), (Some(Some(503)), 503, 200));
    redis.restart();
    eventually("readiness", || fresh.get("/readyz").status == 200);
    assert_eq!((status("banned").status, status("other").status, publish()), (403, 404, None));
}

#[test]
fn the_later_of_two_publishers_that_came_while_redis_was_down_wins_when_it_returns() {
    let mut redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    redis.process.kill();
    let mut earlier = a.push("a");
    let mut viewer = a.pull("a");
    let mut later = b.push("a");
    earlier.put(1);
    assert_eq!(viewer.take(), 1);
    later.put(2);
    redis.restart();
    earlier.expect_error("PUSH_ERROR");
    assert_eq!(viewer.take(), 2);
}

#[test]
fn a_publisher_can_move_along_a_relay_while_redis_is_down() {
    let mut redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewers = [a.pull("a"), b.pull("a"), c.pull("a")];
    redis.process.kill();
    let mut successor = b.push("a");
    successor.put(1);
    publisher.expect_error("PUSH_ERROR");
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([1]));
}

#[test]
fn the_streams_of_a_node_that_has_lost_only_redis_play_everywhere_until_it_dies() {
    let redis = Redis::start();
    let link = Proxy::start(&[redis.port]);
    let mut stray = Node::start(&[("WEIR_REDIS_URL", &format!("redis://127.0.0.1:{}", link.port))]);
    let [early] = Node::cluster(&redis, &[]);
    let mut publishers = vec![stray.push("before"), stray.push("unwatched")];
    link.route_to(&[]);
    link.cut();
    eventually("its lease to end", || early.metric("cluster_nodes") == 1);
    publishers.push(stray.push("after"));
    let [late] = Node::cluster(&redis, &[]);
    eventually("the newcomer to hear of it", || late.items("nodes").len() == 3);
    for node in [&early, &late] {
        assert_eq!((node.items("streams").len(), &node.api("streams")["partial"]), (3, &false.into()));
        for (stream, index) in [("before", 0), ("after", 2)] {
            let mut viewer = node.pull(stream);
            publishers[index].put(1);
            assert_eq!(viewer.take(), 1);
        }
        node.pull("unknown").expect_end();
    }
    stray.process.kill();
    eventually(
        "its stream to be over",
        || matches!(early.pull("unwatched").hear(), Heard::Text(kind, _) if kind == "CLOSE"),
    );
}

#[test]
fn a_stream_whose_node_cannot_be_reached_is_unavailable_and_not_missing() {
    let mut redis = Redis::start();
    let (source, link) = super::node_behind_proxy(&redis);
    let [other] = Node::cluster(&redis, &[]);
    let mut publisher = source.push("a");
    publisher.put(1);
    link.route_to(&[]);
    let signed = |path: &str| format!("{path}?tkn={}", token(SECRET, "PULL", "a"));
    assert_eq!(other.get(&signed("/hls/a/index.m3u8")).status, 503);
    for path in ["streams/a", "health/a", "pictures/a"] {
        let response = other.admin("GET", &format!("/api/v1/{path}"));
        assert!(response.status == 503 || response.json()["state"] == "waiting", "{path}: {}", response.body);
    }

    redis.process.kill();
    eventually("the outage", || other.metric("redis_up") == 0);
    let path = format!("/json_b.js?tkn={}", token(SECRET, "PULL", "b"));
    let mut described = Transport::open(&other, &path).unwrap();
    assert!(described.hear());
    for answer in [&other.get(&path).json(), &described.texts[0]] {
        assert_eq!(answer["error"], "this node cannot reach the stream now");
    }
    assert_eq!(other.admin("GET", "/api/v1/health/b").status, 503);
}
