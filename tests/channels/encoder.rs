//! Real encoders, inside a node and alone.

use std::{fs, net::TcpListener, path::Path, process::Command};

use weir_testkit::{ffmpeg::*, *};

use super::{await_media, obs_like, streamer};

const PROFILE: &str =
    "x-resolutions: ORIGINAL,160x120-25~200,1280x720-30\r\nx-record: true\r\nx-previews: 128x72, 2\r\n";

fn url(node: &Node) -> String {
    format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port)
}

fn signed(file: &str) -> String {
    format!("/{file}?tkn={}", token(SECRET, "PULL", "one"))
}

pub fn alone(role: &str, node: &Node, variables: &[(&str, &str)]) -> Process {
    let count = || node.metric("encoders") + node.metric("streaming_servers");
    let (before, process) =
        (count(), Process::spawn(weir().arg(role).env("CONTROL_BASE_URL", node.url()).envs(variables.iter().copied())));
    eventually("the worker", || count() > before);
    process
}

fn is_alive(id: u32) -> bool {
    fs::read_to_string(format!("/proc/{id}/status")).is_ok_and(|status| !status.contains("zombie"))
}

/// The ffmpeg that makes the renditions.
fn transcoder(parent: &Process) -> u32 {
    let find = || {
        parent.children().into_iter().find(|id| {
            fs::read(format!("/proc/{id}/cmdline")).is_ok_and(|line| line.windows(7).any(|word| word == b"libx264"))
        })
    };
    eventually("ffmpeg", || find().is_some());
    find().unwrap()
}

fn signal(id: u32, name: &str) {
    run(Command::new("sh").args(["-c", &format!("kill -{name} {id}")]));
}

#[test]
fn rtmp_on_one_node_is_encoded_on_another_and_watched_on_a_third() {
    let (redis, application) = (Redis::start(), Application::start(PROFILE));
    let [a, c] = Node::cluster(&redis, &[&application.variables()[..], &[NO_ENCODER]].concat());
    let [b] = Node::cluster(&redis, &application.variables());
    let mut publisher = Process::spawn(&mut streamer(16, &url(&a)));
    let live = application.expect(2, "HLS-LIVE");
    let mut viewers: Vec<_> =
        live.iter().map(|event| (event["x-resolution"].clone(), c.pull(&event["x-index-file"]))).collect();
    viewers.sort_by(|one, other| one.0.cmp(&other.0));
    assert_eq!(viewers.iter().map(|(name, _)| name).collect::<Vec<_>>(), ["160x90-25~200", "320x180-25"]);
    eventually("the master playlist", || c.get(&signed("hls/one/master.m3u8")).body.matches("RESOLUTION").count() == 2);
    let playlists: Vec<_> =
        c.playlist_at(&signed("hls/one/master.m3u8")).paths.iter().map(|path| c.playlist_at(path)).collect();
    for tag in ["#EXT-X-MEDIA-SEQUENCE", "#EXT-X-DISCONTINUITY-SEQUENCE"] {
        assert_eq!(playlists[0].numbers(tag), playlists[1].numbers(tag));
    }
    assert!(publisher.exit_within(PATIENCE).success());

    let source = Decoded::of_file(&obs_like(16));
    let pulled = viewers.iter_mut().map(|(_, viewer)| {
        std::iter::from_fn(|| if let Heard::Fragment(data) = viewer.hear() { Some(data) } else { None }).collect()
    });
    let [small, original]: [Vec<_>; 2] = pulled.collect::<Vec<_>>().try_into().unwrap();
    Decoded::of(&original.concat()).expect_part_of(&source, 375);
    Decoded::of(&small.concat()).expect_tone(14.0);
    // Aligned keyframes: each fragment decodes alone, to as many pictures in both.
    let lengths = [&small, &original]
        .map(|fragments| fragments.iter().map(|fragment| Decoded::of(fragment).pictures.len()).collect::<Vec<_>>());
    assert_eq!(lengths[0], lengths[1]);

    application.expect(1, "stream-closed");
    assert_eq!(application.events().iter().position(|event| event["x-event-type"] == "stream-closed"), Some(5));
    for event in application.expect(2, "HLS-VOD") {
        let (file, recording) = (&event["x-index-file"], c.playlist_at(&signed(&event["x-index-file"])));
        assert_eq!(*file, format!("hls/one/{}/{}/vod-0.m3u8", event["x-streaming-id"], event["x-resolution"]));
        assert_eq!(Decoded::of(&recording.download(&[&a, &b, &c])).pictures.len(), lengths[0].iter().sum::<usize>());
        assert_eq!(
            [format!("/{file}"), format!("/{file}?tkn={}", token(SECRET, "PULL", "two"))]
                .map(|path| c.get(&path).status),
            [401; 2]
        );
        assert!(b.watch(&format!("{file}.mp4"), "").play_all().until("on_stop")["data"]["end"].as_u64() > Some(14_000));
    }
    let index = &application.expect(1, "IMG-PREVIEW")[0]["x-index-file"];
    assert!(index.ends_with("/128x72-2/index.json") && c.get(&signed(index)).json()["count"].as_u64() >= Some(7));
    assert_eq!(Decoded::of(&c.get(&signed(&index.replace("index.json", "6.jpg"))).bytes).codecs, ["mjpeg"]);
    eventually("the job to leave the list", || c.items("jobs").is_empty());
    assert!(b.process.children().is_empty());
}

