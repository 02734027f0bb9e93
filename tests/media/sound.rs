//! The audio of cameras, radios and broadcast encoders, and audio that is converted.

use std::fs;

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{fragments, usual};

/// ffmpeg's name for each row of the manual's table, and how to make it.
const CODECS: [(&str, &str, &str); 6] = [
    ("MP3", "mp3", "-c:a libmp3lame -ar 44100"),
    ("MP2", "mp2", "-c:a mp2"),
    ("AC-3", "ac3", "-c:a ac3 -ac 6"),
    ("E-AC-3", "eac3", "-c:a eac3"),
    ("G.711", "pcm_alaw", "-c:a pcm_alaw -ar 8000"),
    ("PCM of 16 bits", "pcm_s16le", "-c:a pcm_s16le -ac 2"),
];

/// The codecs in which a row of the table says that HLS, `.mp4`, `.webm` and `.mkv` give it out.
fn promised(row: &str, name: &str) -> Vec<String> {
    let line = include_str!("../../docs/formats.md").lines().find(|line| line.starts_with(&format!("| {row} |")));
    let cells = line.unwrap().split('|').skip(3).take(4);
    cells.map(|cell| cell.trim().strip_prefix("as ").map_or(name.into(), str::to_lowercase)).collect()
}

/// Plays a stream that is in the window, to its end.
fn play_out<const N: usize>(node: &Node, suffixes: [&str; N], end: impl FnOnce()) -> [Transport; N] {
    let mut viewers = suffixes.map(|suffix| node.watch(&format!("a.{suffix}"), "").play_all());
    viewers.iter_mut().for_each(|viewer| _ = viewer.until("on_time"));
    end();
    viewers.iter_mut().for_each(|viewer| assert_eq!(viewer.until_closed().0, 1000));
    viewers
}

#[test]
fn each_codec_is_carried_or_converted_as_the_manual_says_also_on_a_relay() {
    let redis = Redis::start();
    for (row, name, arguments) in CODECS {
        let [a, b] = Node::cluster(&redis, &[("WEIR_REDIS_PREFIX", name)]);
        let path = usual("mkv", 3, arguments);
        let mut publisher = a.publish("a.mkv");
        publisher.send(&fs::read(&path).unwrap());
        let segment = b.pull("a").take_bytes();
        let viewers = play_out(&b, ["mp4", "webm", "mkv"], || publisher.finish());
        let outputs = [segment].into_iter().chain(viewers.iter().map(|viewer| viewer.binaries.concat()));
        let decoded: Vec<_> = outputs.map(|bytes| Decoded::of(&bytes)).collect();
        let codecs: Vec<_> = decoded.iter().map(|decoded| decoded.codecs.last().unwrap().clone()).collect();
        assert_eq!(codecs, promised(row, name));
        decoded.iter().for_each(|decoded| decoded.expect_tone(1.9));
    }
}

#[test]
fn mp3_and_g711_come_in_over_rtmp_and_play_over_rtmp() {
    let node = Node::start(&[]);
    for (stream, arguments, codec) in
        [("a", "-c:a libmp3lame -ar 22050", "mp3"), ("b", "-c:a pcm_mulaw -ar 8000", "aac")]
    {
        let mut publisher = command();
        publisher.args(["-readrate", "4", "-i"]).arg(usual("flv", 30, arguments));
        let _publisher = Process::spawn(publisher.args(["-c", "copy", "-f", "flv", &node.rtmp_url(stream)]));
        eventually("media", || {
            node.items("streams").iter().any(|item| item["id"] == stream && item["shape"].is_string())
        });
        let file = node.data.path().join("played.mkv");
        run(command()
            .args(["-analyzeduration", "500000", "-i", &node.rtmp_play_url(stream), "-t", "2", "-c", "copy"])
            .arg(&file));
        let decoded = Decoded::of_file(&file);
        assert_eq!(decoded.codecs, ["h264", codec]);
        decoded.expect_tone(1.5);
    }
}

