//! Real encoders publish to the RTSP server, and real players play from it through a relay.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

fn source() -> PathBuf {
    clip("mp4", &format!("{SOURCES} -t 60 {USUAL}"))
}

/// Two nodes, each with RTSP and with RTSP over TLS.
struct Pair {
    nodes: [Node; 2],
    tls_addresses: [String; 2],
    certificate: Certificate,
    _redis: Redis,
}

impl Pair {
    fn start() -> Self {
        let (redis, certificate) = (Redis::start(), Certificate::issue());
        let tls_addresses = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let nodes = tls_addresses.each_ref().map(|address| {
            Node::start_rtsp(&[
                ("WEIR_REDIS_URL", &redis.url()),
                ("WEIR_RTSP_TLS_LISTEN", address),
                ("WEIR_TLS_CERT", &certificate.cert_file),
                ("WEIR_TLS_KEY", &certificate.key_file),
                ("SSL_CERT_FILE", &certificate.authority_file),
            ])
        });
        Self { nodes, tls_addresses, certificate, _redis: redis }
    }

    /// `way` is `tcp`, `udp` or `tls`. Encoders use the first node, and players the second.
    fn url(&self, action: &str, stream: &str, way: &str) -> String {
        let index = usize::from(action == "PULL");
        let url = self.nodes[index].rtsp_url(action, stream);
        let plain = format!("rtsp://{}", self.nodes[index].rtsp_address());
        if way == "tls" { url.replace(&plain, &format!("rtsps://{}", self.tls_addresses[index])) } else { url }
    }

    fn await_media(&self, stream: &str) {
        eventually("media", || {
            self.nodes[0].items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
        });
    }
}

const WAYS: [&str; 3] = ["tcp", "udp", "tls"];

fn transport(way: &str) -> &str {
    if way == "udp" { way } else { "tcp" }
}

fn with_password(url: &str) -> String {
    let (url, token) = url.split_once("?tkn=").unwrap();
    url.replace("://", &format!("://anyone:{token}@"))
}

fn publish(file: &Path, url: &str, way: &str) -> Process {
    let output = ["-c", "copy", "-f", "rtsp", "-rtsp_transport", transport(way), url];
    Process::spawn(command().args("-re -stream_loop -1 -i".split(' ')).arg(file).args(output))
}

/// Three seconds as ffmpeg plays them.
fn play(url: &str, way: &str) -> Decoded {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = command();
    command.args(url.starts_with("rtsp").then_some(["-rtsp_transport", transport(way)]).into_iter().flatten());
    command.args(["-analyzeduration", "500000", "-i", url]);
    run(command.args("-t 3 -fps_mode passthrough -c:v rawvideo -c:a pcm_s16le -f nut".split(' ')).arg(file.path()));
    Decoded::of_file(file.path())
}

/// The file is played in a loop, and a player may stop between two B-frames.
#[track_caller]
fn expect_source(mut decoded: Decoded, source: &Decoded) {
    decoded.pictures.truncate(50);
    decoded.expect_part_of(
        &Decoded { pictures: [&source.pictures[..], &source.pictures].concat(), ..Decoded::default() },
        50,
    );
    decoded.expect_tone(1.5);
}

fn in_parallel(ways: [&'static str; 3], check: impl Fn(&'static str) + Sync) {
    let check = &check;
    thread::scope(|scope| {
        drop(ways.map(|way| thread::Builder::new().name(way.into()).spawn_scoped(scope, move || check(way)).unwrap()))
    });
}

#[test]
fn ffmpeg_publishes_and_plays_over_tcp_udp_and_tls() {
    let (pair, decoded) = (Pair::start(), Decoded::of_file(&source()));
    in_parallel(WAYS, |way| {
        let stream = format!("hall/{way}");
        let encoder = publish(&source(), &pair.url("PUSH", &stream, way), way);
        pair.await_media(&stream);
        expect_source(play(&pair.url("PULL", &stream, way), way), &decoded);
        // An encoder that tears its session down has ended the stream, and the player is told.
        let (url, file) = (pair.url("PULL", &stream, way), tempfile::NamedTempFile::new().unwrap());
        let mut command = command();
        command.args(["-rtsp_transport", transport(way), "-analyzeduration", "500000", "-i", &url]);
        let mut player = Process::spawn(command.args("-flush_packets 1 -f framecrc".split(' ')).arg(file.path()));
        eventually("the player", || fs::metadata(&file).unwrap().len() > 0);
        encoder.signal(Signal::INT);
        assert!(player.exit_within(3 * PATIENCE).success());
    });
    assert!(pair.nodes.iter().all(|node| node.process.children().is_empty()));
}

fn gstreamer(pipeline: &str) -> Process {
    Process::spawn(Command::new("gst-launch-1.0").args(["-q", "-e"]).args(pipeline.split(' ')))
}