#[test]
fn when_the_encoder_is_killed_half_way_the_job_moves_and_nobody_is_disconnected() {
    let (redis, application, data) = (Redis::start(), Application::start(PROFILE), tempfile::tempdir().unwrap());
    let shared = [("WEIR_DATA_DIR", data.path().to_str().unwrap())];
    let [a, b, c] = Node::cluster(&redis, &[&application.variables()[..], &shared, &[NO_ENCODER]].concat());
    let (mut first, mut publisher) = (alone("encoder", &b, &shared), Process::spawn(&mut streamer(30, &url(&a))));
    let mut viewers: Vec<_> =
        application.expect(2, "HLS-LIVE").iter().map(|event| c.pull(&event["x-index-file"])).collect();
    let _second = alone("encoder", &c, &shared);
    viewers.iter_mut().for_each(|viewer| (0..2).for_each(|_| _ = viewer.take_bytes()));
    // Even one that is stopped must not outlive its encoder.
    let ffmpeg = transcoder(&first);
    signal(ffmpeg, "STOP");
    first.kill();
    eventually("ffmpeg to die", || !is_alive(ffmpeg));
    assert!(publisher.exit_within(2 * PATIENCE).success());
    for mut viewer in viewers {
        let rest: Vec<_> =
            std::iter::from_fn(|| if let Heard::Fragment(data) = viewer.hear() { Some(data) } else { None }).collect();
        assert!(rest.len() >= 8 && !Decoded::of(rest.last().unwrap()).pictures.is_empty());
    }
    assert_eq!(application.expect(1, "stream-closed").len(), 1);
    let recordings = application.expect(4, "HLS-VOD");
    assert!(recordings[3]["x-index-file"].ends_with("vod-1.m3u8") && recordings[3]["x-start-time"] != "0");
    for event in recordings {
        let played = data.path().join("played.ts");
        run(command().arg("-i").arg(data.path().join(&event["x-index-file"])).args(["-c", "copy"]).arg(&played));
        assert!(Decoded::of_file(&played).pictures.len() >= 50);
    }
}

