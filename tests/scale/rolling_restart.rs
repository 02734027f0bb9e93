use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use weir_testkit::*;

const FRAGMENT: Duration = Duration::from_millis(500);
/// What hls-websocket-cdn's player waits.
const RECONNECT: Duration = Duration::from_secs(1);
const TIME_LIMIT: Duration = Duration::from_secs(120);

fn reconnect(balancer: &Proxy, action: &str, start: Instant) -> Client {
    loop {
        assert!(start.elapsed() < TIME_LIMIT);
        thread::sleep(RECONNECT);
        if let Ok(mut client) = Client::connect(balancer.port) {
            client.ask(action, "a", "");
            match client.hear() {
                Heard::Closed(_) => {}
                heard => {
                    return Some(client)
                        .filter(|_| matches!(&heard, Heard::Text(kind, _) if kind == "OK"))
                        .expect("an OK");
                }
            }
        }
    }
}

/// An unchanged player: it cannot resume, so it gets the buffer again. Returns its last fragment and its moves.
fn watch(mut viewer: Client, balancer: &Proxy, start: Instant) -> (u64, u32) {
    let mut next = 0;
    let mut moves = 0;
    loop {
        match viewer.hear() {
            Heard::Fragment(data) => {
                assert!(number_of(&data) <= next, "missed fragment {next}");
                next = next.max(number_of(&data) + 1);
                drop(viewer.socket.send("H".into()));
            }
            Heard::Closed(Some(1012)) => {
                drop(viewer);
                viewer = reconnect(balancer, "PULL", start);
                moves += 1;
            }
            Heard::Text(kind, _) if kind == "CLOSE" => return (next, moves),
            other => panic!("a viewer heard {other:?}"),
        }
    }
}

#[test]
fn a_rolling_restart_under_300_viewers_interrupts_nobody() {
    raise_descriptor_limit();
    let redis = Redis::start();
    let mut nodes: [Node; 3] = Node::cluster(&redis, &[("WEIR_DRAIN_DELAY", "1s"), ("WEIR_DRAIN_PERIOD", "3s")]);
    let ports = nodes.each_ref().map(|node| node.port);
    let balancer = &Proxy::start(&ports);
    let start = Instant::now();
    let sent = &AtomicU64::new(0);
    let is_done = &AtomicBool::new(false);
    let open = |action| Client::connect(balancer.port).unwrap().begin(action, "a", "");
    let mut publisher = open("PUSH");
    let viewers = (0..300).map(|_| open("PULL")).collect::<Vec<_>>();

    thread::scope(|scope| {
        let viewers: Vec<_> =
            viewers.into_iter().map(|viewer| scope.spawn(move || watch(viewer, balancer, start))).collect();
        let publishing = scope.spawn(move || {
            let mut moves = 0;
            while !is_done.load(SeqCst) && start.elapsed() < TIME_LIMIT {
                publisher.put(sent.fetch_add(1, SeqCst));
                match publisher.hear_within(FRAGMENT) {
                    Heard::Nothing => {}
                    Heard::Closed(Some(1012)) => {
                        publisher = reconnect(balancer, "PUSH", start);
                        moves += 1;
                    }
                    other => panic!("the publisher heard {other:?}"),
                }
            }
            publisher.say("CLOSE");
            moves
        });
        for node in &mut nodes {
            node.process.signal(Signal::TERM);
            eventually("readiness to fail", || request("GET", node.port, "/readyz", &[]).status == 503);
            balancer.route_to(&ports.into_iter().filter(|port| *port != node.port).collect::<Vec<_>>());
            assert!(node.process.exit_within(PATIENCE).success());
            node.restart();
            balancer.route_to(&ports);
        }
        eventually("everyone to be back", || nodes[0].api("streams/a")["viewers"] == 300);
        is_done.store(true, SeqCst);
        assert!(publishing.join().unwrap() >= 1);
        for viewer in viewers {
            let (received, moves) = viewer.join().unwrap();
            assert!(
                received == sent.load(SeqCst) && moves >= 1,
                "a viewer got {received} of {sent:?} in {moves} moves"
            );
        }
    });
}
