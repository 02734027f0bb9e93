//! Subtitles and captions as WebVTT: live, rewound and recorded.

use std::{collections::BTreeSet, fs, path::PathBuf, process::Command};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{
    llhls::{signed, with_segments},
    usual,
};

const LINES: &str =
    "1\n00:00:01,000 --> 00:00:01,500\n<i>¡Hola!</i>\n\n2\n00:00:03,000 --> 00:00:07,000\nuno < dos\ny tres\n\n";

fn subtitled(suffix: &str, codec: &str) -> PathBuf {
    let text = tempfile::Builder::new().suffix(".srt").tempfile().unwrap();
    fs::write(&text, LINES).unwrap();
    let path = text.path().with_extension(suffix);
    let arguments = ["-c", "copy", "-c:s", codec, "-metadata:s:s", "language=spa"];
    run(command().arg("-i").arg(usual("mp4", 13, "-bf 0")).arg("-i").arg(text.path()).args(arguments).arg(&path));
    path
}

/// Each cue once: its start and its end in hundredths of a second after the first picture, and its text.
fn cues(node: &Node, master: &str, place: usize, count: usize) -> BTreeSet<(i64, i64, String)> {
    let master = node.playlist_at(master);
    let video = with_segments(node, &master.paths[0], 1);
    let file = tempfile::NamedTempFile::new().unwrap();
    let first = Playlist { paths: [video.uris("#EXT-X-MAP"), video.paths[..1].into()].concat(), ..video };
    fs::write(&file, first.download(&[node])).unwrap();
    let entries = "-v error -select_streams v -of csv=p=0 -show_entries packet=pts";
    let listed = run(Command::new("ffprobe").args(entries.split(' ')).arg(file.path()));
    let zero: i64 = listed.split([',', '\n']).next().unwrap().parse().unwrap();
    let mut cues = BTreeSet::new();
    for path in with_segments(node, &master.uris("#EXT-X-MEDIA:TYPE=SUBTITLES")[place], count).paths {
        let response = node.get(&path);
        assert!(response.headers["content-type"].starts_with("text/vtt"), "{}", response.body);
        let origin: i64 = response.body.split([':', ',']).nth(1).unwrap().parse().unwrap();
        let offset = ((origin - zero) << 31 >> 31) as f64 / 90_000.0;
        let time = |text: &str| text.split(':').fold(0.0, |sum, part| 60.0 * sum + part.parse::<f64>().unwrap());
        for (times, text) in response.body.split("\n\n").skip(1).filter_map(|cue| cue.split_once('\n')) {
            let (start, end) = times.split_once(" --> ").unwrap();
            let [start, end] = [start, end].map(|text| (100.0 * (time(text) + offset)).round() as i64);
            cues.insert((start, end, text.into()));
        }
    }
    cues
}

#[test]
fn a_containers_subtitles_are_shown_at_their_times_on_a_relay_and_in_the_recording() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_RECORDING_MAX_BREAK", "1s")]);
    a.put_rule("all", json!({"match": "*", "record": true}));
    let expected = BTreeSet::from([(100, 150, "¡Hola!".into()), (300, 700, "uno &lt; dos\ny tres".into())]);
    for (stream, suffix, codec) in [("a", "mkv", "srt"), ("b", "mkv", "ass"), ("c", "mkv", "webvtt")] {
        let path = subtitled(suffix, codec);
        let mut publisher = a.publish(&format!("{stream}.mkv"));
        fs::read(&path).unwrap().chunks(30_000).for_each(|chunk| publisher.send(chunk));
        fs::remove_file(path).unwrap();
        for name in ["master.m3u8", "llhls.m3u8"] {
            assert_eq!(cues(&b, &signed(stream, name), 0, 5), expected, "{codec} in {name}");
            assert!(b.get(&signed(stream, name)).body.contains("LANGUAGE=\"es\""));
            b.check_hls(&signed(stream, name), "0s");
        }
        let recording = || a.items(&format!("recordings?stream={stream}")).pop();
        eventually("the recording", || recording().is_some_and(|own| own["duration"].as_f64() > Some(11.0)));
        let path =
            format!("{}?tkn={}", recording().unwrap()["hls_path"].as_str().unwrap(), token(SECRET, "PULL", stream));
        assert_eq!(cues(&b, &path, 0, 5), expected, "{codec} in the recording");
        b.check_hls(&path, "0s");
    }
}