#[test]
fn broadcast_audio_is_found_however_mpeg_ts_signals_it() {
    for (arguments, codec) in [
        ("-c:a ac3 -mpegts_flags system_b", "ac-3"),
        ("-c:a eac3 -mpegts_flags system_b", "ec-3"),
        ("-c:a mp2 -ar 24000", "mp2"),
        ("-mpegts_flags latm", "mp4a.40.2"),
        ("-af aformat=channel_layouts=5.1(side) -aac_pce 1", "mp4a.40.2"),
    ] {
        let node = Node::start(&[]);
        let path = usual("ts", 2, arguments);
        let mut publisher = node.push("a");
        publisher.put_bytes(&fs::read(&path).unwrap());
        let [mkv] = play_out(&node, ["mkv"], || publisher.say("CLOSE"));
        assert!(mkv.texts.iter().any(|text| text["data"]["codecs"][1] == codec), "{arguments}");
        assert!(Decoded::of(&mkv.binaries.concat()).sound == Decoded::of_file(&path).sound, "{arguments}");
    }
}

#[test]
fn surround_aac_with_a_program_config_decodes_from_any_segment() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.mkv");
    publisher.send(&fs::read(usual("mkv", 5, "-af aformat=channel_layouts=5.1(side) -aac_pce 1")).unwrap());
    let mut viewer = node.pull("a");
    viewer.take_bytes();
    Decoded::of(&viewer.take_bytes()).expect_tone(1.9);
}

#[test]
fn a_player_that_lists_ac3_gets_it_and_a_files_audio_is_converted_for_one_that_does_not() {
    let node = Node::start(&[]);
    fs::copy(usual("mkv", 4, "-c:a ac3"), node.data.path().join("film.mkv")).unwrap();
    for (listed, codec) in [("AC3", "ac3"), ("AAC", "aac"), ("opus", "opus")] {
        let mut viewer = node.watch("film.mp4", "");
        viewer.say(json!({"type": "request_codec_data", "supported_codecs": ["H264", listed]}));
        let mut viewer = viewer.play_all();
        viewer.until("on_stop");
        let decoded = Decoded::of(&viewer.binaries.concat());
        assert_eq!((decoded.pictures.len(), decoded.codecs[1].as_str()), (100, codec));
        decoded.expect_tone(3.9);
    }
}

#[test]
fn converted_audio_is_the_same_bytes_on_a_node_that_joins_late_and_has_no_seams() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_LIVE_WINDOW", "9s"), ("WEIR_FRAGMENTS_BUFFER", "3")]);
    let frames = Frames::read(&usual("mp4", 16, "-c:a libopus"), false);
    let mut publisher = a.publish("a.raw");
    publisher.say(frames.codec_data());
    let mut send = |millis: std::ops::Range<i64>| {
        frames
            .frames
            .iter()
            .filter(|frame| millis.contains(&frame.millis))
            .for_each(|frame| publisher.send(&frame.message()));
    };
    let mut early = a.pull("a");
    let mut segments = Vec::new();
    for (millis, count) in [(0..6000, 2), (6000..12_000, 3)] {
        send(millis);
        segments.extend((0..count).map(|_| early.take_bytes()));
    }
    let mut late = b.pull("a");
    let first = late.take_bytes();
    send(12_000..20_000);
    publisher.finish();
    let [rest, late_rest] = [early, late].map(|mut viewer| {
        std::iter::from_fn(|| if let Heard::Fragment(data) = viewer.hear() { Some(data) } else { None })
            .collect::<Vec<_>>()
    });
    segments.extend(rest);
    let late = [vec![first], late_rest].concat();
    assert!(
        (4..segments.len()).contains(&late.len()) && segments.ends_with(&late),
        "{} of {}",
        late.len(),
        segments.len()
    );

    let sound = Decoded::of(&segments.concat()).sound;
    assert!(sound.len() > 15 * 8000);
    expect_no_click(&sound);
}

/// Each sample of a steady tone follows from the two before it, so a click stands out.
#[track_caller]
fn expect_no_click(sound: &[i16]) {
    let factor = 2.0 * (std::f64::consts::TAU * 440.0 / 8000.0).cos();
    let error = |three: &[i16]| (f64::from(three[2]) + f64::from(three[0]) - factor * f64::from(three[1])).abs();
    let worst = sound[2000..sound.len() - 2000].windows(3).map(error).fold(0.0, f64::max);
    assert!(worst < 60.0, "an error of {worst} in a tone of 4096");
}

