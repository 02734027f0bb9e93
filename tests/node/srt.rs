//! The SRT face, against programs that are built on libsrt.

use std::{
    fs,
    net::UdpSocket,
    path::PathBuf,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use weir_protocol::srt::{Caller, DEFAULT_LATENCY, Options, Progress};
use weir_testkit::{ffmpeg::*, *};

const PASSPHRASE: &str = "a-passphrase-of-the-tests";
const PROGRAMS: [&str; 3] = ["ffmpeg", "gstreamer", "srt-live-transmit"];

/// Without B-frames, so that it can be cut after any picture. A picture takes several packets.
fn source() -> PathBuf {
    clip("ts", &format!("{SOURCES} -t 60 {USUAL} -bf 0 -qp 8"))
}

fn play_file() -> Command {
    let mut command = command();
    command.arg("-re").arg("-i").arg(source()).args("-c copy -f mpegts".split(' '));
    command
}

fn publish(program: &str, url: &str) -> Process {
    let mut sender = match program {
        "ffmpeg" => return Process::spawn(play_file().arg(url)),
        "gstreamer" => Command::new("gst-launch-1.0"),
        _ => Command::new(program),
    };
    match program {
        "gstreamer" => sender.args(["fdsrc", "blocksize=1316", "!", "srtsink", &format!("uri={url}")]),
        _ => sender.args(["-chunk", "1316", "file://con", url]),
    };
    // The file's player ends by itself when its pipe breaks.
    let (pipe, into_pipe) = std::io::pipe().unwrap();
    let mut player = play_file().arg("-").stdout(into_pipe).stderr(Stdio::null()).spawn().unwrap();
    std::thread::spawn(move || player.wait());
    Process::spawn_with_input(&mut sender, pipe)
}

struct Viewer {
    process: Process,
    file: tempfile::NamedTempFile,
}

impl Viewer {
    fn start(program: &str, url: &str) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        let script = match program {
            "ffmpeg" => r#"exec ffmpeg -nostdin -y -v error -i "$0" -c copy -flush_packets 1 -f mpegts "$1""#,
            "gstreamer" => r#"exec gst-launch-1.0 srtsrc "uri=$0" ! filesink buffer-mode=unbuffered "location=$1""#,
            _ => r#"exec srt-live-transmit -autoreconnect no "$0" file://con >"$1""#,
        };
        Self { process: Process::spawn(Command::new("sh").args(["-c", script, url]).arg(file.path())), file }
    }

    fn await_bytes(&mut self, least: u64) {
        within(2 * PATIENCE, "a viewer to get media", || {
            assert!(self.process.is_running());
            fs::metadata(&self.file).unwrap().len() >= least
        });
    }
}

fn await_media(node: &Node, stream: &str) {
    eventually("media", || node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string()));
}

/// Ends the stream, and returns once its viewer has been sent all of it.
fn end_stream(node: &Node, stream: &str, viewer: &mut Viewer) {
    assert_eq!(node.admin("DELETE", &format!("/api/v1/streams/{stream}")).status, 204);
    // GStreamer warns, and calls again.
    eventually("the viewer to see the end", || {
        !viewer.process.is_running() || viewer.process.output().contains("WARNING")
    });
}

fn each_program_publishes_and_plays(variables: &[(&str, &str)], parameters: [&str; 3]) {
    let node = Node::start(variables);
    let source = Decoded::of_file(&source());
    for (index, program) in PROGRAMS.into_iter().enumerate() {
        let url = |action| node.srt_url(action, program) + parameters[index];
        let _publisher = publish(program, &url("publish"));
        await_media(&node, program);
        let mut viewer = Viewer::start(program, &url("read"));
        viewer.await_bytes(300_000);
        end_stream(&node, program, &mut viewer);
        let decoded = Decoded::of_file(viewer.file.path());
        decoded.expect_part_of(&source, 50);
        decoded.expect_tone(1.5);
    }
}

#[test]
fn ffmpeg_gstreamer_and_srt_live_transmit_publish_and_play() {
    each_program_publishes_and_plays(&[], [""; 3]);
}

#[test]
fn ffmpeg_gstreamer_and_srt_live_transmit_do_so_with_a_passphrase_and_each_length_of_key() {
    // The last also changes its key every hundred packets.
    let parameters = ["pbkeylen=32", "pbkeylen=16", "pbkeylen=24&kmrefreshrate=100&kmpreannounce=40"]
        .map(|rest| format!("&passphrase={PASSPHRASE}&{rest}"));
    each_program_publishes_and_plays(&[("WEIR_SRT_PASSPHRASE", PASSPHRASE)], parameters.each_ref().map(String::as_str));
}

