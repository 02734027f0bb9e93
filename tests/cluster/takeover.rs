use std::{sync::Barrier, thread, time::Instant};

use weir_testkit::*;

/// Viewers follow well before a relay's timeout of 3 s could make them.
#[track_caller]
fn returns_on(node: &Node, number: u64, viewers: &mut [Client]) -> Client {
    let start = Instant::now();
    let mut publisher = node.push("a");
    publisher.put(number);
    viewers.iter_mut().for_each(|viewer| assert_eq!(viewer.take(), number));
    assert!(start.elapsed() < seconds(2), "took {:?}", start.elapsed());
    publisher
}

#[test]
fn a_publisher_that_drops_and_returns_on_any_node_keeps_its_viewers() {
    let redis = Redis::start();
    let nodes: [Node; 3] = Node::cluster(&redis, &[]);
    let mut publisher = nodes[0].push("a");
    let mut viewers = nodes.each_ref().map(|node| node.pull("a"));
    for (number, next) in [0, 1, 2, 2, 0].into_iter().enumerate() {
        drop(publisher);
        eventually("the drop to be noticed", || nodes[0].api("streams/a")["state"] == "waiting");
        publisher = returns_on(&nodes[next], number as u64, &mut viewers);
    }
    publisher.say("CLOSE");
    viewers.iter_mut().for_each(Client::expect_end);
}

#[test]
fn viewers_wait_out_the_grace_period_and_no_longer() {
    let redis = Redis::start();
    let [mut a, b] = Node::cluster(&redis, &[("WEIR_GRACE", "2s")]);
    let (publisher, mut near) = (a.push("dropped"), a.pull("dropped"));
    let start = Instant::now();
    drop(publisher);
    b.pull("dropped").expect_end();
    near.expect_end();
    assert!(start.elapsed() >= seconds(2));

    let (_publisher, mut viewer) = (a.push("killed"), b.pull("killed"));
    a.process.kill();
    viewer.expect_end();
}

#[test]
fn viewers_survive_the_death_of_the_source_node() {
    let redis = Redis::start();
    let [mut a, b, c] = Node::cluster(&redis, &[]);
    let (mut publisher, mut viewers) = (a.push("a"), [b.pull("a"), c.pull("a")]);
    publisher.put(0);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));
    a.process.kill();
    let killed = Instant::now();
    let mut publisher = returns_on(&b, 1, &mut viewers);

    assert_eq!(c.api("nodes")["unreachable"], serde_json::json!([a.id]));
    within(seconds(15) - killed.elapsed(), "the dead node to leave", || !c.api("nodes").to_string().contains(&a.id));
    assert_eq!(c.items("nodes").len(), 2);
    publisher.put(2);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([2]));
}

#[test]
fn of_two_publishers_that_claim_at_once_one_wins_everywhere() {
    let redis = Redis::start();
    let nodes: [Node; 3] = Node::cluster(&redis, &[]);
    for round in 0..10 {
        let (id, barrier) = (&format!("race-{round}"), &Barrier::new(2));
        let _opener = nodes[2].push(id);
        let viewers = nodes.each_ref().map(|node| node.pull(id));
        // Each sends without waiting for its OK, so both have fragments under way.
        let race = |index: usize| {
            let mut rival = nodes[index].connect();
            barrier.wait();
            rival.ask("PUSH", id, "");
            (0..20).for_each(|number| rival.put(1000 * index as u64 + number));
            rival
        };
        let mut rivals = thread::scope(|scope| {
            [0, 1].map(|index| scope.spawn(move || race(index))).map(|rival| rival.join().unwrap())
        });
        let mut loser = None;
        eventually("one of them to be told", || {
            let is_told = |rival: &mut Client| matches!(rival.hear_within(seconds(0)), Heard::Text(_, params) if params.get("code").is_some_and(|code| code == "PUSH_ERROR"));
            loser = rivals.iter_mut().position(is_told);
            loser.is_some()
        });
        let winner = 1 - loser.unwrap();
        rivals[winner].put(1000 * winner as u64 + 20);
        for mut viewer in viewers {
            let mut number = viewer.take();
            while number / 1000 != winner as u64 {
                number = viewer.take();
            }
            assert_eq!(number % 1000, 0);
            viewer.expect_fragments(number + 1..=number + 20);
        }
        assert_eq!(nodes[2].api(&format!("streams/{id}"))["source_node"], nodes[winner].id);
    }
}

