//! Plain HTTP playback, also over HTTP/2.

use std::{fs, process::Command};

use weir_testkit::{ffmpeg::*, *};

use super::usual;

fn curl(arguments: &[&str]) -> Command {
    let mut command = Command::new("curl");
    command.args(["--silent", "--show-error", "--fail", "--noproxy", "*"]).args(arguments);
    command
}

#[test]
fn each_container_plays_from_a_keyframe_to_the_end_on_another_node() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let path = usual("mp4", 11, "");
    let frames = Frames::read(&path, false);
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&Frames { frames: frames.frames[..100].into(), ..frames.clone() });
    let versions = [("mp4", "--http1.1"), ("ts", "--http1.0"), ("flv", "--http2-prior-knowledge")];
    let players = versions.map(|(suffix, version)| {
        let file = b.data.path().join(suffix);
        let url = format!("http://127.0.0.1:{}/a.{suffix}?tkn={}", b.port, token(SECRET, "PULL", "a"));
        (Process::spawn(curl(&[version, "--no-buffer", &url, "--output"]).arg(&file)), file)
    });
    eventually("the first bytes", || {
        players.iter().all(|(_, file)| fs::metadata(file).is_ok_and(|file| file.len() > 0))
    });
    assert_eq!(b.items("sessions").iter().filter(|session| session["face"] == "http").count(), 3);
    assert_eq!([b.get("/a.ts").status, b.get(&format!("/b.ts?tkn={}", token(SECRET, "PULL", "b"))).status], [401, 404]);
    frames.frames[100..].iter().for_each(|frame| publisher.send(&frame.message()));
    publisher.finish();
    for (mut player, file) in players {
        assert!(player.exit_within(PATIENCE).success(), "{}", player.output());
        let played = Decoded::of_file(&file);
        played.expect_part_of(&Decoded::of_file(&path), 250);
        played.expect_tone(9.5);
    }
}

#[test]
fn a_player_that_needs_an_mp4s_length_is_sent_to_hls() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("room/a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 11, ""), false));
    let probe = |query: &str| request("GET", node.port, &format!("/room/a.mp4{query}"), &[("range", "bytes=0-1")]);
    let answer = probe(&format!("?tkn={}", token(SECRET, "PULL", "room/a")));
    assert!(answer.status == 200 && answer.body.contains("#EXT-X-STREAM-INF"), "{}", answer.body);
    assert_eq!(probe("").status, 401);
}

#[test]
fn http2_over_tls_serves_the_same_bytes_and_the_other_routes() {
    let certificate = Certificate::issue();
    let port = free_port();
    let address = format!("127.0.0.1:{port}");
    let node = Node::start_tls(&certificate, port, &[]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 11, ""), false));
    let query = format!("?tkn={}", token(SECRET, "PULL", "a"));
    let variant = node.playlist_at(&format!("/hls/a/llhls.m3u8{query}")).paths.remove(0);
    let segment = node.playlist_at(&variant).paths.remove(0);
    let file = node.data.path().join("fetched");
    let fetch = |path: &str| {
        let url = format!("https://{address}{path}");
        let arguments =
            ["--compressed", "--cacert", &certificate.authority_file, "--write-out", "%{http_version}", &url];
        assert_eq!(run(curl(&arguments).arg("--output").arg(&file)), "2");
        fs::read(&file).unwrap()
    };
    assert!(fetch(&segment) == node.get(&segment).bytes);
    assert!(fetch(&variant).starts_with(b"#EXTM3U"));
    assert!(String::from_utf8(fetch(&format!("/json_a.js{query}"))).unwrap().contains(&format!("wss://{address}/")));
}

#[test]
fn a_connection_counts_once_against_the_rate_whichever_way_its_requests_go() {
    let node = Node::start(&[("WEIR_LIMIT_RATE", "1"), ("WEIR_LIMIT_BURST", "0"), ("WEIR_PUBLIC_PLAY", "true")]);
    let urls = ["a/index.m3u8", "a/b/c/live.m3u8"].map(|path| format!("http://127.0.0.1:{}/hls/{path}", node.port));
    let report =
        curl(&["--no-fail", "--write-out", " %{http_code}:%{num_connects}\n", &urls[0], &urls[1]]).output().unwrap();
    let report = String::from_utf8(report.stdout).unwrap();
    assert!(report.contains(" 404:1\n") && report.ends_with(" 404:0\n"), "{report}");
}