#[test]
fn gstreamer_publishes_and_plays_over_tcp_udp_and_tls_with_a_token_as_the_password() {
    let (pair, decoded) = (Pair::start(), Decoded::of_file(&source()));
    in_parallel(WAYS, |way| {
        let options = |action| {
            let url = pair.url(action, way, way);
            let url = if way == "udp" { url } else { with_password(&url) };
            format!("location={url} protocols={} tls-validation-flags=0", transport(way))
        };
        let _encoder = gstreamer(&format!(
            "filesrc location={} ! qtdemux name=file rtspclientsink name=sink {} \
             file.video_0 ! queue ! h264parse ! sink. file.audio_0 ! queue ! aacparse ! sink.",
            source().display(),
            options("PUSH")
        ));
        pair.await_media(way);
        let folder = tempfile::tempdir().unwrap();
        let [video, audio] = ["h264", "aac"].map(|name| folder.path().join(name));
        let mut player = gstreamer(&format!(
            "rtspsrc name=source {} \
             source. ! rtph264depay ! video/x-h264,stream-format=byte-stream,alignment=au ! filesink async=false buffer-mode=2 location={} \
             source. ! rtpmp4gdepay ! aacparse ! audio/mpeg,stream-format=adts ! filesink async=false buffer-mode=2 location={}",
            options("PULL"),
            video.display(),
            audio.display()
        ));
        eventually("four seconds", || {
            assert!(player.is_running());
            fs::metadata(&audio).is_ok_and(|file| file.len() > 40_000)
        });
        player.kill();
        expect_source(Decoded { sound: Decoded::of_file(&audio).sound, ..Decoded::of_file(&video) }, &decoded);
    });
}

#[test]
fn mediamtx_and_another_node_pull_over_tcp_udp_and_tls() {
    let (pair, decoded) = (Pair::start(), Decoded::of_file(&source()));
    // A channel's key is short enough for ffmpeg to send as a password.
    let _encoder =
        publish(&source(), &format!("rtsp://obs:{}@{}/one", channel_key("one"), pair.nodes[0].rtsp_address()), "tcp");
    pair.await_media("one");
    assert_eq!(pair.nodes[0].items("channels").len(), 1);
    let (port, folder) = (free_port(), tempfile::tempdir().unwrap());
    let path = |way| {
        format!(
            "  {way}: {{source: '{}', rtspTransport: {}, sourceOnDemand: yes}}\n",
            with_password(&pair.url("PULL", "one", way)),
            transport(way)
        )
    };
    let config = format!(
        "hls: no\nsrt: no\nwebrtc: no\nrtmp: no\nrtspTransports: [tcp]\nrtspAddress: 127.0.0.1:{port}\npaths:\n{}",
        WAYS.map(path).concat()
    );
    fs::write(folder.path().join("mediamtx.yml"), config).unwrap();
    let mut command = Command::new("mediamtx");
    let mediamtx = Process::spawn(
        command.arg("mediamtx.yml").current_dir(&folder).env("SSL_CERT_FILE", &pair.certificate.authority_file),
    );
    eventually("MediaMTX", || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok());
    in_parallel(WAYS, |way| {
        expect_source(play(&format!("rtsp://127.0.0.1:{port}/{way}"), "tcp"), &decoded);
        let url = pair.url("PULL", "one", way).replace("rtsp:", if way == "udp" { "rtsp+udp:" } else { "rtsp:" });
        pair.nodes[0].put_rule(way, json!({"match": way, "source": url}));
        pair.await_media(way);
        expect_source(play(&pair.url("PULL", way, "tcp"), "tcp"), &decoded);
    });
    assert!(!mediamtx.output().contains("lost"), "{}", mediamtx.output());
}

#[test]
fn the_sound_of_cameras_is_heard_on_rtsp_and_as_aac() {
    let node = Node::start_rtsp(&[]);
    let sounds = [
        "-c:a pcm_mulaw -ar 8000",
        "-c:a pcm_s16be -ac 2",
        "-c:a g726le -ar 8000",
        "-c:a g726 -ar 8000 -code_size 5",
        "-c:a mp2",
        "-c:a aac -rtpflags latm",
    ];
    let decoded = Decoded::of_file(&source());
    for (index, codec) in sounds.into_iter().enumerate() {
        let stream = index.to_string();
        let output = format!("-c:v copy {codec} -f rtsp -rtsp_transport tcp {}", node.rtsp_url("PUSH", &stream));
        let _encoder =
            Process::spawn(command().args("-re -stream_loop -1 -i".split(' ')).arg(source()).args(output.split(' ')));
        eventually("media", || {
            node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
        });
        expect_source(play(&node.rtsp_url("PULL", &stream), "tcp"), &decoded);
    }
}