#[test]
fn a_node_that_thaws_cannot_take_back_a_stream_that_has_moved() {
    let redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let (mut frozen, mut near, mut viewers) = (a.push("a"), a.pull("a"), [b.pull("a"), c.pull("a")]);
    let mut unmoved = a.push("unmoved");
    unmoved.put(0);
    frozen.put(0);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));
    a.process.signal(Signal::STOP);
    let mut publisher = returns_on(&b, 1, &mut viewers);
    frozen.put(666);
    eventually("the lease to run out", || c.metric("cluster_nodes") == 2);

    a.process.signal(Signal::CONT);
    assert!(frozen.expect_error("PUSH_ERROR").contains("took over"));
    eventually("the node to join again", || c.items("nodes").len() == 3);
    publisher.put(2);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([2]));
    while near.take() != 1 {}
    near.expect_fragments([2]);
    assert_eq!(a.api("streams/a")["source_node"], b.id);
    eventually("its other stream to be back", || super::finds(&c, "unmoved"));
}

#[test]
fn a_third_node_finds_the_latest_of_a_publisher_that_alternates_50_times() {
    let redis = Redis::start();
    let nodes: [Node; 3] = Node::cluster(&redis, &[]);
    let mut held = None;
    for number in 0..150 {
        let mut publisher = nodes[number as usize % 2].push("a");
        let mut viewer = nodes[2].connect().begin("PULL", "a", "&max_initial_fragments=0");
        publisher.put(number);
        assert_eq!(viewer.take(), number);
        // Fifty times each: it is replaced, it drops, it ends cleanly.
        match number / 50 {
            0 => drop(held.replace(publisher)),
            1 => drop(publisher),
            _ => {
                publisher.say("CLOSE");
                viewer.expect_end();
            }
        }
    }
}

#[test]
fn viewers_hear_of_the_end_only_once_the_directory_has_it() {
    let redis = Redis::start();
    let slow = Proxy::start(&[redis.port]);
    let a = Node::start(&[("WEIR_REDIS_URL", &format!("redis://127.0.0.1:{}", slow.port))]);
    let [b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewer = a.pull("a");
    slow.delay(std::time::Duration::from_millis(200));
    publisher.say("CLOSE");
    viewer.expect_end();
    let _successor = b.push("a");
    assert_eq!(b.api("streams/a")["source_node"], b.id);
}

#[test]
fn a_new_source_takes_over_the_buffer_so_a_returning_viewer_misses_nothing() {
    let redis = Redis::start();
    let [mut a, b, c] = Node::cluster(&redis, &[]);
    let (mut publisher, mut witness) = (a.push("a"), a.pull("a"));
    (0..3).for_each(|number| publisher.put(number));
    witness.expect_fragments(0..3);
    let mut successor = b.push("a");
    successor.put(3);
    witness.expect_fragments([3]);
    a.process.kill();
    c.pull("a").expect_fragments(0..4);
}

#[test]
fn a_publisher_that_sends_no_media_takes_nothing_over() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewer = a.pull("a");
    let bearer = format!("Bearer {}", token(SECRET, "PUSH", "a"));
    for node in [&a, &b] {
        let headers = [("authorization", &bearer[..]), ("content-type", "application/sdp")];
        assert_eq!(send("POST", node.port, "/whip/a", &headers, OFFER).status, 201);
        node.push("a").say("CLOSE");
        drop(node.publish("a.raw"));
        let base = format!("/a/{}/publish", channel_key("a"));
        let browser = Transport::open(node, &base).unwrap();
        eventually("the channel", || {
            node.metric("publishers") > u64::from(node.id == a.id) && !node.items("channels").is_empty()
        });
        drop(browser);
        eventually("the channel to close", || node.items("channels").is_empty());
    }
    let mut successor = b.push("a");
    publisher.put(1);
    assert_eq!(viewer.take(), 1);
    successor.put(2);
    assert_eq!(viewer.take(), 2);
    publisher.expect_error("PUSH_ERROR");
}