#[test]
fn a_browser_source_is_encoded_into_a_bucket_that_any_node_serves() {
    let storage = S3::start();
    let bucket = storage.variables();
    let application = Application::start(PROFILE);
    let (node, other) = (Node::start(&[&application.variables()[..], &bucket].concat()), Node::start(&bucket));
    let mut publisher = Transport::open(&node, "/one/good/publish").unwrap();
    let arguments = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine -c:v libvpx -deadline realtime -g 250 -c:a libopus -t 6 -live 1";
    publisher.send(&fs::read(clip("webm", arguments)).unwrap());
    application.expect(2, "HLS-LIVE");
    publisher.client.socket.close(None).unwrap();
    application.expect(1, "stream-closed");
    for event in application.expect(2, "HLS-VOD") {
        let decoded = Decoded::of(&other.playlist_at(&signed(&event["x-index-file"])).download(&[&other]));
        assert!(
            decoded.codecs == ["h264", "aac"] && decoded.pictures.len() == 150,
            "{:?} {}",
            decoded.codecs,
            decoded.pictures.len()
        );
    }
    assert_eq!((other.get(&signed("hls/one/none/0.ts")).status, node.data.path().join("hls").exists()), (404, false));
}

#[test]
fn workers_run_alone_and_come_back_to_a_coordinator_that_restarts_after_a_rotation() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let [data, own, previous] = ["data", "own", "previous"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&own, "old").and(fs::write(&previous, "old")).unwrap();
    let mut node = Node::start(&[
        ("WEIR_CHANNEL_RESOLUTIONS", "160x90-10"),
        ("WEIR_ENCODING", "on"),
        NO_ENCODER,
        ("WEIR_SECRET_PREVIOUS_FILE", &previous),
    ]);
    let _encoder =
        alone("encoder", &node, &[("HLS_FILESYSTEM_PATH", &data), ("WEIR_SECRET", ""), ("WEIR_SECRET_FILE", &own)]);
    fs::write(&own, SECRET).and(fs::write(&previous, "")).unwrap();
    let _server = alone("rtmp", &node, &[("BIND_ADDRESS", "127.0.0.1"), ("RTMP_PORT", &port.to_string())]);
    node.restart();
    eventually("the workers", || node.metric("encoders") == 1 && node.metric("streaming_servers") == 4);
    // Enhanced RTMP, which the encoder's own ffmpeg need not know.
    let source = clip(
        "mp4",
        &format!(
            "{SOURCES} -s 320x180 -c:v libx265 -preset ultrafast -x265-params keyint=25:log-level=error -c:a aac -t 30"
        ),
    );
    let url = node.rtmp_url("one").replace(&node.rtmp_port.to_string(), &port.to_string());
    let mut publisher =
        Process::spawn(recent().args(["-readrate", "2", "-i"]).arg(source).args(["-c", "copy", "-f", "flv", &url]));
    eventually("a rendition", || {
        node.items("channels").first().is_some_and(|channel| channel["renditions"][0].is_string())
    });
    let mut viewer = node.pull(node.items("channels")[0]["renditions"][0].as_str().unwrap());
    let decoded = Decoded::of(&[viewer.take_bytes(), viewer.take_bytes()].concat());
    assert!(
        decoded.codecs == ["h264", "aac"] && (38..=46).contains(&decoded.pictures.len()),
        "{}",
        decoded.pictures.len()
    );
    assert_eq!(node.admin("DELETE", "/api/v1/channels/one").status, 204);
    assert!(!publisher.exit_within(PATIENCE).success());
}

/// An encoder under a scripted coordinator.
fn commanded(mut weir: Command, data: &Path) -> (Process, tungstenite::WebSocket<std::net::TcpStream>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let process = Process::spawn(
        weir.arg("encoder")
            .env("WEIR_DATA_DIR", data)
            .env("WEIR_CONTROL_URL", format!("ws://{}", listener.local_addr().unwrap())),
    );
    let mut socket = tungstenite::accept(listener.accept().unwrap().0).unwrap();
    socket.get_ref().set_read_timeout(Some(2 * PATIENCE)).unwrap();
    assert!(socket.read().unwrap().to_text().unwrap().starts_with("REGISTER\nCapacity:"));
    (process, socket)
}

fn start(channel: &str, source: &str) -> tungstenite::Message {
    format!("ENCODE-START\n\nStream-Channel: {channel}\nStream-ID: id\nStream-Source-Type: RTMP\nStream-Source-URI: {source}\nResolutions: 160x90-25\nRecord: True").into()
}

