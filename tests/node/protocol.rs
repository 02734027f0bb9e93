use std::{io::Write, thread, time::Instant};

use weir_testkit::*;

#[test]
fn fragments_of_every_size_arrive_whole_by_either_write_path() {
    let node = Node::start(&[]);
    // A crowd is served with sendfile, a few viewers from the heap.
    for viewers in [1, 20] {
        let mut publisher = node.push("a");
        let mut viewers: Vec<_> = (0..viewers).map(|_| node.pull("a")).collect();
        for size in [8, 125, 126, 65_535, 65_536, 9_000_000] {
            publisher.put_bytes(&numbered(size as u64, size));
            viewers.iter_mut().for_each(|viewer| assert_eq!(viewer.take(), size as u64));
        }
        publisher.put(1);
        publisher.say("CLOSE");
        for mut viewer in viewers {
            viewer.expect_fragments([1]);
            viewer.expect_end();
        }
    }
    eventually("the buffers to be freed", || node.metric("buffer_bytes") == 0);
}

#[test]
fn a_fragment_in_a_socket_buffer_survives_the_end_of_its_stream() {
    let node = Node::start(&[]);
    let mut publisher = node.push("a");
    let mut viewers: Vec<_> = (0..20).map(|_| node.pull("a")).collect();
    publisher.put_bytes(&numbered(7, 30_001));
    publisher.say("CLOSE");
    eventually("the node to free the pages that it sent", || node.metric("viewers") + node.metric("buffer_bytes") == 0);
    viewers.iter_mut().for_each(|viewer| assert_eq!(viewer.take(), 7));
}

/// Limit: A stream id
#[test]
fn a_stream_id_is_any_text_of_255_characters() {
    let node = Node::start(&[]);
    for id in ["a b&c=d+e%f:[g]", "../../up", "line\nbreak", &"🎥".repeat(255)] {
        let mut publisher = node.push(id);
        let mut viewer = node.pull(id);
        publisher.put(1);
        assert_eq!(viewer.take(), 1);
        assert_eq!(node.api(&format!("streams/{}", encode(id)))["id"], id);
    }
}

#[test]
fn a_late_viewer_gets_the_last_ten_or_what_it_asks_for() {
    let node = Node::start(&[]);
    let mut publisher = node.push("a");
    let mut witness = node.pull("a");
    (0..14).for_each(|number| publisher.put(number));
    witness.expect_fragments(0..2);
    let resume = format!("&after={}", witness.position);
    witness.expect_fragments(2..14);
    let asks = [
        ("&max_initial_fragments=", 4),
        ("&max_initial_fragments=2", 12),
        ("&max_initial_fragments=99", 4),
        ("&max_initial_fragments=0", 14),
        (&resume, 2),
    ];
    let late = asks.map(|(extra, first)| (node.connect().begin("PULL", "a", extra), first));
    publisher.put(14);
    late.into_iter().for_each(|(mut viewer, first)| viewer.expect_fragments(first..=14));
}

#[test]
fn an_unknown_stream_is_ok_then_close() {
    Node::start(&[]).pull("nothing").expect_end();
}

#[test]
fn a_publisher_need_not_wait_for_ok() {
    let node = Node::start(&[]);
    let mut publisher = node.connect();
    publisher.ask("PUSH", "a", "");
    publisher.put(1);
    publisher.expect("OK");
    assert_eq!(node.pull("a").take(), 1);
}

/// Limit: A fragment
#[test]
fn every_protocol_error_gets_its_e_and_a_close() {
    let node = Node::start(&[("WEIR_FRAGMENTS_MAX_SIZE", "100000")]);
    let mut publisher = node.push("bystander");
    let mut viewer = node.pull("bystander");
    let masked = |head: &[u8]| [head, &[0; 4]].concat();
    for (action, texts, raw, code, reason) in [
        ("", &["OK"][..], vec![], "PROTOCOL_ERROR", "the first message must be PUSH or PULL"),
        ("", &["PULL:stream="], vec![], "PROTOCOL_ERROR", "stream is missing"),
        ("", &[], masked(&[0x82, 0x81]), "PROTOCOL_ERROR", "binary message was not expected"),
        ("", &[], vec![0x81, 0x00], "PROTOCOL_ERROR", "must mask"),
        // These two send a header alone: the refusal cannot have waited for the payload.
        ("", &[], masked(&[0x81, 0xfe, 0x40, 0x01]), "PROTOCOL_ERROR", "limit of 16384 bytes"),
        (
            "PUSH",
            &["F:duration=1"],
            masked(&[0x82, 0xff, 0, 0, 0, 0, 0, 1, 0x86, 0xa1]),
            "PROTOCOL_ERROR",
            "limit of 100000 bytes",
        ),
        ("PUSH", &["F:duration=1"], masked(&[0x82, 0x80]), "PROTOCOL_ERROR", "cannot be empty"),
        ("PUSH", &["F:duration=-1"], vec![], "FRAGMENT_METADATA_ERROR", "above 0"),
        ("PULL", &["F:duration=1"], vec![], "PROTOCOL_ERROR", "cannot send fragments"),
    ] {
        let mut client = match action {
            "PUSH" => node.push("a"),
            "PULL" => node.pull("bystander"),
            _ => node.connect(),
        };
        texts.iter().for_each(|text| client.say(text));
        client.socket.get_mut().write_all(&raw).unwrap();
        let message = client.expect_error(code);
        assert!(message.contains(reason), "{message}");
    }
    publisher.put(1);
    assert_eq!(viewer.take(), 1);
    assert_eq!(node.metric("refusals_total{reason=\"protocol\"}"), 9);
}

#[test]
fn a_ping_is_answered_and_an_unknown_path_is_refused() {
    let node = Node::start(&[("WEBSOCKET_PREFIX", "/cdn")]);
    assert_eq!(Client::connect(node.port).err(), Some(Some(404)));
    let mut client = Client::connect_with(node.port, "/cdn/x", b"", &[], None).unwrap();
    client.socket.send(tungstenite::Message::Ping("hello".into())).unwrap();
    assert_eq!(client.socket.read().unwrap(), tungstenite::Message::Pong("hello".into()));
}

/// Limit: Time to the first message
/// Limit: Silence
#[test]
fn silence_is_an_error_at_half_its_limit_and_the_end_at_the_limit() {
    let node = Node::start(&[("WEIR_LIMIT_SILENCE", "10s")]);
    let start = Instant::now();
    let mut mute = node.connect();
    let mut idle = node.push("a");
    let mut beating = node.push("b");
    thread::scope(|scope| {
        scope.spawn(|| {
            assert!(matches!(mute.hear_within(seconds(9)), Heard::Text(kind, params) if kind == "E" && params["code"] == "PROTOCOL_ERROR"));
            assert!(start.elapsed() >= seconds(5));
            assert_eq!(beating.socket.read().unwrap().to_text().unwrap(), "H");
            beating.say("H");
        });
        assert_eq!(idle.hear_within(seconds(14)), Heard::Closed(Some(1001)));
        assert!(start.elapsed() >= seconds(10));
    });
    beating.put(1);
    assert_eq!(node.pull("b").take(), 1);
}
