use std::{thread, time::Instant};

use weir_testkit::*;

#[test]
fn sigterm_fails_readiness_at_once_and_then_closes_clients_one_by_one() {
    let redis = Redis::start();
    let [a] = Node::cluster(&redis, &[]);
    let [mut b] = Node::cluster(&redis, &[("WEIR_DRAIN_PERIOD", "4s")]);
    let _publisher = a.push("a");
    let mut viewers: Vec<_> = (0..7).map(|_| b.pull("a")).collect();
    let start = Instant::now();
    b.process.signal(Signal::TERM);
    within(seconds(2), "readiness to fail", || request("GET", b.port, "/readyz", &[]).status == 503);
    assert_eq!(request("GET", b.port, "/healthz", &[]).status, 200);
    viewers.push(b.pull("a"));
    assert_eq!(a.items("nodes?draining=true")[0]["id"], b.id);

    let closed_at = move |mut viewer: Client| {
        assert_eq!(viewer.hear(), Heard::Closed(Some(1012)));
        start.elapsed()
    };
    let closing: Vec<_> = viewers.into_iter().map(|viewer| thread::spawn(move || closed_at(viewer))).collect();
    eventually("newcomers to be refused", || Client::connect(b.port).err() == Some(Some(503)));
    let times: Vec<_> = closing.into_iter().map(|viewer| viewer.join().unwrap()).collect();
    let first = *times.iter().min().unwrap();
    let last = *times.iter().max().unwrap();
    assert!(first >= seconds(3) && last - first >= seconds(2), "{times:?}");
    assert!(b.process.exit_within(PATIENCE).success());
    let nodes = a.api("nodes");
    assert!(!nodes.to_string().contains(&b.id), "{nodes}");
}

#[test]
fn a_node_exits_as_soon_as_it_is_empty_or_on_a_second_signal() {
    for second_signal in [false, true] {
        let mut node = Node::start(&[("WEIR_DRAIN_DELAY", "0"), ("WEIR_DRAIN_PERIOD", "10m")]);
        let mut first = node.push("a");
        let last = node.push("b");
        node.process.signal(Signal::TERM);
        assert_eq!(first.hear(), Heard::Closed(Some(1012)));
        if second_signal {
            node.process.signal(Signal::TERM);
        } else {
            drop((first, last));
        }
        assert!(node.process.exit_within(PATIENCE).success());
    }
}

#[test]
fn a_draining_source_hands_on_even_what_was_sent_after_its_close() {
    let redis = Redis::start();
    let [mut a, b, c] = Node::cluster(&redis, &[("WEIR_DRAIN_DELAY", "0")]);
    let mut publisher = a.push("a");
    let mut viewer = c.pull("a");
    publisher.put(0);
    a.process.signal(Signal::TERM);
    eventually("the node to stop taking clients", || Client::connect(a.port).is_err());
    publisher.put(1);
    assert_eq!(publisher.hear(), Heard::Closed(Some(1012)));
    assert_eq!(publisher.hear(), Heard::Closed(None));
    drop(publisher);
    let mut publisher = b.push("a");
    assert!(a.process.exit_within(PATIENCE).success());
    publisher.put(2);
    viewer.expect_fragments(0..3);
    b.pull("a").expect_fragments(0..3);
}

#[test]
fn relays_move_off_a_draining_node() {
    let redis = Redis::start();
    let [a, mut b, c] =
        Node::cluster(&redis, &[("WEIR_RELAY_FANOUT", "1"), ("WEIR_DRAIN_DELAY", "0"), ("WEIR_DRAIN_PERIOD", "10m")]);
    let mut publisher = a.push("a");
    let _held = [b.pull("a"), b.pull("a")];
    let mut viewer = c.pull("a");
    let path = || {
        a.api("streams/a")["nodes"].as_array().unwrap().iter().find(|node| node["id"] == c.id).unwrap()["path"].clone()
    };
    assert_eq!(path(), serde_json::json!([a.id, b.id, c.id]));
    assert_eq!(c.admin("POST", &format!("/api/v1/nodes/{}/drain", b.id)).status, 202);
    (0..20).for_each(|number| publisher.put(number));
    eventually("the relay to move", || path() == serde_json::json!([a.id, c.id]));
    assert!(b.process.is_running());
    publisher.put(20);
    viewer.expect_fragments(0..=20);
}

#[test]
fn draining_an_id_that_two_nodes_share_spares_the_others() {
    let redis = Redis::start();
    let twins: [Node; 2] = Node::cluster(&redis, &[("WEIR_NODE_ID", "twin"), ("WEIR_DRAIN_DELAY", "0")]);
    let [asker, other] = Node::cluster(&redis, &[]);
    eventually("the nodes to meet", || asker.metric("cluster_nodes") == 4);
    assert_eq!(asker.items("nodes?search=twin").len(), 2);
    assert_eq!(asker.admin("POST", "/api/v1/nodes/twin/drain").status, 202);
    twins.into_iter().for_each(|mut twin| assert!(twin.process.exit_within(PATIENCE).success()));
    assert_eq!(other.admin("GET", "/readyz").status, 200);
}

#[test]
fn a_publisher_is_closed_before_a_viewer_that_came_earlier() {
    let node = Node::start(&[("WEIR_DRAIN_DELAY", "0s"), ("WEIR_DRAIN_PERIOD", "100s")]);
    let mut viewer = node.connect();
    let mut publisher = node.push("a");
    viewer = viewer.begin("PULL", "a", "");
    node.process.signal(Signal::TERM);
    assert_eq!(publisher.hear(), Heard::Closed(Some(1012)));
    assert_eq!(viewer.hear_within(seconds(1)), Heard::Nothing);
}
