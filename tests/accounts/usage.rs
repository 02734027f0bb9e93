//! What is billed, and that it lasts.

use std::{collections::BTreeMap, fs, process::Command, thread};

use serde_json::{Value, json};
use weir_testkit::{ffmpeg::*, *};

use super::ask;

const QUICK_DRAIN: [(&str, &str); 2] = [("WEIR_DRAIN_DELAY", "0s"), ("WEIR_DRAIN_PERIOD", "1s")];

fn line(node: &Node, query: &str) -> Value {
    node.items(&format!("usage?{query}")).pop().unwrap_or_default()
}

fn drain(node: &mut Node) {
    node.process.signal(Signal::TERM);
    assert!(node.process.exit_within(PATIENCE).success());
}

/// Plays on every face until the node has drained, and returns what each client got.
fn play_through_a_drain(node: &mut Node, stream: &str) -> [(&'static str, usize); 6] {
    let token = token(SECRET, "PULL", stream);
    let [fragments, frames, rtmp] = [node.port, node.port, node.rtmp_port].map(Proxy::recording);
    let mut puller = Client::connect(fragments.port).unwrap().begin("PULL", stream, "");
    let mut watcher = Client::connect_with(frames.port, &format!("/{stream}.mp4?tkn={token}"), b"", &[], None).unwrap();
    watcher.say(r#"{"type": "play"}"#);
    let url = format!("rtmp://127.0.0.1:{}/{stream}/{token}", rtmp.port);
    let mut player = Process::spawn(command().args(["-i", &url, "-c", "copy", "-f", "null", "-"]));
    let body = tempfile::NamedTempFile::new().unwrap();
    let url = format!("http://127.0.0.1:{}/{stream}.ts?tkn={token}", node.port);
    let mut curl = Process::spawn(Command::new("curl").args(["-s", "--noproxy", "*", &url, "-o"]).arg(body.path()));
    let copy = tempfile::NamedTempFile::new().unwrap();
    let url = format!("srt://127.0.0.1:{}?streamid=read:{stream}:{token}", node.srt_port);
    let mut caller = command();
    let mut caller = Process::spawn(
        caller
            .args(["-f", "data", "-i", &url, "-map", "0", "-c", "copy", "-flush_packets", "1", "-f", "data"])
            .arg(copy.path()),
    );
    let hls = thread::scope(|scope| {
        for client in [&mut puller, &mut watcher] {
            scope.spawn(|| while client.socket.read().is_ok() {});
        }
        let playlist = node.playlist(stream);
        let hls = playlist.text.len() + playlist.download(&[node]).len();
        eventually("media on every face", || {
            [&fragments, &frames, &rtmp].iter().all(|proxy| proxy.recorded().len() > 300_000)
                && [&body, &copy].iter().all(|file| file.as_file().metadata().unwrap().len() > 300_000)
        });
        drain(node);
        hls
    });
    player.exit_within(PATIENCE);
    curl.exit_within(PATIENCE);
    caller.exit_within(PATIENCE);
    [
        ("fragments", fragments.recorded().len()),
        ("transport", frames.recorded().len()),
        ("rtmp", rtmp.recorded().len()),
        ("http", fs::read(body).unwrap().len()),
        ("srt", fs::read(copy).unwrap().len()),
        ("hls", hls),
    ]
}

#[test]
fn billed_bytes_are_what_clients_got_through_a_rolling_restart_onto_empty_disks() {
    let redis = Redis::start();
    let mut nodes: [Node; 3] = Node::cluster(&redis, &QUICK_DRAIN);
    let source = clip("flv", &format!("{SOURCES} {USUAL} -vf noise=alls=30:allf=t -b:v 800k -t 10"));
    let mut received = BTreeMap::<_, usize>::new();
    for turn in 0..3 {
        let stream = format!("show-{turn}");
        let mut streamer = command();
        streamer.args(["-stream_loop", "30", "-readrate", "2", "-i"]).arg(&source).args(["-c", "copy", "-f", "flv"]);
        let _streamer = Process::spawn(streamer.arg(nodes[(turn + 1) % 3].rtmp_url(&stream)));
        eventually("media", || {
            nodes[turn].items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
        });
        for (face, bytes) in play_through_a_drain(&mut nodes[turn], &stream) {
            *received.entry(face).or_default() += bytes;
        }
        redis.query::<()>(&["FLUSHALL"]);
        [nodes[turn]] = Node::cluster(&redis, &QUICK_DRAIN);
        eventually("the newcomer to have the history", || {
            nodes.iter().all(|node| node.metric("cluster_nodes") == 3)
                && nodes[turn].api("usage")["unreachable"] == json!([])
        });
    }
    for node in &nodes {
        let lines = node.items("usage?by=face");
        for (face, got) in &received {
            let billed = lines.iter().find(|line| line["face"] == *face).expect(face)["sent_bytes"].as_f64().unwrap();
            assert!((billed / *got as f64 - 1.0).abs() < 0.01, "{face}: {billed} billed, {got} received");
        }
    }
    let total = line(&nodes[0], "stream=show-0");
    assert!(total["relay_bytes"].as_u64() > Some(300_000) && total["received_bytes"].as_u64() > Some(300_000));
    assert!(total["viewer_seconds"].as_f64() > Some(1.0) && (1..=6).contains(&total["peak_viewers"].as_u64().unwrap()));
}

#[test]
fn a_webrtc_viewer_is_billed_what_it_gets() {
    let node = Node::start(&[]);
    // Nearly all bytes are in the middle, so it does not matter where exactly the viewer begins and leaves.
    let middle = "noise=alls=30:allf=t,drawbox=t=fill:enable='not(between(t,3,5.5))'";
    let arguments = format!("{SOURCES} {USUAL} -an -bf 0 -vf {middle} -b:v 1500k -t 10");
    let frames = Frames::read(&clip("mp4", &arguments), false);
    let mut publisher = node.publish("a.raw");
    publisher.say(frames.codec_data());
    let mut send = |millis: std::ops::Range<i64>| {
        for frame in frames.frames.iter().filter(|frame| millis.contains(&frame.millis)) {
            publisher.send(&frame.message());
            // A source sends in real time.
            thread::sleep(seconds(1) / 50);
        }
    };
    send(0..1500);
    let port = node.port;
    let viewer = thread::spawn(move || rtc::watch(port, "a", 155).0);
    eventually("the viewer", || node.metric("rtc_connections_total") == 1);
    send(1500..i64::MAX);
    let got: usize = viewer.join().unwrap().frames.iter().map(|frame| frame.data.len()).sum();
    let billed = || line(&node, "stream=a")["sent_bytes"].as_f64().unwrap_or(0.0);
    eventually("the bill", || billed() > 0.99 * got as f64);
    assert!(billed() < 1.01 * got as f64, "{} billed, {got} received", billed());
}

#[test]
fn a_crash_loses_only_the_last_seconds_and_a_restart_counts_nothing_twice() {
    let redis = Redis::start();
    let [mut a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewer = a.pull("a");
    (0..5).for_each(|number| publisher.put(number));
    viewer.expect_fragments(0..5);
    eventually("the other node to have it", || line(&b, "stream=a")["sent_bytes"].as_u64() >= Some(50_000));
    a.restart();
    for node in [&a, &b] {
        let total = line(node, "stream=a");
        assert!(total["received_bytes"] == 50_000 && total["sent_bytes"].as_u64() < Some(51_000), "{total}");
    }
}

/// Limit: Usage on a node's disk
#[test]
fn usage_has_periods_and_is_dropped_after_its_retention_or_for_room() {
    let nodes = [("WEIR_USAGE_RETENTION", "8s"), ("WEIR_USAGE_MAX_SIZE", "1")]
        .map(|bound| Node::start(&[("WEIR_USAGE_PERIOD", "1s"), bound]));
    let mut publishers = nodes.each_ref().map(|node| node.push("a"));
    let periods = |node: &Node| node.items("usage?by=period");
    eventually("two periods", || {
        publishers.iter_mut().for_each(|publisher| publisher.put(0));
        periods(&nodes[0]).len() >= 2
    });
    let second = periods(&nodes[0])[1]["period"].as_str().unwrap().to_owned();
    assert_eq!(line(&nodes[0], &format!("by=period&from={second}&limit=1"))["period"], second);
    assert!(line(&nodes[0], &format!("by=period&to={second}"))["period"].as_str() < Some(&second));
    assert!(line(&nodes[0], "to=2020-01-01").is_null() && nodes[0].admin("GET", "/api/v1/usage?to=then").status == 400);
    let files = |node: &Node| fs::read_dir(node.data.path().join(".usage")).unwrap().count();
    within(2 * PATIENCE, "the old to go", || nodes.each_ref().map(files) == [0, 1]);
}

#[test]
fn names_stay_text_in_the_csv_and_in_the_access_log() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let node = Node::start(&[("WEIR_ACCESS_LOG", log.path().to_str().unwrap())]);
    let names = ["=1+1", "@a,\"b\"", "a;=1", "'q"];
    for name in names {
        let mut publisher = node.push(name);
        let mut viewer = ask(&node, "PULL", name, &token(SECRET, "PULL", name)).unwrap();
        publisher.put(0);
        viewer.take();
        publisher.say("CLOSE");
    }
    eventually("all", || node.items("usage").iter().filter(|line| line["sent_bytes"] != 0).count() == 4);
    let csv = node.admin("GET", "/api/v1/usage.csv?by=stream,face").body;
    let starts = [r#""stream","face","#, r#""''q","fragments","#, r#""'=1+1","#, r#""'@a,""b""","#, r#""a;=1","#];
    assert!(csv.lines().count() == 5 && csv.lines().zip(starts).all(|(line, start)| line.starts_with(start)), "{csv}");

    eventually("the log", || fs::read_to_string(&log).unwrap().matches('\n').count() == 8);
    let text = fs::read_to_string(&log).unwrap();
    let lines: Vec<Value> = text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let viewer = lines.iter().find(|line| line["role"] == "viewer" && line["stream"] == names[1]).unwrap();
    assert!(viewer["bytes"].as_u64() > Some(10_000) && viewer["address"] == "127.0.0.1" && !text.contains("eyJ"));
}

fn use_some(node: &Node, stream: &str) {
    node.push(stream).put(0);
    eventually("the usage", || line(node, &format!("stream={stream}"))["received_bytes"] == 10_000);
}

#[test]
fn a_cut_file_is_named_and_not_copied_and_a_whole_copy_replaces_it() {
    let redis = Redis::start();
    let [mut a, mut keeper] = Node::cluster(&redis, &QUICK_DRAIN);
    use_some(&a, "cut");
    eventually("the copy", || !line(&keeper, "stream=cut").is_null());
    [&mut keeper, &mut a].into_iter().for_each(drain);
    let file = fs::read_dir(a.data.path().join(".usage")).unwrap().next().unwrap().unwrap().path();
    fs::write(&file, &fs::read(&file).unwrap()[..40]).unwrap();
    a.restart();
    let [healthy] = Node::cluster(&redis, &[]);
    use_some(&healthy, "other");
    for node in [&a, &healthy] {
        eventually("the rest", || node.api("usage")["unreachable"] == json!([a.id]) && node.items("usage").len() == 1);
        eventually("another time", || node.admin("GET", "/api/v1/usage.csv?to=2020-01-01").status == 200);
    }
    assert!(a.process.output().contains(file.to_str().unwrap()));

    keeper.restart();
    for node in [&a, &healthy] {
        eventually("all of it", || node.api("usage")["partial"] == false && node.items("usage").len() == 2);
    }
}

#[test]
fn usage_goes_into_a_bucket_and_outlasts_every_node_and_disk() {
    let s3 = S3::start();
    let variables = [&s3.variables()[..], &QUICK_DRAIN].concat();
    let mut first = Node::start(&variables);
    use_some(&first, "a");
    eventually("an upload", || !s3.names().is_empty());
    use_some(&first, "b");
    drain(&mut first);
    let second = Node::start(&variables);
    eventually("the bucket's usage", || second.api("usage")["partial"] == false);
    assert_eq!(Vec::from_iter(second.items("usage").iter().map(|line| &line["received_bytes"])), [10_000, 10_000]);

    let closed = format!("http://127.0.0.1:{}", free_port());
    let cut_off = Node::start(&[("WEIR_S3_BUCKET", "media"), ("WEIR_S3_ENDPOINT", &closed)]);
    assert_eq!(cut_off.api("usage")["unreachable"], json!(["the bucket"]));
}
