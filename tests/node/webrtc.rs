//! WebRTC's set-up and its errors. The media itself is tested in Chromium, under `web/tests`.

use std::{
    io::{Read, Write},
    net::{TcpStream, UdpSocket},
    time::Instant,
};

use serde_json::json;
use weir_testkit::*;

/// Limit: A signaling message
/// Limit: Requests on a signaling socket
#[test]
fn each_mistake_ends_its_own_request_and_no_other() {
    let node = Node::start(&[("MAX_REQUESTS_PER_SOCKET", "3")]);
    let mut socket = Signaling::connect(&node);
    socket.ask("PLAY", "kept", "later");
    socket.expect(&["OK", "STANDBY"], "kept");
    socket.say("SING\nRequest-ID: kept");
    let publish = format!("PUBLISH\nRequest-ID: r\nStream-ID: a\nAuth: {}", token(SECRET, "PUSH", "a"));
    let answer = |sdp: &str| format!("ANSWER\nRequest-ID: r\n\n{}", json!({"type": "answer", "sdp": sdp}));
    for (is_open, text, code) in [
        (false, "PLAY\nRequest-ID: r\nStream-ID: a".into(), "INVALID_AUTH"),
        (false, publish.replace("PUBLISH", "PLAY"), "INVALID_AUTH"),
        (false, "PLAY\nRequest-ID: r".into(), "INVALID_STREAM_ID"),
        (false, answer(OFFER), "PROTOCOL_ERROR"),
        (false, "CANDIDATE\nRequest-ID: r".into(), "PROTOCOL_ERROR"),
        (true, publish.clone(), "PROTOCOL_ERROR"),
        (true, "ANSWER\nRequest-ID: r\n\n{".into(), "INVALID_MESSAGE"),
        (true, answer("v=0\r\nnonsense"), "INVALID_MESSAGE"),
        (true, answer(OFFER), "INVALID_MESSAGE"),
        (true, "CANDIDATE\nRequest-ID: r\n\n{\"candidate\": \"candidate:1 1 udp\"}".into(), "INVALID_MESSAGE"),
    ] {
        if is_open {
            socket.say(&publish);
            socket.expect(&["OK", "OFFER", "CANDIDATE"], "r");
        }
        socket.say(&text);
        assert!(socket.expect(&["ERROR"], "r").contains(&format!("Error-Code: {code}\nError-Message: ")), "{text}");
    }
    socket.say("PLAY\nStream-ID: a");
    assert!(socket.hear().starts_with("ERROR\nError-Code: INVALID_REQUEST_ID"));
    for request in ["two", "three"] {
        socket.ask("PLAY", request, "later");
        socket.expect(&["OK", "STANDBY"], request);
    }
    socket.ask("PLAY", "four", "later");
    assert!(socket.expect(&["ERROR"], "four").contains("LIMIT_REQUESTS"));
    socket.say("close\nrequest-id: kept");
    socket.expect(&["CLOSE"], "kept");
    eventually("the failed requests to be freed", || {
        node.metric("rtc_peers") == 0 && node.items("sessions?role=viewer").len() == 2
    });

    socket.say(&"x".repeat(70_000));
    assert!(socket.hear().contains("limit of 65536 bytes"));
    assert_eq!(socket.hear(), "closed 1009");
}