#[test]
fn every_picture_arrives_through_loss_and_delay_and_the_sessions_show_them() {
    let node = Node::start(&[]);
    let url = |action| {
        let link = LossyLink::start(node.srt_port, Duration::from_millis(100));
        node.srt_url(action, "one").replacen(&node.srt_port.to_string(), &link.port.to_string(), 1) + "&latency=500000"
    };
    let _publisher = publish("ffmpeg", &url("publish"));
    await_media(&node, "one");
    let mut viewer = Viewer::start("ffmpeg", &url("read"));
    viewer.await_bytes(800_000);
    let sessions = node.items("sessions");
    end_stream(&node, "one", &mut viewer);
    Decoded::of_file(viewer.file.path()).expect_part_of(&Decoded::of_file(&source()), 150);
    assert_eq!(sessions.len(), 2);
    for link in sessions.iter().map(|session| &session["link"]) {
        assert!((90.0..200.0).contains(&link["round_trip_ms"].as_f64().unwrap()), "{link}");
        assert!(link["lost"].as_u64() > Some(5) && link["retransmitted"].as_u64() > Some(5), "{link}");
        assert!(link["latency_ms"] == 500 && link["dropped"] == 0, "{link}");
    }
}

/// The reject code that a caller gets, if any, and the socket of one that was let in.
fn call(node: &Node, stream_id: &str, passphrase: Option<&str>) -> Result<UdpSocket, u32> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(("127.0.0.1", node.srt_port)).unwrap();
    socket.set_read_timeout(Some(Caller::RETRY)).unwrap();
    let passphrase = passphrase.map(|text| text.parse().unwrap());
    let options = Options { latency: DEFAULT_LATENCY, passphrase, key_length: None, max_stall: PATIENCE };
    let started = Instant::now();
    let mut caller = Caller::new(options, stream_id, || fastrand::u64(..), started);
    let mut buffer = [0; 1500];
    loop {
        assert!(started.elapsed() < PATIENCE, "the node does not answer");
        socket.send(&caller.request(Instant::now())).unwrap();
        let length = socket.recv(&mut buffer).unwrap_or(0);
        if let Progress::Connected(_) = caller.read(&buffer[..length], Instant::now()).map_err(|code| code.0)? {
            return Ok(socket);
        }
    }
}

/// Limit: An SRT caller's silence
#[test]
fn a_refusal_has_its_reject_code_and_a_silent_caller_gives_its_place_back() {
    let node = Node::start(&[("WEIR_SRT_PASSPHRASE", PASSPHRASE), ("WEIR_LOG_LEVEL", "debug")]);
    let [push, pull] = ["PUSH", "PULL"].map(|action| token(SECRET, action, "one"));
    for (stream_id, passphrase, code) in [
        (format!("publish:one:{push}"), None, 11),
        (format!("publish:one:{push}"), Some("another passphrase"), 10),
        ("one".into(), Some(PASSPHRASE), 1400),
        ("publish:one".into(), Some(PASSPHRASE), 1401),
        (format!("publish:one:{pull}"), Some(PASSPHRASE), 1403),
        ("publish:one:wrong-key".into(), Some(PASSPHRASE), 1403),
        (format!("read:one:{pull}"), Some(PASSPHRASE), 1404),
        (format!("#!::r=one,m=bidirectional,s={pull}"), Some(PASSPHRASE), 1405),
    ] {
        assert_eq!(call(&node, &stream_id, passphrase).err(), Some(code), "{stream_id}");
    }
    let wrong = node.srt_url("publish", "one") + "&passphrase=another-passphrase";
    let refused = Process::spawn(Command::new("srt-live-transmit").args(["-ll", "warn", &wrong, "file://con"]));
    eventually("libsrt to read the code", || {
        refused.output().contains("BADSECRET") || refused.output().contains("Incorrect passphrase")
    });
    assert!([&push, &pull, PASSPHRASE, "wrong-key"].iter().all(|secret| !node.process.output().contains(secret)));

    let limited = Node::start(&[("WEIR_LIMIT_CONNECTIONS", "1")]);
    let stream_id = format!("publish:one:{push}");
    let _first = call(&limited, &stream_id, None).unwrap();
    assert_eq!(call(&limited, &stream_id, None).err(), Some(1402));
    eventually("the silent caller to be given up", || call(&limited, &stream_id, None).is_ok());
}

#[test]
fn a_key_publishes_a_channel_that_an_encoder_reads_and_the_other_form_of_stream_id_plays_it() {
    let node = Node::start(&[("WEIR_CHANNEL_RESOLUTIONS", "80x48-25")]);
    let url = |rest: String| format!("srt://127.0.0.1:{}?streamid=#!::r={rest}", node.srt_port);
    let _publisher = publish("ffmpeg", &url(format!("one,m=publish,s={}", channel_key("one"))));
    await_media(&node, "hls/one/ladder");
    assert_eq!(node.items("channels").len(), 1);
    let mut viewer = Viewer::start("ffmpeg", &url(format!("one,m=request,s={}", token(SECRET, "PULL", "one"))));
    viewer.await_bytes(200_000);
    end_stream(&node, "one", &mut viewer);
    Decoded::of_file(viewer.file.path()).expect_part_of(&Decoded::of_file(&source()), 25);
}

