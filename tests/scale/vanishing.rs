use std::fs;

use weir_testkit::*;

/// Limit: A WebRTC peer's silence
#[test]
fn a_thousand_webrtc_clients_that_vanish_leave_nothing_behind() {
    raise_descriptor_limit();
    let node = Node::start(&[("WEIR_GRACE", "1s")]);
    let held = || {
        let metrics = ["tasks", "rtc_peers", "buffer_bytes", "viewers", "publishers"].map(|name| node.metric(name));
        (metrics, fs::read_dir(format!("/proc/{}/fd", node.process.pid())).unwrap().count())
    };
    node.pull("warm-up").expect_end();
    eventually("the node to be quiet", || node.items("sessions").is_empty() && held() == held());
    let before = held();

    for round in 1..=5 {
        let _killed = Process::spawn(
            weir().args("bench --face webrtc --viewers 100 --frames 9999 --kbps 50 -u".split(' ')).arg(node.url()),
        );
        let is_fed = |session: &&serde_json::Value| session["bytes"] != 0;
        let newest = || {
            node.items("sessions?role=viewer&limit=1000")
                .iter()
                .rev()
                .take(100)
                .filter(is_fed)
                .map(|session| session["stream"].to_string())
                .collect::<Vec<_>>()
        };
        let earlier = newest().pop();
        within(seconds(60), &format!("round {round} to connect"), || {
            newest().iter().filter(|stream| Some(*stream) != earlier.as_ref()).count() == 100
        });
    }
    assert!(node.metric("tasks") > before.0[0] + 100, "tasks are not being counted");
    for number in 0..500 {
        let mut socket = Signaling::connect(&node);
        let kind = ["PUBLISH", "PLAY"][number % 2];
        socket.ask(kind, "r", &format!("s{}", number / 3));
        socket.expect(&["OK"], "r");
    }
    within(seconds(40), "everything to be freed", || {
        let (metrics, descriptors) = held();
        metrics.iter().zip(before.0).all(|(now, then)| *now <= then) && descriptors <= before.1
    });
}