/// Limit: A WebRTC peer's time to answer, and to connect
#[test]
fn a_peer_that_never_answers_or_never_connects_is_told_at_the_timeout_and_a_silent_socket_closes() {
    let node = Node::start(&[("WEIR_RTC_TIMEOUT", "4s"), ("WEIR_LIMIT_SILENCE", "10s")]);
    let start = Instant::now();
    let mut socket = Signaling::connect(&node);
    socket.ask("PUBLISH", "mute", "a");
    socket.expect(&["OK", "OFFER", "CANDIDATE"], "mute");
    socket.ask("PUBLISH", "absent", "b");
    let offer = socket.expect(&["OK", "OFFER"], "absent");
    socket.expect(&["CANDIDATE"], "absent");
    let answer = offer.split_once("\n\n").unwrap().1.replace("a=ice-lite\\r\\n", "").replace("recvonly", "sendonly");
    socket.say(&format!("ANSWER\nRequest-ID: absent\n\n{answer}"));
    let mut errors = [socket.hear(), socket.hear()];
    errors.sort();
    assert!(
        errors[0].contains("absent\nError-Code: CONNECTION_FAILED") && errors[0].contains("did not connect"),
        "{errors:?}"
    );
    assert!(
        errors[1].contains("mute\nError-Code: CONNECTION_FAILED") && errors[1].contains("not answered"),
        "{errors:?}"
    );
    assert!((seconds(4)..seconds(15)).contains(&start.elapsed()));
    eventually("both to be freed", || node.metric("rtc_peers") + node.metric("publishers") == 0);

    while socket.hear_with_heartbeats() == "HEARTBEAT" {}
    assert!(socket.heartbeats >= 1 && (seconds(10)..seconds(60)).contains(&start.elapsed()));
}

