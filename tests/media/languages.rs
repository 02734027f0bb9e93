//! Every sound of a stream reaches the faces that take several, and a viewer of any other chooses one.

use std::{fs, path::Path, process::Command};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::llhls::{media, signed, with_segments};

/// English at 880 Hz in AAC, and German at 440 Hz in AC-3.
fn stream(node: &Node) -> Process {
    let sounds =
        "-f lavfi -i sine=880:r=48000 -map 0 -map 2 -map 1 -metadata:s:a:0 language=eng -metadata:s:a:1 language=ger";
    let source = clip("ts", &format!("{SOURCES} {sounds} {USUAL} -bf 0 -c:a:1 ac3 -t 120"));
    let output = ["-map", "0", "-c", "copy", "-f", "mpegts", &node.srt_url("publish", "a")];
    let streamer = Process::spawn(command().args(["-re", "-i"]).arg(source).args(output));
    eventually("media", || node.items("streams").iter().any(|stream| stream["shape"].is_string()));
    streamer
}

fn languages(file: &Path) -> Vec<String> {
    let entries = "-v error -of csv=p=0 -show_entries stream_tags=language -select_streams a";
    run(Command::new("ffprobe").args(entries.split(' ')).arg(file)).split_whitespace().map(Into::into).collect()
}

#[test]
fn containers_with_room_get_every_sound_and_other_faces_the_one_that_is_asked_for() {
    let redis = Redis::start();
    let [a, b] = [(); 2].map(|()| Node::start_rtsp(&[("WEIR_REDIS_URL", &redis.url())]));
    let _streamer = stream(&a);
    let tkn = token(SECRET, "PULL", "a");
    let http = |name: &str| format!("http://127.0.0.1:{}/{name}tkn={tkn}", b.port);
    let record = |number: usize, url: &str, sound: &str| {
        let file = b.data.path().join(format!("{number}.mkv"));
        let input = ["-analyzeduration", "1000000", "-i", url, "-t", "2", "-map", "0:v", "-map", sound, "-c", "copy"];
        run(command().args(input).arg(&file));
        file
    };
    std::thread::scope(|scope| {
        let all = [http("a.ts?"), http("a.mp4?"), b.srt_url("read", "a")];
        for (number, url) in all.into_iter().enumerate() {
            scope.spawn(move || assert_eq!(languages(&record(number, &url, "0:a")), ["eng", "ger"], "{url}"));
        }
    });
    let segments = b.data.path().join("index.ts");
    fs::write(&segments, with_segments(&b, &signed("a", "index.m3u8"), 1).download(&[&b])).unwrap();
    assert_eq!(languages(&segments)[..2], ["eng", "ger"]);
    std::thread::scope(|scope| {
        let one = [http("a.flv?audio=de&"), http("a.ts?audio=DEU&"), b.rtmp_play_url("a") + "?audio=ger"];
        for (number, url) in one.into_iter().enumerate() {
            scope.spawn(move || Decoded::of_file(&record(10 + number, &url, "0:a")).expect_tone(1.0));
        }
    });
    let over_rtsp = b.data.path().join("rtsp.wav");
    let url = b.rtsp_url("PULL", "a") + "&audio=de";
    run(command()
        .args(["-rtsp_transport", "tcp", "-analyzeduration", "500000", "-i", &url, "-t", "2"])
        .arg(&over_rtsp));
    Decoded::of_file(&over_rtsp).expect_tone(1.0);
    Decoded::of(&rtc::watch(b.port, "a?audio=de", 60).0.to_matroska()).expect_tone(1.0);
    let mut viewer = b.watch("a.raw", "&audio=deu");
    assert_eq!(viewer.ask(json!({"type": "request_codec_data"}), "codec_data")["data"]["tracks"], json!([0, 2]));

    let missing = b.get(&format!("/a.flv?audio=es&tkn={tkn}"));
    assert!(missing.status == 415 && missing.body.contains("no sound in spa; it has eng, ger"), "{}", missing.body);
    assert_eq!(b.get(&format!("/a.flv?audio=spanish&tkn={tkn}")).status, 400);
}

#[test]
fn a_restream_has_every_sound_or_the_one_that_its_rule_chooses() {
    let [node, other] = [(); 2].map(|()| Node::start(&[]));
    node.put_rule(
        "out",
        json!({"match": "a", "restream": [other.srt_url("publish", "all"), other.rtmp_url("one") + "#audio=de"]}),
    );
    let _streamer = stream(&node);
    eventually("both", || other.items("streams").iter().filter(|stream| stream["shape"].is_string()).count() == 2);
    let [all, one] = ["all", "one"].map(|name| {
        let file = other.data.path().join(format!("{name}.mkv"));
        let url = format!("http://127.0.0.1:{}/{name}.ts?tkn={}", other.port, token(SECRET, "PULL", name));
        run(command()
            .args(["-analyzeduration", "1000000", "-i", &url])
            .args("-t 2 -map 0 -c copy".split(' '))
            .arg(&file));
        file
    });
    assert_eq!(languages(&all), ["eng", "ger"]);
    Decoded::of_file(&one).expect_tone(1.0);
}

#[test]
fn a_ladder_has_every_sound_and_a_rung_of_sound_alone_and_ends_with_its_rule() {
    let node = Node::start(&[("WEIR_ENCODER_PRESET", "ultrafast")]);
    node.put_rule("sizes", json!({"match": "a", "renditions": "80x48, audio"}));
    let _streamer = stream(&node);
    eventually("the rendition", || node.get(&signed("a", "master.m3u8")).body.contains("80x48"));
    let [classic, low_latency] = ["master.m3u8", "llhls.m3u8"].map(|name| node.playlist_at(&signed("a", name)));
    let german = with_segments(&node, &low_latency.uris("#EXT-X-MEDIA:TYPE=AUDIO")[1], 2);
    Decoded::of(&media(&german, &german.paths, &[&node])).expect_tone(2.0);
    let rung = with_segments(&node, &classic.paths[1], 2);
    let file = node.data.path().join("rung.ts");
    fs::write(&file, rung.download(&[&node])).unwrap();
    assert!(Decoded::of_file(&file).codecs == ["aac"] && languages(&file)[0] == "eng");
    for master in [&classic, &low_latency] {
        assert_eq!((master.paths.len(), master.text.matches("RESOLUTION").count()), (2, 1), "{}", master.text);
        node.check_hls(&master.path, "0s");
    }

    node.admin("DELETE", "/api/v1/rules/sizes");
    eventually("the ladder's end", || node.get(&classic.paths[0]).body.contains("ENDLIST"));
    assert!(node.get(&classic.path).body.contains("160x96"));
}
