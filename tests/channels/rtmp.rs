//! RTMP and browser ingest, without an encoder.

use std::{fs, io::Write, net::TcpStream, process::Command, thread};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{await_media, obs_like, streamer};

fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8_lossy(&output.stderr).into()
}

#[test]
fn a_publish_is_a_stream_on_every_node_and_its_44_khz_audio_does_not_click() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = Process::spawn(&mut streamer(8, &a.rtmp_url("one")));
    let played = b.data.path().join("played.flv");
    await_media(&a, "one");
    let mut viewer = b.watch("one.mp4", "").play_all();
    let mut player = Process::spawn(command().args(["-i", &b.rtmp_play_url("one"), "-c", "copy"]).arg(&played));
    assert_eq!(b.playlist_at(&format!("/hls/one/master.m3u8?tkn={}", token(SECRET, "PULL", "one"))).paths.len(), 1);
    viewer.until("on_stop");
    assert!(publisher.exit_within(PATIENCE).success() && player.exit_within(PATIENCE).success());
    let source = Decoded::of_file(&obs_like(8));
    let file = b.data.path().join("one.mp4");
    Decoded::of_file(&played).expect_part_of(&source, 25);
    fs::write(&file, viewer.binaries.concat()).unwrap();
    assert_eq!(Decoded::of_file(&file).pictures, source.pictures);
    let times = run(Command::new("ffprobe")
        .args("-v error -select_streams a -of csv=p=0 -show_entries packet=dts".split(' '))
        .arg(&file));
    let times: Vec<i64> = times.lines().filter_map(|time| time.parse().ok()).collect();
    assert!(times.len() > 300 && times.windows(2).all(|pair| pair[1] - pair[0] == 1024), "{times:?}");
}

#[test]
fn a_key_opens_its_own_channel_only_and_any_key_passes_only_while_publishing_is_open() {
    let node = Node::start(&[]);
    let open = Node::start(&[("WEIR_SECRET", "")]);
    assert!(
        refusal(&mut streamer(1, &node.rtmp_url("one").replace("/one/", "/two/")))
            .contains("the key is not valid for this channel")
    );
    assert!(refusal(&mut streamer(1, &node.rtmp_url("one").replace("/one/", "/o.e/"))).contains("letters, digits"));
    run(&mut streamer(1, &format!("rtmp://127.0.0.1:{}/one/any", open.rtmp_port)));
    let _publisher = Process::spawn(&mut streamer(30, &node.rtmp_url("one")));
    await_media(&node, "one");
    let play = |url: &str| refusal(command().args(["-i", url, "-f", "null", "-"]));
    assert!(play(&node.rtmp_play_url("two").replace("/two/", "/one/")).contains("another stream"));
    assert!(play(&node.rtmp_play_url("two")).contains("the stream is not live"));
    run(command().args(["-i", &node.rtmp_url("one"), "-t", "1", "-f", "null", "-"]));
}

#[test]
fn a_streamer_whose_connection_hangs_gets_back_in_on_another_node_and_viewers_stay() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let first = Process::spawn(&mut streamer(30, &a.rtmp_url("one")));
    await_media(&a, "one");
    let mut viewer = a.watch("one.raw", "").play_all();
    assert!(refusal(&mut streamer(1, &b.rtmp_url("one"))).contains("the channel is live already"));
    first.signal(Signal::STOP);
    eventually("the silence to count", || streamer(2, &b.rtmp_url("one")).output().unwrap().status.success());
    viewer.until("on_stop");
    let last = viewer.frames();
    let source = Frames::read(&obs_like(2), false);
    assert_eq!(last.of(0).last().unwrap().data, source.of(0).last().unwrap().data);
}

#[test]
fn gstreamer_publishes_and_plays() {
    let node = Node::start(&[]);
    let pipeline = "videotestsrc is-live=true ! video/x-raw,width=160,height=96 ! x264enc key-int-max=15 tune=zerolatency ! flvmux name=mux streamable=true \
                    audiotestsrc is-live=true ! avenc_aac ! aacparse ! mux. mux. ! rtmp2sink";
    let _publisher = Process::spawn(
        Command::new("gst-launch-1.0")
            .args(pipeline.split_whitespace())
            .arg(format!("location={}", node.rtmp_url("one"))),
    );
    await_media(&node, "one");
    let file = node.data.path().join("played.flv");
    let [from, to] = [node.rtmp_play_url("one"), file.display().to_string()].map(|place| format!("location={place}"));
    run(Command::new("gst-launch-1.0").args(["rtmp2src", "num-buffers=200", &from, "!", "filesink", &to]));
    let decoded = Decoded::of_file(&file);
    assert!(decoded.codecs == ["h264", "aac"] && decoded.pictures.len() > 50);
    decoded.expect_tone(1.5);
}

