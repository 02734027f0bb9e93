//! Clients that misbehave on purpose, beside one that must lose nothing.

use std::{
    io::{ErrorKind, Read, Write},
    net::TcpStream,
    thread,
    time::Duration,
};

use serde_json::json;
use tungstenite::Message;
use weir_testkit::{ffmpeg::*, *};

/// With a mask of zeros. `first` has the flags and the opcode.
fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let length = match payload.len() {
        short @ ..126 => vec![0x80 | short as u8],
        long => [&[0xfe][..], &(long as u16).to_be_bytes()].concat(),
    };
    [&[first][..], &length, &[0; 4], payload].concat()
}

/// Each kind of websocket that a node serves, since each has its own loop around the framing.
fn every_websocket(node: &Node, round: usize) -> Vec<(&'static str, Client)> {
    let open = |path: &str| Client::connect_with(node.port, path, b"", &[], None).unwrap();
    let channel = format!("channel{round}");
    vec![
        ("a newcomer", node.connect()),
        ("a fragment viewer", node.pull("live")),
        ("a fragment publisher", node.push(&format!("fragments{round}"))),
        ("signaling", open("/ws")),
        ("a frame viewer", node.watch("live.mp4", "").client),
        ("a frame publisher", node.publish(&format!("frames{round}.raw")).client),
        ("a description", open(&format!("/json_live.js?tkn={}", token(SECRET, "PULL", "live")))),
        ("browser ingest", open(&format!("/{channel}/{}/publish", channel_key(&channel)))),
        ("control", Control::connect(node, "rtmp", &[]).0),
    ]
}

fn with_a_stream() -> (Node, Client) {
    let node = Node::start(&[]);
    let mut publisher = node.push("live");
    publisher.put_bytes(&std::fs::read(clip("ts", &format!("{SOURCES} {USUAL} -t 1"))).unwrap());
    (node, publisher)
}

/// The next pong or close, past whatever the face has to say.
fn next_control_frame(client: &mut Client) -> Option<Message> {
    std::iter::from_fn(|| client.socket.read().ok()).find(|message| message.is_pong() || message.is_close())
}

