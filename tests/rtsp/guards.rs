//! What the RTSP server refuses, and what it does not send.

use std::{
    io::{BufRead, BufReader, ErrorKind, Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    thread,
};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

const H264: &str = "v=0\r\nm=video 0 RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na=control:video\r\n";

struct Caller(BufReader<TcpStream>);

impl Caller {
    fn connect(node: &Node) -> Self {
        let socket = TcpStream::connect(node.rtsp_address()).unwrap();
        socket.set_read_timeout(Some(3 * PATIENCE)).unwrap();
        Self(BufReader::new(socket))
    }

    /// The status, and the whole answer.
    fn ask(&mut self, method: &str, url: &str, header: &str, body: &str) -> (u16, String) {
        let length = body.len();
        write!(
            self.0.get_mut(),
            "{method} {url} RTSP/1.0\r\nCSeq: 1\r\nContent-Length: {length}\r\n{header}\r\n\r\n{body}"
        )
        .unwrap();
        self.hear()
    }

    fn hear(&mut self) -> (u16, String) {
        let mut answer = String::new();
        while !answer.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut answer).unwrap(), 0, "the connection is closed");
        }
        let length = answer.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok()).unwrap_or(0);
        self.0.by_ref().take(length).read_to_string(&mut answer).unwrap();
        (answer[9..12].parse().unwrap(), answer)
    }

    fn describe(&mut self, url: &str) -> (u16, String) {
        self.ask("DESCRIBE", url, "Accept: application/sdp", "")
    }

    fn set_up(&mut self, url: &str, transport: &str) -> u16 {
        self.ask("SETUP", &format!("{url}/trackID=0"), &format!("Transport: {transport}"), "").0
    }

    fn record(node: &Node, stream: &str) -> Self {
        let (mut encoder, url) = (Self::connect(node), node.rtsp_url("PUSH", stream));
        assert_eq!(encoder.ask("ANNOUNCE", &url, "Content-Type: application/sdp", H264).0, 200);
        assert_eq!(encoder.set_up(&url, "RTP/AVP/TCP;interleaved=0-1;mode=record"), 200);
        assert_eq!(encoder.ask("RECORD", &url, "Range: npt=0-", "").0, 200);
        encoder
    }

    #[track_caller]
    fn expect_close(mut self) {
        let end = self.0.read_to_end(&mut Vec::new());
        assert!(end.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::ConnectionReset), "{end:?}");
    }
}

fn live(variables: &[(&str, &str)]) -> (Node, Process) {
    let node = Node::start_rtsp(variables);
    let file = clip("mp4", &format!("{SOURCES} -t 60 {USUAL}"));
    let output = ["-c", "copy", "-f", "flv", &node.rtmp_url("a")];
    let encoder = Process::spawn(command().args("-re -stream_loop -1 -i".split(' ')).arg(file).args(output));
    eventually("media", || node.items("streams").iter().any(|item| item["shape"].is_string()));
    (node, encoder)
}

fn sessions(node: &Node) -> Vec<serde_json::Value> {
    node.items("sessions").into_iter().filter(|session| session["face"] == "rtsp").collect()
}

#[test]
fn a_client_is_told_why_it_is_refused_and_no_token_is_logged() {
    let (node, _encoder) = live(&[("WEIR_LOG_LEVEL", "debug")]);
    let (play, bare) = (node.rtsp_url("PULL", "a"), format!("rtsp://{}/a", node.rtsp_address()));
    let mut stranger = Caller::connect(&node);
    assert!(stranger.describe(&bare).1.contains("WWW-Authenticate: Basic"));
    assert_eq!(stranger.ask("PLAY", &bare, "Range: npt=0-", "").0, 455);
    assert_eq!(stranger.set_up(&bare, "RTP/AVP/TCP"), 401);
    stranger.expect_close();
    for (method, url, body, status, words) in [
        ("DESCRIBE", format!("{bare}?tkn={}", token("another secret", "PULL", "a")), "", 401, "another secret"),
        ("DESCRIBE", node.rtsp_url("PULL", "b").replace("/b?", "/a?"), "", 403, "another stream"),
        ("DESCRIBE", node.rtsp_url("PULL", "b"), "", 404, ""),
        ("ANNOUNCE", play.clone(), H264, 403, "another stream or action"),
        ("ANNOUNCE", format!("{bare}?tkn=wrong-key"), H264, 403, "key"),
        ("ANNOUNCE", node.rtsp_url("PUSH", "a"), "m=video 0 RTP/AVP 26\r\n", 415, "(JPEG) is left out"),
    ] {
        let (own, answer) = Caller::connect(&node).ask(method, &url, "Accept: */*", body);
        assert!(own == status && answer.contains(words), "{answer}");
    }
    let mut player = Caller::connect(&node);
    assert_eq!(player.describe(&play).0, 200);
    assert_eq!(player.set_up(&bare.replace("/a", "/b"), "RTP/AVP/TCP"), 455);
    assert_eq!(player.set_up(&bare, "RTP/AVP/TCP"), 200);
    assert_eq!(player.ask("PLAY", &bare, "Range: npt=0-", "").0, 200);
    eventually("the viewer", || sessions(&node).iter().any(|session| session["role"] == "viewer"));
    assert_eq!(node.post("bans", &json!({"stream": "a", "duration": "1h"})).status / 100, 2);
    player.expect_close();
    assert!(!node.process.output().contains("eyJ") && !node.process.output().contains("wrong-key"));
}