fn post(node: &Node, path: &str, token: &str, kind: &str, body: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    let head = format!(
        "host: x\r\nconnection: close\r\nx-forwarded-prefix: /live\r\nauthorization: Bearer {token}\r\ncontent-type: {kind}"
    );
    write!(socket, "POST {path} HTTP/1.1\r\n{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).unwrap();
    let mut response = String::new();
    drop(socket.read_to_string(&mut response));
    (response[9..12].parse().unwrap(), response)
}

/// Limit: An SDP body
#[test]
fn whip_and_whep_refuse_with_a_status_and_a_reason_and_leave_the_stream_alone() {
    let node = Node::start(&[("WEIR_LIMIT_CONNECTIONS", "3")]);
    let mut publisher = node.push("a");
    let mut viewer = node.pull("a");
    publisher.put(1);
    let push = &token(SECRET, "PUSH", "a")[..];
    let pull = &token(SECRET, "PULL", "a")[..];
    let sdp = "application/sdp";
    for (path, bearer, kind, body, status, reason) in [
        ("/whip/a", "", sdp, OFFER, 401, "a token is required"),
        ("/whip/a", pull, sdp, OFFER, 401, "another stream or action"),
        ("/whep/b", pull, sdp, OFFER, 401, "another stream or action"),
        ("/whip/a", push, "text/plain", OFFER, 415, "application/sdp"),
        ("/whip/a", push, sdp, "junk", 400, "cannot be parsed"),
        ("/whip/a", push, sdp, &"x".repeat(70_000), 413, "65536 bytes"),
        ("/whip/a", push, sdp, &(OFFER.to_owned() + &"m=audio 9 UDP/TLS/RTP/SAVPF 0\r\n".repeat(16)), 400, "1 to 16"),
        ("/whip/a", push, sdp, &OFFER.replace("VP8", "H263"), 422, "no codec in common"),
        ("/whep/a", pull, sdp, OFFER, 422, "the media is not MPEG-TS"),
        ("/whep/b", &token(SECRET, "PULL", "b"), sdp, OFFER, 404, "not live"),
    ] {
        let (got, response) = post(&node, path, bearer, kind, body);
        assert!(
            got == status && response.contains(reason) && response.contains("access-control-allow-origin: *"),
            "{response}"
        );
    }
    publisher.put(2);
    viewer.expect_fragments([1, 2]);
    assert_eq!(node.metric("rtc_peers"), 0);

    let (status, response) = post(&node, "/whip/a", push, sdp, OFFER);
    assert!(
        status == 201 && response.contains("location: /live/rtc/") && response.contains("a=ice-lite"),
        "{response}"
    );
    publisher.put(3);
    assert_eq!(viewer.take(), 3);
    // The peer is the third connection.
    assert_eq!(post(&node, "/whip/a", push, sdp, OFFER).0, 429);
}

#[test]
fn stray_datagrams_are_dropped_while_another_implementation_streams() {
    let node = Node::start(&[]);
    let mut rng = fastrand::Rng::with_seed(11);
    let mut bench = Process::spawn(
        weir().args("bench --face webrtc --json --viewers 3 --frames 60 --kbps 500 -u".split(' ')).arg(node.url()),
    );
    eventually("the viewers", || node.metric("viewers") == 3);
    let id = node.items("streams")[0]["id"].as_str().unwrap().to_owned();
    assert!(node.pull(&id).expect("NOTE")["message"].contains("(VP8) is left out"));
    let stray = UdpSocket::bind("127.0.0.1:0").unwrap();
    stray.connect(("127.0.0.1", node.port)).unwrap();
    for round in 1..=40 {
        for _ in 0..25 {
            let start = rng
                .choice([&[0, 1, 0, 8, 0x21, 0x12, 0xa4, 0x42][..], &[22, 254, 253], &[0x80, 96], &[0x81, 201], &[7]])
                .unwrap();
            stray
                .send(&start.iter().copied().chain((0..rng.usize(..40)).map(|_| rng.u8(..))).collect::<Vec<_>>())
                .unwrap();
        }
        eventually("them to be counted", || node.metric("rtc_dropped_datagrams_total") >= 25 * round);
    }
    assert!(bench.exit_within(PATIENCE).success());
    assert!(bench.output().contains(r#""delivered":180,"missed":0"#), "{}", bench.output());
    stray.set_nonblocking(true).unwrap();
    assert!(stray.recv(&mut [0; 100]).is_err(), "a stranger was answered");
}

#[test]
fn the_newest_ffmpeg_publishes_to_the_address_that_stun_has_found() {
    let stun = UdpSocket::bind("127.0.0.1:0").unwrap();
    let stun_url = format!("stun:{}", stun.local_addr().unwrap());
    // The node's own address is one that no peer reaches, as on a cloud's host.
    let node = Node::start(&[("WEIR_RTC_STUN", &stun_url), ("WEIR_RTC_PUBLIC_ADDRESS", "192.0.2.9")]);
    let mut request = [0; 200];
    stun.set_read_timeout(Some(3 * PATIENCE)).unwrap();
    std::thread::spawn(move || {
        while let Ok((_, asker)) = stun.recv_from(&mut request) {
            let [high, low] = (asker.port() ^ 0x2112).to_be_bytes();
            let address = [0, 0x20, 0, 8, 0, 1, high, low, 127 ^ 0x21, 0x12, 0xa4, 1 ^ 0x42];
            stun.send_to(&[&[1, 1, 0, 12], &request[4..20], &address].concat(), asker).unwrap();
        }
    });
    eventually("the answer of STUN", || node.process.output().contains("STUN found"));
    // ffmpeg is started only if it will stay on loopback.
    let bearer = format!("Bearer {}", token(SECRET, "PUSH", "probe"));
    let answer = send(
        "POST",
        node.port,
        "/whip/probe",
        &[("authorization", &bearer), ("content-type", "application/sdp")],
        OFFER,
    )
    .body;
    let first = answer.lines().find(|line| line.ends_with("typ host")).expect(&answer);
    assert!(first.contains(&format!(" 127.0.0.1 {} ", node.port)), "{answer}");
    let codecs = "-c:v libx264 -profile:v baseline -g 25 -c:a libopus -ac 2 -f whip -authorization";
    let _encoder = Process::spawn(
        ffmpeg::recent()
            .arg("-re")
            .args(ffmpeg::SOURCES.split(' ').chain(codecs.split(' ')))
            .args([token(SECRET, "PUSH", "a"), format!("http://127.0.0.1:{}/whip/a", node.port)]),
    );
    eventually("media", || node.items("streams").iter().any(|item| item["id"] == "a" && item["shape"] == "rtp"));
}
