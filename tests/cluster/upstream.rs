use std::{net::TcpListener, sync::mpsc, thread};

use tungstenite::Message;
use weir_testkit::*;

#[test]
fn an_edge_relays_misses_from_its_upstream_once() {
    let origin = Node::start(&[]);
    let edge = Node::start(&[("RELAY_FROM_ENABLED", "YES"), ("RELAY_FROM_URL", &origin.url())]);
    let mut publisher = origin.push("a");
    let mut viewers = [edge.pull("a"), edge.pull("a")];
    publisher.put(1);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([1]));
    assert_eq!([origin.metric("viewers"), origin.metric(r#"relays{direction="out"}"#)], [0, 1]);
    edge.connect().begin("PULL", "a", "&only_source=true").expect_end();
    edge.pull("unknown").expect_end();
    publisher.say("CLOSE");
    viewers.iter_mut().for_each(Client::expect_end);
}

#[test]
fn an_upstream_without_positions_repeats_nothing_after_a_reconnect() {
    let port = free_port();
    let (requests, seen) = mpsc::channel();
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    // Like hls-websocket-cdn, it starts every connection with its whole buffer.
    let upstream = thread::spawn(move || {
        [(0..3, None), (1..5, Some("CLOSE"))].map(|(buffer, last)| {
            let mut socket = tungstenite::accept(listener.accept().unwrap().0).unwrap();
            requests.send(socket.read().unwrap().to_string()).unwrap();
            let fragments =
                buffer.flat_map(|number| ["F:duration=1.000000".into(), Message::from(numbered(number, 500))]);
            ["OK".into()]
                .into_iter()
                .chain(fragments)
                .chain(last.map(Message::from))
                .for_each(|message| socket.send(message).unwrap());
            socket.close(None).unwrap();
            socket
        })
    });
    let edge = Node::start(&[("WEIR_RELAY_UPSTREAM", &format!("ws://127.0.0.1:{port}/"))]);
    let mut viewer = edge.pull("a b");
    viewer.expect_fragments(0..5);
    viewer.expect_end();
    assert!(seen.recv().unwrap().starts_with("PULL:stream=a%20b&auth=eyJ"));
    upstream.join().unwrap();
}

#[test]
fn a_node_that_is_its_own_upstream_answers_a_miss() {
    let port = free_port();
    Node::start_on(port, &[("WEIR_RELAY_UPSTREAM", &format!("ws://127.0.0.1:{port}/"))]).pull("a").expect_end();
}

#[test]
fn clusters_in_a_ring_of_upstreams_answer_a_miss_at_once_and_relay_what_one_has() {
    let ports = [(); 3].map(|()| free_port());
    let links = ports.map(|port| Proxy::start(&[port]));
    let redis = Redis::start();
    let start = |index: usize, more: &[(&str, &str)]| {
        Node::start_on(ports[index], &[&[("WEIR_RELAY_UPSTREAM", &links[(index + 1) % 3].url()[..])], more].concat())
    };
    let nodes = [start(0, &[("WEIR_REDIS_URL", &redis.url())]), start(1, &[]), start(2, &[])];
    // The request comes back to another node of the first cluster.
    let [sibling] = Node::cluster(&redis, &[("WEIR_RELAY_UPSTREAM", &links[1].url())]);
    for node in nodes.iter().chain([&sibling]) {
        node.pull("nothing").expect_end();
        assert_eq!(node.get(&format!("/hls/nothing/llhls.m3u8?tkn={}", token(SECRET, "PULL", "nothing"))).status, 404);
        assert_eq!(node.metric("relay_failures_total"), 0);
        assert!(node.items("streams").iter().all(|stream| stream["state"] != "live"));
    }
    let mut publisher = nodes[0].push("a");
    let mut viewer = nodes[1].pull("a");
    publisher.put(1);
    viewer.expect_fragments([1]);
}

#[test]
fn an_edge_goes_on_with_its_next_upstream_when_one_stops() {
    let redis = Redis::start();
    let [source, mut first] = Node::cluster(&redis, &[]);
    let upstreams = format!("ws://127.0.0.1:{}/,{},{}", free_port(), first.url(), source.url());
    let edge = Node::start(&[("WEIR_RELAY_UPSTREAM", &upstreams)]);
    let mut publisher = source.push("a");
    let mut viewer = edge.pull("a");
    publisher.put(0);
    viewer.expect_fragments([0]);
    assert_eq!(first.metric(r#"relays{direction="out"}"#), 1);
    first.process.kill();
    (1..4).for_each(|number| publisher.put(number));
    viewer.expect_fragments(1..4);
}