#[test]
fn broken_framing_gets_the_close_code_of_the_rfc_on_every_websocket() {
    let (node, mut publisher) = with_a_stream();
    let cases = [
        ("no mask", vec![0x81, 0], 1002),
        ("a reserved bit", frame(0xc1, b"x"), 1002),
        ("a reserved opcode", frame(0x83, b""), 1002),
        ("a reserved control opcode", frame(0x8b, b""), 1002),
        ("a continuation of nothing", frame(0x80, b"x"), 1002),
        ("a message inside a message", [frame(0x01, b"x"), frame(0x81, b"x")].concat(), 1002),
        ("a ping in parts", frame(0x09, b"x"), 1002),
        ("a long ping", frame(0x89, &[0; 126]), 1002),
        ("half a close code", frame(0x88, &[3]), 1002),
        ("a close code that is never sent", frame(0x88, &1005u16.to_be_bytes()), 1002),
        ("a close reason that is not UTF-8", frame(0x88, &[3, 232, 0xff]), 1007),
        ("a surrogate across frames", [frame(0x01, &[0xed]), frame(0x80, &[0xa0, 0x80])].concat(), 1007),
        ("the largest length", [&[0x81, 0xff, 0x7f][..], &[0xff; 7], &[0; 4]].concat(), 1009),
        ("a proper close", frame(0x88, &1000u16.to_be_bytes()), 1000),
    ];
    let mut wrong = Vec::new();
    for (round, (fault, wire, expected)) in cases.into_iter().enumerate() {
        publisher.say("H");
        for (face, mut client) in every_websocket(&node, round) {
            client.socket.get_mut().write_all(&wire).unwrap();
            match next_control_frame(&mut client) {
                Some(Message::Close(Some(close))) if u16::from(close.code) == expected => {}
                other => wrong.push(format!("{fault} on {face}: {other:?}")),
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn a_ping_inside_a_message_is_answered_on_every_websocket_however_the_bytes_are_cut() {
    let (node, _publisher) = with_a_stream();
    for (face, mut client) in every_websocket(&node, 0) {
        for byte in [frame(0x8a, b"unasked"), frame(0x01, &[0xc3]), frame(0x89, &[0xfe; 125])].concat() {
            client.socket.get_mut().write_all(&[byte]).unwrap();
        }
        assert_eq!(next_control_frame(&mut client), Some(Message::Pong(vec![0xfe; 125].into())), "{face}");
    }
}

/// Limit: Pongs that a client does not read
#[test]
fn floods_of_pings_and_empty_frames_leave_room_for_others() {
    let node = Node::start(&[("WEIR_WORKERS", "1")]);
    let mut publisher = node.push("a");
    let mut viewer = node.pull("a");
    let floods = [(vec![], frame(0x89, &[0; 125])), (frame(0x01, b"H"), frame(0x00, b"")), (vec![], frame(0x81, b"H"))];
    let floods = floods.map(|(opening, repeated)| {
        let mut client = node.pull("a");
        let batch = repeated.repeat(1000);
        thread::spawn(move || {
            client.socket.get_mut().write_all(&opening).unwrap();
            (0..300).for_each(|_| client.socket.get_mut().write_all(&batch).unwrap());
            client.socket.get_mut().write_all(&frame(0x89, b"last")).unwrap();
            let pongs = std::iter::repeat_with(|| next_control_frame(&mut client).unwrap());
            pongs.take_while(|pong| *pong != Message::Pong("last".into())).count()
        })
    });
    for number in 0..200 {
        publisher.put(number);
        assert_eq!(viewer.take(), number);
    }
    let [pongs, _, _] = floods.map(|flood| flood.join().unwrap());
    assert!(pongs < 200_000, "{pongs} pongs were kept for a client that did not read");
}

/// Limit: Time for a handshake
#[test]
fn a_handshake_that_comes_a_byte_at_a_time_is_cut_off() {
    let certificate = Certificate::issue();
    let tls = free_port();
    let node = Node::start_tls(&certificate, tls, &[]);
    let mut publisher = node.push("a");
    let mut viewer = node.pull("a");
    let beginnings: [(&str, u16, &[u8]); 7] = [
        ("HTTP", node.port, b"GET / HTTP/1.1\r\nx: "),
        ("HLS", node.port, b"GET /hls/a/index.m3u8 HTTP/1.1\r\nx: "),
        ("a second request", node.port, b"GET /healthz HTTP/1.1\r\nhost: x\r\n\r\nGET / HTTP/1.1\r\nx: "),
        ("a second HLS request", node.port, b"GET /hls/b/index.m3u8 HTTP/1.1\r\nhost: x\r\n\r\nGET /hls/b/x"),
        ("the admin API", node.admin_port, b"GET / HTTP/1.1\r\nx: "),
        ("TLS", tls, &[22, 3, 1, 0x10, 0]),
        ("RTMP", node.rtmp_port, &[3]),
    ];
    let slow = beginnings.map(|(name, port, beginning)| {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.write_all(beginning).and(socket.set_read_timeout(Some(Duration::from_millis(250)))).unwrap();
        let is_cut_off = move || {
            (0..160).any(|_| match socket.write_all(b"x").and_then(|()| socket.read(&mut [0; 4096])) {
                Ok(read) => read == 0,
                Err(error) => error.kind() != ErrorKind::WouldBlock,
            })
        };
        (name, thread::spawn(is_cut_off))
    });
    let kept: Vec<_> = slow.into_iter().filter_map(|(name, slow)| (!slow.join().unwrap()).then_some(name)).collect();
    assert!(kept.is_empty(), "{kept:?}");
    publisher.put(1);
    assert_eq!(viewer.take(), 1);
}

#[test]
fn endless_unknown_names_leave_nothing_behind() {
    let redis = Redis::start();
    let [node] = Node::cluster(&redis, &[("WEIR_PUBLIC_PLAY", "true")]);
    let mut publisher = node.push("a");
    let mut viewer = node.pull("a");
    let held = || (node.metric("tasks"), redis.query::<u64>(&["DBSIZE"]));
    let before = held();
    for number in 0..500 {
        publisher.put(number);
        assert_eq!(viewer.take(), number);
        viewer.say("H");
        node.pull(&format!("unknown{number}")).expect_end();
        assert_eq!(Transport::open(&node, &format!("/frames{number}.mp4")).err(), Some(Some(404)));
        assert_eq!(request("GET", node.port, &format!("/hls/hls{number}/index.m3u8"), &[]).status, 404);
        assert_eq!(
            request("GET", node.port, &format!("/json_{number}.js"), &[]).json(),
            json!({"error": "Stream is offline"})
        );
    }
    eventually("tasks and keys to be as before", || held().0 <= before.0 + 2 && held().1 <= before.1 + 2);
    assert_eq!(node.items("streams").len(), 1);
}