#[test]
fn the_usual_aac_becomes_opus_without_ffmpeg_at_its_time_and_level() {
    let node = Node::start(&[("WEIR_FFMPEG", "off")]);
    for (stream, layout) in [("a", "-ar 48000 -ac 2"), ("b", "-ar 44100 -ac 1")] {
        let path = usual("mkv", 6, &format!("-c:v libvpx -deadline realtime -af volume=0:enable='lt(t,1)' {layout}"));
        let mut publisher = node.publish(&format!("{stream}.mkv"));
        publisher.send(&fs::read(&path).unwrap());
        let mut viewer = node.watch(&format!("{stream}.webm"), "").play_all();
        viewer.until("on_time");
        publisher.finish();
        assert_eq!(viewer.until_closed().0, 1000);
        let received = node.data.path().join("received");
        fs::write(&received, viewer.binaries.concat()).unwrap();
        assert_eq!(Decoded::of_file(&received).codecs, ["vp8", "opus"]);
        // Each sample is put where the container's times say.
        let [source, made] = [path, received].map(|file| {
            let placed = node.data.path().join("placed.wav");
            let filter = "aresample=async=1:min_comp=0.002:min_hard_comp=0.002:first_pts=0";
            run(command().args(["-copyts", "-i"]).arg(file).args(["-af", filter, "-ac", "2"]).arg(&placed));
            Decoded::of_file(&placed).sound
        });
        let onset = |sound: &[i16]| sound.iter().position(|sample| sample.abs() > 1000).unwrap();
        let level =
            |sound: &[i16]| sound[onset(sound) + 2000..][..8000].iter().map(|&own| f64::from(own).abs()).sum::<f64>();
        assert!(onset(&made).abs_diff(onset(&source)) <= 24, "{layout}: at {}, not {}", onset(&made), onset(&source));
        assert!((0.95..1.05).contains(&(level(&made) / level(&source))), "{layout}");
        assert!(made.len().abs_diff(source.len()) <= 400, "{layout}: {} samples of {}", made.len(), source.len());
        expect_no_click(&made[onset(&made)..]);
    }
}

#[test]
fn a_track_that_is_left_out_is_named_to_the_viewer_and_in_the_admin_api() {
    let node = Node::start(&[("WEIR_FFMPEG", "off")]);
    let left_out = |stream: &str| {
        node.items("streams").iter().find(|item| item["id"] == stream).map(|item| item["left_out"].to_string())
    };
    let mut pusher = node.push("b");
    pusher.put_bytes(&fragments(&usual("ts", 2, "-c:v mpeg2video"))[0]);
    eventually("the note", || left_out("b").is_some_and(|notes| notes.contains("(MPEG video) is left out")));

    let mut multiplexer = node.push("c");
    let programs = "-map 0 -map 1 -map 1 -program program_num=1:st=0:st=1 -program program_num=7:st=2";
    multiplexer.put_bytes(&fs::read(usual("ts", 2, programs)).unwrap());
    eventually("the note", || left_out("c").is_some_and(|notes| notes.contains("program 7 is left out")));

    let mut bilingual = node.publish("d.mkv");
    bilingual.send(&fs::read(usual("mkv", 3, "-map 0 -map 1 -map 1")).unwrap());
    eventually("the stream", || left_out("d").is_some());
    let _player = Process::spawn(command().args(["-i", &node.rtmp_play_url("d"), "-f", "null", "-"]));
    eventually("the note", || left_out("d").is_some_and(|notes| notes.contains("only one track of a kind fits")));

    let mut publisher = node.publish("a.mkv");
    publisher.send(&fs::read(usual("mkv", 3, "-map 0 -map 1 -map 1 -c:a:0 pcm_alaw -c:a:1 flac")).unwrap());
    let mut viewer = node.pull("a");
    let told = [viewer.expect("NOTE"), viewer.expect("NOTE")].map(|note| note["message"].clone()).concat();
    for notes in [told, left_out("a").unwrap()] {
        assert!(
            notes.contains("(A_FLAC) is left out") && notes.contains("audio track 1 (ALAW) is left out"),
            "{notes}"
        );
    }
}

#[test]
fn each_language_is_converted_for_a_player_that_asks_for_aac() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.mkv");
    publisher.send(
        &fs::read(usual("mkv", 2, "-map 0 -map 1 -map 1 -map 1 -c:a:0 ac3 -c:a:1 mp2 -c:a:2 libmp3lame")).unwrap(),
    );
    let mut viewer = node.watch("a.raw", "&audio=aac").play_all();
    viewer.until("on_time");
    publisher.finish();
    viewer.until_closed();
    let frames = viewer.frames();
    assert_eq!(frames.tracks[1..], [1, 2, 3].map(|track| (track, "aac".into())));
    assert!((1..4).all(|track| frames.of(track).count() > 80));
}
