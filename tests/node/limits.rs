use std::{
    io::{Read, Write},
    net::TcpStream,
    process::Command,
    time::Instant,
};

use weir_testkit::*;

const MIB: usize = 1 << 20;

fn forwarded(node: &Node, list: &str) -> Result<Client, Option<u16>> {
    Client::connect_with(node.port, "/", b"", &[("x-forwarded-for", list)], None)
}

/// What the kernel has yet to send on each of the node's client sockets, closed ones too.
fn kernel_queues(node: &Node) -> Vec<usize> {
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let own = rows.filter(|row| row[1].ends_with(&format!(":{:04X}", node.port)) && row[3] != "0A");
    own.map(|row| usize::from_str_radix(&row[4][..8], 16).unwrap()).collect()
}

/// Limit: A stream's buffer
#[test]
fn a_viewer_that_stops_reading_costs_bounded_memory_and_delays_no_one() {
    // A stream gets an eighth of it.
    let node = Node::start(&[("WEIR_MEMORY_BUDGET", "128MiB")]);
    let mut publisher = node.push("a");
    let mut stalled = node.pull("a");
    let mut reading = node.pull("a");
    for number in 0..100 {
        publisher.put_bytes(&numbered(number, MIB));
        assert_eq!(reading.take(), number);
    }
    assert!(node.metric("buffer_bytes") < 18 * MIB as u64);
    let mut seen = vec![stalled.take()];
    while seen.last() != Some(&99) {
        seen.push(stalled.take());
    }
    assert!(seen.is_sorted() && seen.len() < 50);
    assert_eq!(node.metric("skipped_items_total") as usize, 100 - seen.len());
}

/// Limit: All buffers of a node
#[test]
fn streams_share_the_memory_budget_and_stalled_viewers_cannot_pin_it() {
    let node = Node::start(&[("WEIR_MEMORY_BUDGET", "48MiB")]);
    let mut pairs = ["a", "b"].map(|id| (node.push(id), node.pull(id)));
    let mut stalled = Vec::new();
    for number in 0..12 {
        // Each gets stuck in another fragment, since none fits a socket's buffers.
        stalled.push(node.connect().begin("PULL", "a", "&max_initial_fragments=0"));
        for (publisher, viewer) in &mut pairs {
            publisher.put_bytes(&numbered(number, 6 * MIB));
            assert_eq!(viewer.take(), number);
        }
        assert!(node.metric("buffer_bytes") <= 48 * MIB as u64);
    }
    assert!(node.metric("stalled_sessions_total") > 0);
}

#[test]
fn a_fragment_that_the_budget_cannot_hold_is_refused_alone() {
    let node = Node::start(&[("WEIR_MEMORY_BUDGET", "1MiB")]);
    let mut publisher = node.push("a");
    let mut viewer = node.pull("a");
    let mut greedy = node.push("b");
    greedy.put_bytes(&numbered(0, 2 * MIB));
    assert!(greedy.expect_error("PUSH_ERROR").contains("memory budget"));
    publisher.put(1);
    assert_eq!(viewer.take(), 1);
}

