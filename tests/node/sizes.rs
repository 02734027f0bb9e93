//! Input that is larger than a node takes.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::json;
use weir_testkit::*;

/// Limit: A text message of fragments or frames
/// Limit: An HTTP request's head
/// Limit: A control message
/// Limit: A stored segment, playlist or preview
/// Limit: A page of an admin list
#[test]
fn sizes_past_a_limit_are_refused_by_name() {
    let node = Node::start(&[]);
    let long = "x".repeat((16 << 10) + 1);
    let mut viewer = node.connect();
    viewer.say(&long);
    assert!(viewer.expect_error("PROTOCOL_ERROR").contains("16384"));
    let mut publisher = node.publish("a.raw");
    publisher.client.say(&long);
    assert!(matches!(publisher.until_closed(), (1009, reason) if reason.contains("16384")));
    let mut server = Control::connect(&node, "rtmp", &[]);
    server.0.say(&long);
    assert!(server.expect("ERROR")["Error-Message"].contains("16384"));

    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    let mut status = [0; 12];
    socket.write_all(&[&b"GET / HTTP/1.1\r\nx: "[..], &[b'x'; 128 << 10]].concat()[..128 << 10]).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).and(socket.read_exact(&mut status)).unwrap();
    assert_eq!(&status, b"HTTP/1.1 431");

    let page = |limit: u32| node.admin("GET", &format!("/api/v1/streams?limit={limit}")).status;
    assert_eq!((page(1000), page(1001)), (200, 400));

    let folder = node.data.path().join("hls/one/id/2x2-1");
    fs::create_dir_all(&folder).and_then(|()| fs::File::create(folder.join("0.ts"))?.set_len((128 << 20) + 1)).unwrap();
    let refused = node.get(&format!("/hls/one/id/2x2-1/0.ts?tkn={}", token(SECRET, "PULL", "one")));
    assert_eq!(refused.status, 503, "{}", refused.body);
}

/// Limit: A frame, an MP4 fragment or a file's index
/// Limit: Tracks of a stream, and a track's init data
#[test]
fn media_past_a_limit_is_refused_by_name() {
    let node = Node::start(&[]);
    let large_box = |kind: &[u8]| [b"\0\0\0\x08ftyp", &((32 << 20) + 9u32).to_be_bytes()[..], kind].concat();
    let long_init = Frame { track: 0, kind: 2, millis: 0, offset: 0, data: vec![0x12; 4097] }.message();
    for (suffix, tracks, bytes, reason) in [
        ("mp4", 0, Some(large_box(b"moov")), "32 MiB"),
        ("raw", 17, None, "16 tracks"),
        ("raw", 1, Some(long_init), "4 KiB"),
    ] {
        let mut publisher = node.publish(&format!("a.{suffix}"));
        if tracks > 0 {
            let data = json!({"tracks": Vec::from_iter(0..tracks), "codecs": vec!["AAC"; tracks]});
            publisher.say(json!({"type": "codec_data", "data": data}));
        }
        bytes.inspect(|bytes| publisher.send(bytes));
        let (code, given) = publisher.until_closed();
        assert!(code == 1007 && given.contains(reason), "{reason}: {code} {given}");
    }
    fs::write(node.data.path().join("large.mp4"), [large_box(b"moov"), vec![0; 33 << 20]].concat()).unwrap();
    assert_eq!(Transport::connect(&node, "PULL", "large.mp4", "").err(), Some(Some(415)));
}