/// Limit: An RTSP client's silence
#[test]
fn datagrams_go_only_to_the_clients_own_address_and_stop_when_it_is_silent() {
    let (node, _encoder) = live(&[("WEIR_LIMIT_SILENCE", "4s")]);
    let (url, port) = (node.rtsp_url("PULL", "a"), free_port_pair());
    let [own, other] = ["127.0.0.1", "127.0.0.2"].map(|host| UdpSocket::bind((host, port)).unwrap());
    let ports = format!("client_port={port}-{}", port + 1);
    let mut player = Caller::connect(&node);
    assert_eq!(player.set_up(&url, &format!("RTP/AVP;unicast;destination=127.0.0.2;{ports}")), 461);
    assert_eq!(player.set_up(&url, &format!("RTP/AVP;multicast;{ports}")), 461);
    assert_eq!(player.set_up(&url, &format!("RTP/AVP;unicast;destination=127.0.0.1;{ports}")), 200);
    assert_eq!(Caller::connect(&node).set_up(&url, &format!("RTP/AVP;unicast;{ports}")), 461);
    assert_eq!(player.ask("PLAY", &url, "Range: npt=0-", "").0, 200);
    own.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(own.recv_from(&mut [0; 2000]).unwrap().1.to_string(), node.rtsp_address());
    let encoder = Caller::record(&node, "b");
    player.expect_close();
    encoder.expect_close();
    other.set_nonblocking(true).unwrap();
    assert_eq!(other.recv(&mut [0; 2000]).unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(Caller::connect(&node).set_up(&url, &format!("RTP/AVP;unicast;{ports}")), 200);
}

/// Limit: An RTSP message
#[test]
fn what_is_too_large_or_no_rtsp_is_refused_and_an_endless_frame_stays_within_the_budget() {
    let node = Node::start_rtsp(&[("WEIR_MEMORY_BUDGET", "16MiB")]);
    let long = format!("OPTIONS * RTSP/1.0\r\nA: {}", "a".repeat(17_000));
    for (input, words) in [
        (long.as_str(), "16 KiB"),
        ("ANNOUNCE / RTSP/1.0\r\nContent-Length: 70000\r\n\r\n", "64 KiB"),
        ("GET / HTTP/1.1\r\n\r\n", "does not speak RTSP"),
    ] {
        let mut caller = Caller::connect(&node);
        caller.0.get_mut().write_all(input.as_bytes()).unwrap();
        let (status, answer) = caller.hear();
        assert!(status == 400 && answer.contains(words), "{answer}");
        caller.expect_close();
    }
    let mut encoder = Caller::record(&node, "b");
    let piece = |number: u16| {
        let header = [b'$', 0, 0xea, 0x6e, 0x80, 96, (number >> 8) as u8, number as u8, 0, 0, 0, 0, 0, 0, 0, 1];
        [&header[..], &[0x7c, if number == 0 { 0x85 } else { 5 }], &[0x88; 60_000]].concat()
    };
    drop((0..400).try_for_each(|number| encoder.0.get_mut().write_all(&piece(number))));
    encoder.expect_close();
    assert_eq!(node.metric("refusals_total{reason=\"memory\"}"), 1);
    Caller::record(&node, "c");
}

/// Limit: Redirects of a camera
#[test]
fn a_camera_that_cannot_be_played_is_named_with_its_cause() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let answer = |request: &str| match request.split(['/', ' ']).nth(4).unwrap() {
        "loop" => "RTSP/1.0 302 Found\r\nLocation: /loop\r\n\r\n",
        "web" => "HTTP/1.1 400 Bad Request\r\n\r\n",
        "away" => "RTSP/1.0 302 Found\r\nLocation: file:///h1dden\r\n\r\n",
        "locked" => "RTSP/1.0 401 No\r\nWWW-Authenticate: Digest realm=\"a\", nonce=\"b\"\r\n\r\n",
        "jpeg" => "RTSP/1.0 200 OK\r\nContent-Length: 22\r\n\r\nm=video 0 RTP/AVP 26\r\n",
        _ => "RTSP/1.0 404 No\r\n\r\n",
    };
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let requests =
                BufReader::new(&socket).lines().map_while(Result::ok).filter(|line| line.ends_with("RTSP/1.0"));
            requests.for_each(|request| drop((&socket).write_all(answer(&request).as_bytes())));
        }
    });
    let node = Node::start(&[]);
    for (path, cause) in [
        ("loop", "redirects more than 5 times"),
        ("web", "does not speak RTSP"),
        ("away", "no RTSP URL"),
        ("locked", "the user or the password is wrong"),
        ("jpeg", "(JPEG) is left out"),
        ("missing", "status 404: check the URL's path"),
    ] {
        node.put_rule(path, json!({"match": path, "source": format!("rtsp://me:h1dden@{address}/{path}")}));
        eventually(cause, || {
            node.items("jobs").iter().any(|job| job["stream"] == path && job["last_error"].to_string().contains(cause))
        });
    }
    assert!(!(node.process.output() + &node.api("jobs").to_string()).contains("h1dden"));
}