#[test]
fn rtmps_works_behind_the_proxy_protocol() {
    let certificate = Certificate::issue();
    let port = free_port();
    let variables = [
        ("WEIR_RTMP_TLS_LISTEN", &*format!("127.0.0.1:{port}")),
        ("WEIR_PROXY_PROTOCOL", "true"),
        ("WEIR_PROXY_TRUSTED", "127.0.0.1"),
    ];
    let node = Node::start(
        &[&variables[..], &[("WEIR_TLS_CERT", &certificate.cert_file[..]), ("WEIR_TLS_KEY", &certificate.key_file)]]
            .concat(),
    );
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = node
        .rtmp_url("one")
        .replace("rtmp:", "rtmps:")
        .replace(&node.rtmp_port.to_string(), &proxy.local_addr().unwrap().port().to_string());
    let _publisher = Process::spawn(&mut streamer(30, &url));
    let client = proxy.accept().unwrap().0;
    let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
    server.write_all(b"PROXY TCP4 192.0.2.7 127.0.0.1 1 2\r\n").unwrap();
    for (mut from, mut to) in [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)] {
        thread::spawn(move || std::io::copy(&mut from, &mut to));
    }
    await_media(&node, "one");
    assert_eq!(node.items("channels")[0]["address"], "192.0.2.7");
    run(command().args([
        "-i",
        &node.rtmp_play_url("one").replace("rtmp:", "rtmps:").replace(&node.rtmp_port.to_string(), &port.to_string()),
        "-t",
        "1",
        "-f",
        "null",
        "-",
    ]));
}

#[test]
fn a_browser_publishes_and_an_encoder_probes_and_receives() {
    let node = Node::start(&[]);
    let path = clip("webm", &format!("{SOURCES} -c:v libvpx -deadline realtime -g 250 -c:a libopus -t 3 -live 1"));
    let base = format!("/one/{}", channel_key("one"));
    let open = |base: &str, purpose| Transport::open(&node, &format!("{base}/{purpose}")).unwrap();
    let [mut receiver, mut probe, mut publisher] = ["receive", "probe", "publish"].map(|purpose| open(&base, purpose));
    publisher.client.say("h");
    fs::read(&path).unwrap().chunks(1234).for_each(|chunk| publisher.send(chunk));
    probe.until_closed();
    assert!(probe.binaries.len() == 1 && Decoded::of(&probe.binaries[0]).codecs == ["vp8", "opus"]);
    for purpose in ["publish", "receive"] {
        assert_eq!(
            open("/one/wrong", purpose).until_that(|_| true),
            json!({"text": "ERROR: the key is not valid for this channel"})
        );
    }
    receiver.hear();
    publisher.client.socket.close(None).unwrap();
    receiver.until_closed();
    assert_eq!(Decoded::of(&receiver.binaries.concat()).pictures, Decoded::of_file(&path).pictures);
}

#[test]
fn a_node_that_takes_no_publishers_refuses_a_good_key() {
    let node = Node::start(&[("WEIR_PUBLISH", "false")]);
    assert!(refusal(&mut streamer(1, &node.rtmp_url("one"))).contains("takes no publishers"));
    let mut browser = Transport::open(&node, &format!("/one/{}/publish", channel_key("one"))).unwrap();
    assert_eq!(browser.until_that(|_| true), json!({"text": "ERROR: this node takes no publishers"}));
}

#[test]
fn streamers_share_one_server_url_with_a_key_each() {
    let node = Node::start(&[]);
    let server = format!("rtmp://127.0.0.1:{}/live", node.rtmp_port);
    let on_name = Process::spawn(&mut streamer(30, &format!("{server}/one?key={}", channel_key("one"))));
    let on_app = Process::spawn(&mut streamer(30, &format!("{server}?key={}/two", channel_key("two"))));
    ["one", "two"].into_iter().for_each(|channel| await_media(&node, channel));
    let stolen = format!("{server}/three?key={}", channel_key("one"));
    assert!(refusal(&mut streamer(1, &stolen)).contains("the key is not valid for this channel"));
    run(command().args([
        "-i",
        &format!("{server}/two?tkn={}", token(SECRET, "PULL", "two")),
        "-t",
        "1",
        "-f",
        "null",
        "-",
    ]));
    drop((on_name, on_app));
}

#[test]
fn a_key_check_may_name_the_channel() {
    let application = Application::start("x-streaming-channel: alice\r\n");
    let node = Node::start(&application.variables());
    let url = format!("rtmp://127.0.0.1:{}/live/good", node.rtmp_port);
    let _publisher = Process::spawn(&mut streamer(30, &url));
    await_media(&node, "alice");
    assert!(application.expect(1, "HLS-LIVE")[0]["x-index-file"].starts_with("hls/alice/"));
    assert!(refusal(&mut streamer(1, &url)).contains("the channel is live already"));

    let application = Application::start("x-streaming-channel: ../x\r\n");
    let node = Node::start(&application.variables());
    let url = format!("rtmp://127.0.0.1:{}/live/good", node.rtmp_port);
    assert!(refusal(&mut streamer(1, &url)).contains("the application named a channel that cannot be"));
}
