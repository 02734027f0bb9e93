//! A publish with nothing to encode, which needs no job, no encoder and no disk.

use std::fs;

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{obs_like, streamer};

fn url(node: &Node) -> String {
    format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port)
}

fn signed(file: &str) -> String {
    format!("/{file}?tkn={}", token(SECRET, "PULL", "one"))
}

#[test]
fn its_paths_events_and_commands_are_views_of_its_stream_on_every_node() {
    let (redis, application) = (Redis::start(), Application::start(""));
    let commands = [("COMMANDS_API_AUTH", "Bearer"), ("COMMANDS_API_AUTH_TOKEN", "for-commands")];
    let [a, b] = Node::cluster(&redis, &[application.variables(), commands].concat());
    let mut publisher = Process::spawn(&mut streamer(16, &url(&a)));
    let event = application.expect(1, "HLS-LIVE").remove(0);
    let (folder, live) = (format!("hls/one/{}", event["x-streaming-id"]), &event["x-index-file"]);
    assert_eq!([live, &event["x-resolution"]], [&format!("{folder}/320x180-25/live.m3u8"), "320x180-25"]);
    let mut viewer = b.pull(live);
    let master = b.playlist_at(&signed(&format!("{folder}/master.m3u8")));
    assert_eq!(master.paths, [signed(live)]);
    let source = Decoded::of_file(&obs_like(16));
    for node in [&a, &b] {
        let playlist = node.playlist_at(&signed(live));
        let name = playlist.paths[0].strip_prefix(&format!("/{folder}/320x180-25/")).unwrap();
        assert!(name.split_once(".ts").unwrap().0.parse::<u64>().is_ok(), "{name}");
        Decoded::of(&playlist.download(&[&a, &b])).expect_part_of(&source, 25);
    }
    let others = [live.replace("320x180", "160x90"), live.replace("/one/", "/one/0")];
    assert_eq!(others.map(|path| b.get(&signed(&path)).status), [404; 2]);
    assert_eq!(b.get(&format!("/{live}")).status, 401);

    let report = request("GET", b.port, "/commands/report", &[("authorization", "Bearer for-commands")]).json();
    assert_eq!(report["activeStreams"][0]["streamId"], event["x-streaming-id"]);
    assert_eq!(b.items("channels")[0]["renditions"], json!([live]));
    assert!(b.items("jobs").is_empty() && b.items("encoders").iter().all(|encoder| encoder["load"] == 0));
    assert!(b.items("streams?renditions=true").iter().all(|stream| stream["id"] == "one"));

    assert!(publisher.exit_within(PATIENCE).success());
    let pulled = std::iter::from_fn(|| if let Heard::Fragment(data) = viewer.hear() { Some(data) } else { None });
    Decoded::of(&pulled.flatten().collect::<Vec<_>>()).expect_part_of(&source, 375);
    assert_eq!(application.expect(1, "stream-closed")[0]["x-streaming-id"], event["x-streaming-id"]);
    eventually("the playlist's end", || b.get(&signed(live)).body.contains("#EXT-X-ENDLIST"));
    assert!([&a, &b].iter().all(|node| !node.data.path().join("hls").exists()));
}

#[test]
fn a_view_does_not_show_the_channels_next_publish() {
    let application = Application::start("");
    let node = Node::start(&application.variables());
    let mut first = Process::spawn(&mut streamer(30, &url(&node)));
    let live = application.expect(1, "HLS-LIVE").remove(0).remove("x-index-file").unwrap();
    let mut viewer = node.pull(&live);
    first.kill();
    application.expect(1, "stream-closed");
    let _second = Process::spawn(&mut streamer(120, &url(&node)));
    assert_ne!(application.expect(2, "HLS-LIVE")[1]["x-index-file"], live);
    let fragments = std::iter::from_fn(|| matches!(viewer.hear(), Heard::Fragment(_)).then_some(())).take(20);
    assert!(fragments.count() < 20);
}

#[test]
fn it_is_accepted_where_an_encoder_is_required_and_recorded_without_one() {
    for (encoding, answer) in [("on", ""), ("on", "x-record: true\r\n"), ("off", "x-record: true\r\n")] {
        let application = Application::start(answer);
        let node = Node::start(&[application.variables(), [NO_ENCODER, ("WEIR_ENCODING", encoding)]].concat());
        run(&mut streamer(4, &url(&node)));
        application.expect(1, "stream-closed");
        assert_eq!(node.data.path().join("hls").exists(), !answer.is_empty());
        if !answer.is_empty() {
            let playlist = node.playlist_at(&signed(&application.expect(1, "HLS-VOD")[0]["x-index-file"]));
            assert_eq!(Decoded::of(&playlist.download(&[&node])).pictures, Decoded::of_file(&obs_like(4)).pictures);
        }
    }
}

#[test]
fn a_node_clears_what_an_earlier_one_left_unrecorded() {
    let application = Application::start("x-record: true\r\n");
    let mut node = Node::start(&application.variables());
    run(&mut streamer(4, &url(&node)));
    let recorded = node.data.path().join(&application.expect(1, "HLS-VOD")[0]["x-index-file"]);
    application.expect(1, "stream-closed");
    let left = node.data.path().join("hls/one/1a2b15580bce8401dd0a147664e");
    fs::create_dir_all(left.join("320x180-25")).unwrap();
    for name in ["master.m3u8", "320x180-25/live.m3u8", "320x180-25/7.ts"] {
        fs::write(left.join(name), "left").unwrap();
    }
    node.restart();
    within(2 * PATIENCE, "the files to go", || !left.exists());
    assert!(recorded.exists() && recorded.with_file_name("0.ts").exists());
}