#[test]
fn a_files_timed_text_reaches_a_viewer_of_mp4_as_messages() {
    let node = Node::start(&[]);
    let path = subtitled("mp4", "mov_text");
    fs::copy(&path, node.data.path().join("film.mp4")).and_then(|_| fs::remove_file(path)).unwrap();
    let mut viewer = node.watch("film.mp4", "").play_all();
    viewer.until("on_stop");
    let lines =
        viewer.texts.iter().map(|text| &text["data"]).filter(|data| data["kind"] == "subtitle" && data["text"] != "");
    let lines: Vec<_> = lines.map(|line| json!([line["text"], line["duration"], line["language"]])).collect();
    assert_eq!(lines, [json!(["¡Hola!", 500, "es"]), json!(["uno < dos\ny tres", 4000, "es"])]);
    assert!(!viewer.infos().contains("left out"), "{}", viewer.infos());
}

#[test]
fn captions_are_decoded_in_the_order_of_showing_and_can_be_rewound_to() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_LIVE_WINDOW", "10s")]);
    a.put_rule("all", json!({"match": "*", "dvr": "1h"}));
    let mut frames = Frames::read(&usual("mp4", 41, ""), false);
    let shown = |frame: &Frame| frame.millis + i64::from(frame.offset);
    let zero = shown(frames.of(0).next().unwrap());
    for frame in frames.frames.iter_mut().filter(|frame| frame.track == 0 && frame.kind != 2) {
        // Load a caption, go to the last row, "Hi" and "yo", show it at 1 s, and erase it at 3 s.
        let pair: [u8; 2] = match (shown(frame) - zero) / 40 {
            20 => [0x94, 0x20],
            21 => [0x94, 0x70],
            22 => [0xc8, 0xe9],
            23 => [0x79, 0xef],
            25 => [0x94, 0x2f],
            75 => [0x94, 0x2c],
            _ => [0x80, 0x80],
        };
        frame.data =
            [&b"\0\0\0\x12\x06\x04\x0e\xb5\x00\x31GA94\x03\x41\xff\xfc"[..], &pair, b"\xff\x80", &frame.data].concat();
    }
    let mut publisher = a.publish("a.raw");
    publisher.say(frames.codec_data());
    for (number, second) in frames.frames.chunk_by(|one, next| one.millis / 4000 == next.millis / 4000).enumerate() {
        second.iter().for_each(|frame| publisher.send(&frame.message()));
        // The recorder must not fall out of the short window.
        let stored = || run(Command::new("find").arg(a.data.path()).args(["-name", "*.frames"])).lines().count();
        eventually("the recorder", || stored() + 1 >= 2 * number);
    }
    for name in ["master.m3u8", "llhls.m3u8"] {
        let variant = b.playlist_at(&signed("a", name)).paths.remove(0);
        with_segments(&b, &variant, 19);
        let cues = Vec::from_iter(cues(&b, &signed("a", name), 0, 19));
        assert!(
            cues.iter().all(|(.., text)| text == "Hiyo") && cues.windows(2).all(|pair| pair[0].1 == pair[1].0),
            "{cues:?}"
        );
        assert_eq!((cues[0].0, cues.last().unwrap().1), (100, 300));
    }
}

#[test]
fn a_line_from_the_application_stays_text_and_a_bad_one_is_refused() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let pieces = super::fragments(&usual("ts", 9, ""));
    let mut publisher = a.push("sport/1");
    publisher.put_bytes(&pieces[0]);
    let post = |body| b.post("streams/sport%2F1/subtitles", &body);
    let text = "a\r\n\r\n00:00.000 --> 00:09.000\n<b>&";
    eventually("the stream", || post(json!({"language": "en-GB", "text": text, "duration": "2s"})).status == 202);
    pieces[1..].iter().for_each(|piece| publisher.put_bytes(piece));
    let master = signed("sport/1", "master.m3u8");
    eventually("the language", || b.get(&master).body.contains("LANGUAGE=\"en\""));
    let [(start, end, shown)] = Vec::from_iter(cues(&b, &master, 0, 5)).try_into().unwrap();
    assert_eq!((end - start, shown.as_str()), (200, "a\n00:00.000 --&gt; 00:09.000\n&lt;b&gt;&amp;"));

    for (body, cause) in [
        (json!({"language": "english", "text": "a"}), "language: write"),
        (json!({"language": "en", "text": "a", "duration": "1h"}), "up to 30 s"),
        (json!({"language": "en"}), "missing field `text`"),
    ] {
        let response = post(body);
        assert!(response.status == 400 && response.body.contains(cause), "{}", response.body);
    }
    assert_eq!(b.post("streams/other/metadata", &json!({"data": 1})).status, 404);
}