/// Limit: Connections per address
#[test]
fn connections_are_limited_by_address_whatever_the_client_claims() {
    let node = Node::start(&[("RATE_LIMIT_ENABLED", "YES"), ("RATE_LIMIT_CONNECTIONS", "2")]);
    let held = [node.connect(), node.connect()];
    assert_eq!(forwarded(&node, "192.0.2.1").err(), Some(Some(429)));
    assert_eq!(
        Client::connect_with(node.port, "/", b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", &[], None).err(),
        Some(Some(400))
    );
    drop(held);
    eventually("room again", || Client::connect(node.port).is_ok());
}

/// Limit: New connections per second and address
#[test]
fn new_connections_are_limited_by_rate() {
    let node = Node::start(&[("WEIR_LIMIT_RATE", "1"), ("WEIR_LIMIT_BURST", "4")]);
    let results: Vec<_> = (0..30).map(|_| Client::connect(node.port).err()).collect();
    assert!(results[..5].iter().all(Option::is_none) && results.contains(&Some(Some(429))), "{results:?}");
    eventually("the rate to allow another", || Client::connect(node.port).is_ok());
}

#[test]
fn a_trusted_proxy_names_the_client_in_x_forwarded_for() {
    let trusted = [
        ("WEIR_PROXY_TRUSTED", "127.0.0.1,10.0.0.0/8"),
        ("WEIR_LIMIT_CONNECTIONS", "1"),
        ("WEIR_LIMIT_EXEMPT", "198.51.100.0/24"),
    ];
    let node = Node::start(&trusted);
    let _held = ["192.0.2.1, 10.0.0.7", "192.0.2.2", "2001:db8::1", "198.51.100.1", "198.51.100.1"]
        .map(|list| forwarded(&node, list).unwrap());
    for list in ["192.0.2.1", "203.0.113.9, 192.0.2.1", "junk, 192.0.2.2:4000", "2001:db8::2"] {
        assert_eq!(forwarded(&node, list).err(), Some(Some(429)), "{list}");
    }
}

#[test]
fn a_trusted_proxy_names_the_client_in_the_proxy_protocol() {
    let node = Node::start(&[
        ("WEIR_PROXY_TRUSTED", "127.0.0.1"),
        ("WEIR_PROXY_PROTOCOL", "true"),
        ("WEIR_LIMIT_CONNECTIONS", "1"),
    ]);
    let connect =
        |preface: &[u8]| Client::connect_with(node.port, "/", preface, &[("x-forwarded-for", "203.0.113.9")], None);
    let v2 =
        |last: u8| [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[192, 0, 2, last, 10, 0, 0, 1, 0, 1, 0, 2]].concat();
    let _held = [(&b"PROXY TCP4 192.0.2.1 10.0.0.1 1 2\r\n"[..], "a"), (&v2(2), "b")]
        .map(|(preface, stream)| connect(preface).unwrap().begin("PUSH", stream, ""));
    assert_eq!(connect(&v2(1)).err(), Some(Some(429)));
    assert_eq!(connect(b"PROXY nonsense\r\n").err(), Some(None));
    assert_eq!(
        node.items("sessions").iter().map(|session| session["address"].clone()).collect::<Vec<_>>(),
        ["192.0.2.1", "192.0.2.2"]
    );
    assert_eq!(request("GET", node.port, "/healthz", &[]).status, 200);
}

/// Limit: Connections in all
#[test]
fn running_out_of_descriptors_refuses_newcomers_and_keeps_the_rest() {
    for total in ["", "100000"] {
        let mut shell = Command::new("/bin/sh");
        shell.env_clear().args(["-c", "ulimit -n 128; exec \"$0\" \"$@\""]).arg(weir().get_program());
        let node = Node::start_command(shell, free_port(), &[("WEIR_LIMIT_TOTAL", total)]);
        let mut publisher = node.push("a");
        let mut viewer = node.pull("a");
        let crowd: Vec<_> = (0..200).map(|_| Client::connect(node.port)).collect();
        assert!(crowd[..50].iter().all(Result::is_ok) && crowd[150..].iter().all(Result::is_err));
        publisher.put(1);
        assert_eq!(viewer.take(), 1);
        let open = std::fs::read_dir(format!("/proc/{}/fd", node.process.pid())).unwrap().count();
        assert!(open <= 128 - 24, "{open} descriptors are in use, which leaves too few for recordings");
        drop(crowd);
        eventually("room again", || Client::connect(node.port).is_ok());
        assert!(node.metric("refusals_total{reason=\"capacity\"}") >= 50);
    }
}

/// Limit: A socket that takes no byte
#[test]
fn a_viewer_that_talks_but_never_reads_is_dropped_at_the_limit() {
    let node = Node::start(&[("WEIR_LIMIT_SILENCE", "10s")]);
    let start = Instant::now();
    let mut publisher = node.push("a");
    let mut stalled = node.pull("a");
    publisher.put_bytes(&numbered(0, 32 * MIB));
    let unsent = || kernel_queues(&node).into_iter().max().unwrap_or(0);
    eventually("the socket to fill", || unsent() > 0);
    within(seconds(45), "the viewer to be dropped", || {
        publisher.say("H");
        drop(stalled.socket.send("H".into()));
        publisher.hear_within(seconds(1));
        assert!(unsent() < MIB);
        node.metric("stalled_sessions_total") == 1
    });
    assert!(start.elapsed() >= seconds(10) && node.metric("viewers") == 0 && node.metric("publishers") == 1);
    within(seconds(45), "the kernel to free the socket", || unsent() == 0);
}

/// Limit: How far a slow viewer falls back
#[test]
fn a_viewer_on_a_slow_link_skips_to_live_though_the_buffer_has_all() {
    let node = Node::start(&[("WEIR_LIVE_MAX_LAG", "1s")]);
    let mut publisher = node.push("a");
    let mut slow = node.pull("a");
    for number in 0..40 {
        publisher.say("F:duration=0.02");
        publisher.socket.send(numbered(number, MIB).into()).unwrap();
    }
    let mut seen = Vec::new();
    while seen.last() != Some(&39) {
        seen.push(slow.take());
        // This is the link's speed.
        std::thread::sleep(seconds(1) / 4);
    }
    assert!(seen.is_sorted() && seen.len() < 30, "{seen:?}");
    assert_eq!(node.metric("skipped_items_total") as usize, 40 - seen.len());
}

/// Limit: Connections to the admin API
#[test]
fn the_admin_api_takes_1024_connections_and_lets_further_ones_wait() {
    raise_descriptor_limit();
    let node = Node::start(&[]);
    let ask = |path: &str| {
        let mut socket = TcpStream::connect(("127.0.0.1", node.admin_port)).unwrap();
        write!(socket, "GET {path} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {ADMIN_TOKEN}\r\n\r\n").unwrap();
        socket
    };
    let is_answered =
        |socket: &mut TcpStream, limit| socket.set_read_timeout(Some(limit)).and(socket.read(&mut [0])).is_ok();
    let mut feeds: Vec<_> = (0..1024).map(|_| ask("/api/v1/events")).collect();
    assert!(feeds.iter_mut().all(|feed| is_answered(feed, PATIENCE)));
    let mut further = ask("/healthz");
    assert!(!is_answered(&mut further, seconds(1)));
    drop(feeds);
    assert!(is_answered(&mut further, 2 * PATIENCE));
}

#[test]
fn a_proxy_header_from_an_address_that_is_not_trusted_is_not_believed() {
    let node = Node::start(&[("WEIR_PROXY_TRUSTED", "10.0.0.0/8"), ("WEIR_PROXY_PROTOCOL", "true")]);
    let header = b"PROXY TCP4 192.0.2.1 10.0.0.1 1 2\r\n";
    assert_eq!(Client::connect_with(node.port, "/", header, &[], None).err(), Some(Some(400)));
}

#[test]
fn an_address_may_have_64_unfinished_handshakes_beyond_its_limit() {
    let node = Node::start(&[("WEIR_LIMIT_CONNECTIONS", "1")]);
    let _silent: Vec<_> = (0..70).map(|_| TcpStream::connect(("127.0.0.1", node.port)).unwrap()).collect();
    eventually("the last five to be refused", || node.metric("refusals_total{reason=\"address_connections\"}") == 5);
}