fn until(socket: &mut tungstenite::WebSocket<std::net::TcpStream>, kind: &str) -> String {
    std::iter::repeat_with(|| socket.read().unwrap().to_string()).find(|text| text.starts_with(kind)).unwrap()
}

#[test]
fn a_job_can_name_no_file_no_option_and_no_other_protocol() {
    let data = tempfile::tempdir().unwrap();
    let ((process, mut coordinator), file) =
        (commanded(weir(), &data.path().join("inner")), obs_like(1).display().to_string());
    let sources = [
        &file,
        &format!("file:{file}"),
        &format!("concat:{file}|{file}"),
        "-version",
        "rtmp://127.0.0.1/a/b -y out.ts",
        "http://127.0.0.1/a/b",
    ];
    for (channel, source) in
        sources.into_iter().map(|source| ("one", source)).chain(["../up", "-i", ""].map(|channel| (channel, "none")))
    {
        coordinator.send(start(channel, source)).unwrap();
        assert!(until(&mut coordinator, "STREAM-CLOSED").contains("Error-Code"), "{channel} {source}");
    }
    assert!(process.children().is_empty() && fs::read_dir(&data).unwrap().next().is_none());
}

#[test]
fn a_crashed_or_hung_ffmpeg_is_started_again_and_the_job_goes_on() {
    let (node, data) = (Node::start(&[]), tempfile::tempdir().unwrap());
    let (_publisher, (encoder, mut coordinator)) =
        (Process::spawn(&mut streamer(180, &node.rtmp_url("one"))), commanded(weir(), data.path()));
    await_media(&node, "one");
    coordinator.send(start("one", &node.rtmp_url("one"))).unwrap();
    until(&mut coordinator, "STREAM-AVAILABLE");
    let recorded = || {
        let playlist = fs::read_to_string(data.path().join("hls/one/id/160x90-25/vod-0.m3u8"));
        playlist.unwrap_or_default().matches("#EXTINF").count()
    };
    for (fault, reason) in [("KILL", "ffmpeg failed"), ("STOP", "ffmpeg has hung")] {
        let ffmpeg = transcoder(&encoder);
        signal(ffmpeg, fault);
        within(2 * PATIENCE, "ffmpeg to be given up", || encoder.output().contains(reason) && !is_alive(ffmpeg));
        let before = recorded();
        eventually("more segments", || recorded() >= before + 2);
    }
    let before = recorded();
    coordinator.send("ENCODE-STOP\nStream-Channel: one\nStream-ID: id\nGrace-Period: 3".into()).unwrap();
    assert!(!until(&mut coordinator, "STREAM-CLOSED").contains("Error"));
    assert!(recorded() >= before + 2, "the grace period was not used");
}

#[test]
fn a_disk_that_fills_up_costs_files_and_not_the_job() {
    let (node, data) = (Node::start(&[]), tempfile::tempdir().unwrap());
    // The small disk is mounted where only the encoder sees it, and goes with it.
    let (mut confined, script) =
        (Command::new("unshare"), r#"mount -t tmpfs -o size=256k none "$WEIR_DATA_DIR" && exec "$@""#);
    confined.args(["--map-root-user", "--mount", "sh", "-c", script, "sh"]).arg(weir().get_program());
    let (_publisher, (encoder, mut coordinator)) =
        (Process::spawn(&mut streamer(120, &node.rtmp_url("one"))), commanded(confined, data.path()));
    await_media(&node, "one");
    coordinator.send(start("full", &node.rtmp_url("one"))).unwrap();
    until(&mut coordinator, "STREAM-AVAILABLE");
    eventually("gaps in the log", || encoder.output().matches("No space left").count() >= 2);
    coordinator.send("ENCODE-STOP\nStream-Channel: full\nStream-ID: id".into()).unwrap();
    assert!(!until(&mut coordinator, "STREAM-CLOSED").contains("Error"));
}
