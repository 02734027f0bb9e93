//! A channel's renditions, which belong to the channel and not to one publish.

use weir_testkit::{ffmpeg::*, *};

use super::streamer;

const LADDER: [(&str, &str); 2] =
    [("WEIR_CHANNEL_RESOLUTIONS", "ORIGINAL,160x90"), ("WEIR_ENCODER_PRESET", "ultrafast")];

fn master(node: &Node, name: &str) -> Playlist {
    let path = format!("/hls/one/{name}.m3u8?tkn={}", token(SECRET, "PULL", "one"));
    eventually("two renditions", || node.get(&path).body.matches("RESOLUTION").count() == 2);
    node.playlist_at(&path)
}

/// Waits for a whole segment after the discontinuity, and checks that there is only one.
#[track_caller]
fn expect_one_break(node: &Node, before: &Playlist) {
    let has_gone_on =
        |text: &str| text.split_once("#EXT-X-DISCONTINUITY\n").is_some_and(|(_, rest)| rest.contains("#EXTINF"));
    eventually("the next publish", || has_gone_on(&node.playlist_at(&before.path).text));
    let after = node.playlist_at(&before.path);
    assert!(after.paths.contains(before.paths.last().unwrap()), "{}", after.text);
    assert_eq!(after.text.matches("#EXT-X-DISCONTINUITY\n").count(), 1, "{}", after.text);
    assert!(!after.text.contains("ENDLIST") && !after.text.contains("GAP"), "{}", after.text);
}

fn variants(node: &Node) -> Vec<Playlist> {
    let low_latency = master(node, "llhls");
    let paths = [master(node, "master").paths, low_latency.uris("#EXT-X-MEDIA:"), low_latency.paths].concat();
    paths.iter().map(|path| node.playlist_at(path)).collect()
}

#[test]
fn every_rendition_goes_on_when_the_streamer_comes_back_on_another_node() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &LADDER);
    let mut publisher = Process::spawn(&mut streamer(30, &a.rtmp_url("one")));
    let before = variants(&b);
    assert_eq!(before.len(), 5);
    publisher.kill();
    eventually("the channel's end", || b.items("channels").is_empty());
    let _publisher = Process::spawn(&mut streamer(30, &b.rtmp_url("one")));
    before.iter().for_each(|playlist| expect_one_break(&b, playlist));
}

#[test]
fn every_rendition_goes_on_when_its_job_moves_to_an_encoder_that_runs_alone() {
    let control = ("WEIR_CONTROL_SECRET", "the control secret of the tests");
    let node = Node::start(&[LADDER[0], control, NO_ENCODER]);
    let start_encoder = |count| {
        let mut command = weir();
        command.arg("encoder").envs(LADDER).envs([control, ("WEIR_CONTROL_URL", &node.url())]);
        let encoder = Process::spawn(
            command.env("WEIR_DATA_DIR", node.data.path()).env("PATH", std::env::var_os("PATH").unwrap()),
        );
        eventually("the encoder", || node.items("encoders").len() == count);
        encoder
    };
    let mut first = start_encoder(1);
    let _publisher = Process::spawn(&mut streamer(60, &node.rtmp_url("one")));
    let before = variants(&node);
    let _second = start_encoder(2);
    first.kill();
    before.iter().for_each(|playlist| expect_one_break(&node, playlist));
}

#[test]
fn an_encoded_rendition_has_regular_keyframes_beside_an_original_that_has_few() {
    let node = Node::start(&LADDER);
    let sources = "-f lavfi -i testsrc2=size=320x180:rate=25 -f lavfi -i sine=sample_rate=44100";
    let path = clip(
        "flv",
        &format!("{sources} {USUAL} -g 250 -b:v 900k -minrate 900k -maxrate 900k -bufsize 900k -nal-hrd cbr -t 40"),
    );
    let mut command = command();
    command.args(["-readrate", "3", "-i"]).arg(&path).args(["-c", "copy", "-f", "flv", &node.rtmp_url("one")]);
    let _publisher = Process::spawn(&mut command);
    let master = master(&node, "master");
    let rates = master.text.split(":BANDWIDTH=").skip(1).map(|rest| rest.split(',').next().unwrap().parse().unwrap());
    let [original, small]: [u64; 2] = rates.collect::<Vec<_>>().try_into().unwrap();
    assert!((900_000..1_300_000).contains(&original) && small < original / 2, "{}", master.text);
    within(3 * PATIENCE, "the segments", || node.playlist_at(&master.paths[1]).paths.len() >= 6);
    let rendition = node.playlist_at(&master.paths[1]);
    assert!(rendition.numbers("#EXTINF").iter().all(|seconds| *seconds < 4.5), "{}", rendition.text);
    for path in &rendition.paths {
        assert!(Decoded::of(&node.get(path).bytes).pictures.len() >= 45);
    }
}

#[test]
fn a_refusal_to_record_also_keeps_the_ladder_from_being_rewound() {
    let application = Application::start("x-resolutions: ORIGINAL,160x90\r\nx-record: false\r\n");
    let node = Node::start(&application.variables());
    node.put_rule("all", serde_json::json!({"match": "*", "dvr": "1h"}));
    let _publisher = Process::spawn(&mut streamer(30, &format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port)));
    let master = master(&node, "master");
    eventually("three segments", || node.playlist_at(&master.paths[1]).paths.len() >= 3);
    assert!(node.items("jobs?kind=record").is_empty() && !node.data.path().join("rewind").exists());
}