#[test]
fn datagrams_without_a_cookie_leave_nothing_behind() {
    let node = Node::start(&[]);
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(("127.0.0.1", node.srt_port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let options = Options { latency: DEFAULT_LATENCY, passphrase: None, key_length: None, max_stall: PATIENCE };
    let now = Instant::now();
    let stream_id = format!("publish:one:{}", token(SECRET, "PUSH", "one"));
    let mut caller = Caller::new(options, &stream_id, || 4, now);
    let induction = caller.request(now);
    let mut answer = [0; 64];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..200 {
        socket.send(&induction).unwrap();
        socket.recv(&mut answer).unwrap();
        answer[44] ^= 0x55;
        caller.read(&answer, now).unwrap();
        let mut conclusion = caller.request(now);
        socket.send(&conclusion).unwrap();
        let at = rng.usize(..44);
        conclusion[at] = rng.u8(..);
        socket.send(&conclusion[..rng.usize(..=conclusion.len())]).unwrap();
    }
    assert_eq!((node.items("sessions").len(), node.items("streams").len()), (0, 0));
    call(&node, &stream_id, None).unwrap();
    assert_eq!(node.items("sessions")[0]["face"], "srt");
}

#[test]
fn a_default_port_that_is_taken_is_left_off_and_a_chosen_one_is_an_error() {
    // An empty setting is an unset one. Whoever has the default port, the second node cannot get it too.
    let nodes = [(); 2].map(|()| Node::start(&[("WEIR_SRT_LISTEN", "")]));
    eventually("a warning", || nodes.iter().any(|node| node.process.output().contains("(WEIR_SRT_LISTEN)")));
    let first = Node::start(&[]);
    let mut second = weir();
    second
        .arg("serve")
        .env("WEIR_LISTEN", "127.0.0.1:0")
        .env("WEIR_SRT_LISTEN", format!("127.0.0.1:{}", first.srt_port));
    let off = ["WEIR_ADMIN_LISTEN", "WEIR_RTMP_LISTEN", "WEIR_RTC_LISTEN"].map(|name| (name, "off"));
    let mut second = Process::spawn(second.envs(off).env("WEIR_DATA_DIR", first.data.path()));
    assert!(!second.exit_within(PATIENCE).success() && second.output().contains("WEIR_SRT_LISTEN"));
}

#[test]
fn a_publisher_that_is_closed_in_the_middle_of_a_picture_leaves_no_torn_one() {
    const CHUNK: usize = 1316;
    let node = Node::start(&[("WEIR_RECORDING_MAX_BREAK", "1s")]);
    node.put_rule("all", serde_json::json!({"match": "*", "record": true}));
    let source = clip("ts", &format!("{SOURCES} -t 3 {USUAL} -an -bf 0 -vf noise=alls=30:allf=t -qp 20"));
    let bytes = fs::read(&source).unwrap();
    // The next chunk goes on with the same picture.
    let is_inside = |at: &usize| bytes[at - CHUNK..at + 188].chunks(188).all(|packet| packet[1] & 0x40 == 0);
    let cut = (bytes.len() / 2 / CHUNK * CHUNK..).step_by(CHUNK).find(is_inside).unwrap();
    let (pipe, mut into_pipe) = std::io::pipe().unwrap();
    let mut sender = Command::new("srt-live-transmit");
    sender.args(["-autoreconnect", "no", "-chunk", "1316", "file://con", &node.srt_url("publish", "a")]);
    let _sender = Process::spawn_with_input(&mut sender, pipe);
    let session = || node.items("sessions?role=publisher").pop();
    eventually("the publisher", || session().is_some_and(|session| session["link"].is_object()));
    for chunk in bytes[..cut].chunks(CHUNK) {
        std::io::Write::write_all(&mut into_pipe, chunk).unwrap();
        // A source sends in real time.
        std::thread::sleep(Duration::from_millis(5));
    }
    let mut received = 0;
    eventually("the last whole picture", || {
        std::thread::sleep(Duration::from_millis(300));
        let now = session().unwrap()["bytes"].as_u64().unwrap();
        now > 0 && std::mem::replace(&mut received, now) == now
    });
    let id = session().unwrap()["id"].as_str().unwrap().to_owned();
    assert_eq!(node.admin("DELETE", &format!("/api/v1/sessions/{id}")).status, 204);
    eventually("the recording", || node.items("recordings").pop().is_some_and(|last| last["finished"] == true));
    let path = node.items("recordings")[0]["mp4_path"].as_str().unwrap().to_owned();
    let played = Decoded::of(&node.get(&format!("{path}?tkn={}", token(SECRET, "PULL", "a"))).bytes).pictures;
    let whole = Decoded::of_file(&source).pictures;
    assert!(!played.is_empty() && played.iter().all(|picture| whole.contains(picture)));
}

#[test]
fn a_draining_node_hangs_up_on_callers_before_its_delay_is_over() {
    let node = Node::start(&[("WEIR_DRAIN_DELAY", "10m")]);
    let mut publisher = publish("ffmpeg", &node.srt_url("publish", "a"));
    await_media(&node, "a");
    let _other = node.push("b");
    node.process.signal(Signal::TERM);
    assert!(!publisher.exit_within(PATIENCE).success());
    assert_eq!(node.metric("publishers"), 1);
}
