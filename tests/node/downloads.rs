//! Clients of plain HTTP, which have no session: players of HLS and of stored files.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::Instant,
};

use weir_testkit::*;

const MIB: usize = 1 << 20;
const FILE: &str = "/hls/a/id/2x2-1/0.ts";
/// The first is answered without the HTTP service.
const PATHS: [&str; 3] = ["/hls/a/index.m3u8", FILE, "/json_a.js"];

struct Player(TcpStream);

impl Player {
    fn connect(node: &Node) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    /// Returns the answer's head, and leaves its body unread.
    fn ask(&mut self, path: &str, headers: &str) -> String {
        let request = format!("GET {path}?tkn={} HTTP/1.1\r\nhost: a\r\n{headers}\r\n", token(SECRET, "PULL", "a"));
        self.0.write_all(request.as_bytes()).unwrap();
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            let mut byte = [0];
            self.0.read_exact(&mut byte).unwrap();
            head.push(byte[0].into());
        }
        head
    }

    fn body(&mut self, head: &str) -> Vec<u8> {
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        self.0.read_exact(&mut body).unwrap();
        body
    }

    fn status(&mut self, path: &str, headers: &str) -> u16 {
        let head = self.ask(path, headers);
        self.body(&head);
        head[9..12].parse().unwrap()
    }
}

fn store(node: &Node, data: &[u8]) {
    let path = node.data.path().join(&FILE[1..]);
    fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, data)).unwrap();
}

#[test]
fn a_players_connection_counts_against_its_address() {
    for path in PATHS {
        let node = Node::start(&[("WEIR_LIMIT_CONNECTIONS", "2")]);
        let _socket = node.connect();
        let mut player = Player::connect(&node);
        assert_eq!(player.status(path, ""), 404);
        for headers in ["", "x-forwarded-for: 192.0.2.1\r\n", "x-weir-node: made-up\r\n"] {
            assert_eq!(Player::connect(&node).status(path, headers), 429, "{path} {headers}");
        }
        assert_eq!(Client::connect(node.port).err(), Some(Some(429)));
        assert_eq!(Player::connect(&node).status("/healthz", ""), 200);
        drop(player);
        eventually("room again", || Player::connect(&node).status(path, "") == 404);
    }
}

#[test]
fn the_rate_counts_a_players_connections_and_not_its_requests() {
    for path in PATHS {
        let node = Node::start(&[("WEIR_LIMIT_RATE", "1")]);
        let mut player = Player::connect(&node);
        (0..20).for_each(|_| assert_eq!(player.status(path, ""), 404));
        assert!((0..20).any(|_| Player::connect(&node).status(path, "") == 429), "{path}");
    }
}

#[test]
fn a_trusted_proxys_connections_are_not_one_clients() {
    let node = Node::start(&[("WEIR_LIMIT_CONNECTIONS", "1"), ("WEIR_PROXY_TRUSTED", "127.0.0.1")]);
    let mut pool = PATHS.map(|_| Player::connect(&node));
    for (player, path) in pool.iter_mut().zip(PATHS) {
        assert_eq!(player.status(path, "x-forwarded-for: 192.0.2.1\r\n"), 404);
    }
}

/// Limit: Stored files on their way to clients
#[test]
fn a_download_that_stalls_leaves_room_for_live_streams_and_is_dropped_at_the_limit() {
    let node = Node::start(&[("WEIR_MEMORY_BUDGET", "64MiB"), ("WEIR_LIMIT_SILENCE", "15s")]);
    store(&node, &numbered(0, 30 * MIB));
    let mut stalled = Player::connect(&node);
    let start = Instant::now();
    assert!(stalled.ask(FILE, "").starts_with("HTTP/1.1 200"));
    let mut next = Player::connect(&node);
    let head = next.ask(FILE, "");
    assert!(head.starts_with("HTTP/1.1 503") && String::from_utf8(next.body(&head)).unwrap().contains("memory"));
    let mut publisher = node.push("live");
    let mut viewer = node.pull("live");
    publisher.put_bytes(&numbered(1, 8 * MIB));
    assert_eq!(viewer.take(), 1);

    within(seconds(50), "the download to be dropped", || node.metric("stalled_sessions_total") == 1);
    assert!(start.elapsed() >= seconds(15));
    eventually("room again", || Player::connect(&node).status(FILE, "") == 200);
}

#[test]
fn a_draining_node_finishes_its_downloads_and_keeps_no_connection() {
    for is_live in [false, true] {
        let mut node = Node::start(&[("WEIR_DRAIN_DELAY", "0"), ("WEIR_DRAIN_PERIOD", "10m")]);
        let data = numbered(7, 30 * MIB);
        let mut publisher = node.push("a");
        store(&node, &data);
        publisher.put_bytes(&data);
        let segment = node.playlist("a").paths.remove(0);
        let path = if is_live { segment.split('?').next().unwrap() } else { FILE };
        let mut player = Player::connect(&node);
        let head = player.ask(path, "");
        publisher.say("CLOSE");
        drop(publisher);
        eventually("the publisher to leave", || node.metric("publishers") == 0);

        node.process.signal(Signal::TERM);
        eventually("the gate to close", || Client::connect(node.port).err() == Some(Some(503)));
        for path in PATHS {
            assert!(Player::connect(&node).ask(path, "").contains("connection: close"), "{path}");
        }
        assert!(player.body(&head) == data);
        assert!(node.process.exit_within(PATIENCE).success());
    }
}
