//! Each oddity of real media, by name.

use std::fs;

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{fragments, usual};

/// Pushes these fragments, and returns a viewer of each suffix that has had all of them.
fn push_and_watch<const N: usize>(pieces: &[Vec<u8>], suffixes: [&str; N]) -> [Transport; N] {
    let node = Node::start(&[("WEIR_LIVE_WINDOW", "20m")]);
    let mut publisher = node.push("a");
    let mut untouched = node.pull("a");
    publisher.put_bytes(&pieces[0]);
    let mut viewers = suffixes.map(|suffix| node.watch(&format!("a.{suffix}"), "").play_all());
    viewers.iter_mut().for_each(|viewer| _ = viewer.until("on_time"));
    pieces[1..].iter().for_each(|piece| publisher.put_bytes(piece));
    publisher.say("CLOSE");
    pieces.iter().for_each(|piece| assert!(untouched.take_bytes() == *piece));
    viewers.iter_mut().for_each(|viewer| assert_eq!(viewer.until_closed().0, 1000));
    viewers
}

#[track_caller]
fn expect_steady(frames: &Frames, track: u8, most: i64) {
    let times: Vec<_> = frames.of(track).map(|frame| frame.millis).collect();
    let step = times.windows(2).find(|pair| !(1..=most).contains(&(pair[1] - pair[0])));
    assert!(step.is_none() && !times.is_empty(), "track {track} steps {step:?}");
}

#[test]
fn b_frames_and_several_aac_frames_in_one_pes_packet_come_out_as_they_went_in() {
    let path = usual("ts", 6, "");
    let source = Decoded::of_file(&path);
    let [mp4, mkv, raw] = push_and_watch(&fragments(&path), ["mp4", "mkv", "raw"]);
    assert!(raw.frames().of(0).any(|frame| frame.offset > 80));
    expect_steady(&raw.frames(), 1, 22);
    for media in [mp4.binaries.concat(), mkv.binaries.concat(), raw.frames().to_matroska()] {
        let decoded = Decoded::of(&media);
        assert!(decoded.pictures == source.pictures && decoded.sound == source.sound);
    }
}

#[test]
fn b_frames_in_matroska_get_decode_times_and_play_as_fragments() {
    let node = Node::start(&[]);
    let path = usual("mkv", 6, "");
    let mut publisher = node.publish("a.mkv");
    let mut viewer = node.pull("a");
    publisher.send(&fs::read(&path).unwrap());
    let first = viewer.take_bytes();
    publisher.finish();
    let rest = std::iter::from_fn(|| if let Heard::Fragment(data) = viewer.hear() { Some(data) } else { None });
    assert_eq!(Decoded::of(&[first, rest.flatten().collect()].concat()).pictures, Decoded::of_file(&path).pictures);
}

#[test]
fn the_33_bit_wrap_is_not_a_jump() {
    let path = usual("ts", 6, "-output_ts_offset 95439");
    let [raw] = push_and_watch(&fragments(&path), ["raw"]);
    assert!(raw.frames().of(0).last().unwrap().millis > (1 << 33) / 90);
    expect_steady(&raw.frames(), 0, 40);
    expect_steady(&raw.frames(), 1, 22);
    assert_eq!(raw.frames().of(0).count(), 150);
}

#[test]
fn a_clock_that_jumps_between_or_inside_fragments_is_made_steady() {
    let [early, late] = ["", "-output_ts_offset 5000"].map(|more| fragments(&usual("ts", 3, more)));
    let between = [&early[..], &late, &early].concat();
    let inside = vec![early[0].clone(), [&early[1..], &late, &early].concat().concat()];
    for pieces in [between, inside] {
        let [raw, mp4] = push_and_watch(&pieces, ["raw", "mp4"]);
        expect_steady(&raw.frames(), 0, 200);
        expect_steady(&raw.frames(), 1, 200);
        let ends = [0, 1].map(|track| raw.frames().of(track).last().unwrap().millis);
        assert!((ends[0] - ends[1]).abs() < 150, "{ends:?}");
        assert_eq!(Decoded::of(&mp4.binaries.concat()).pictures.len(), 225);
    }
}

#[test]
fn viewers_follow_takeovers_between_shapes_on_one_clock() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let pieces = fragments(&usual("ts", 3, ""));
    let frames = Frames::read(&usual("mp4", 5, ""), false);
    let mut first = a.push("a");
    pieces.iter().for_each(|piece| first.put_bytes(piece));
    let mut raw = b.watch("a.raw", "").play_all();
    let mut pulled = b.pull("a");
    pieces.iter().for_each(|piece| assert!(pulled.take_bytes() == *piece));
    let mut second = b.publish("a.raw");
    second.send_frames(&frames);
    assert_eq!(Decoded::of(&pulled.take_bytes()).pictures.len(), 50);
    while raw.frames().of(0).count() < 200 && raw.hear() {}
    let mut third = a.push("a");
    pieces.iter().for_each(|piece| third.put_bytes(piece));
    while pulled.take_bytes() != pieces[0] {}
    assert!(pulled.take_bytes() == pieces[1]);
    third.say("CLOSE");
    raw.until("on_stop");
    assert_eq!(raw.frames().of(0).count(), 275);
    expect_steady(&raw.frames(), 0, 200);
    assert!(second.until_closed().1.contains("took over"));
}

#[test]
fn a_new_resolution_brings_new_init_data() {
    let paths = [usual("ts", 2, ""), usual("ts", 2, "-s 320x180 -profile:v main -output_ts_offset 2")];
    let [mp4, raw] = push_and_watch(&paths.iter().flat_map(fragments).collect::<Vec<_>>(), ["mp4", "raw"]);
    let changes: Vec<_> = mp4.texts.iter().filter(|text| text["type"] == "tracks").collect();
    assert!(
        changes.len() == 1 && changes[0]["data"]["codecs"][0].as_str().unwrap().starts_with("avc1.4d"),
        "{changes:?}"
    );
    assert_eq!(raw.frames().frames.iter().filter(|frame| frame.kind == 2 && frame.track == 0).count(), 2);
    let second = mp4.binaries.iter().rposition(|message| &message[4..8] == b"ftyp").unwrap();
    for (messages, path) in [&mp4.binaries[..second], &mp4.binaries[second..]].into_iter().zip(&paths) {
        assert_eq!(Decoded::of(&messages.concat()).pictures, Decoded::of_file(path).pictures);
    }
}

#[test]
fn audio_alone_and_video_alone_play() {
    for (more, codec) in [("-vn", "aac"), ("-an", "h264")] {
        let path = usual("ts", 3, more);
        let [mp4] = push_and_watch(&[fs::read(&path).unwrap()], ["mp4"]);
        let decoded = Decoded::of(&mp4.binaries.concat());
        let source = Decoded::of_file(&path);
        assert!(decoded.codecs == [codec] && decoded.pictures == source.pictures && decoded.sound == source.sound);
    }
}

#[test]
fn a_track_that_starts_late_is_added() {
    let late = "-f lavfi -i testsrc2=size=160x96:rate=25 -itsoffset 4 -f lavfi -i sine=sample_rate=48000";
    let pieces = fragments(&clip("ts", &format!("{late} {USUAL} -t 7")));
    let [raw] = push_and_watch(&[&[pieces[..3].concat()], &pieces[3..]].concat(), ["raw"]);
    let lists: Vec<_> =
        raw.texts.iter().filter(|text| text["data"]["codecs"].is_array()).map(|text| &text["data"]["tracks"]).collect();
    assert_eq!(lists, [&json!([0]), &json!([0, 1])]);
    let starts =
        [0, 1].map(|track| raw.frames().of(track).next().map(|frame| frame.millis + i64::from(frame.offset)).unwrap());
    assert!((starts[1] - starts[0] - 4000).abs() < 50 && raw.frames().of(0).count() == 175, "{starts:?}");
}

#[test]
fn pes_packets_and_even_ts_packets_may_span_fragments() {
    let path = usual("ts", 4, "");
    let bytes = fs::read(&path).unwrap();
    let source = Decoded::of_file(&path);
    for size in [188 * 7, 1000] {
        let pieces: Vec<_> =
            [&bytes[..188 * 140]].into_iter().chain(bytes[188 * 140..].chunks(size)).map(Vec::from).collect();
        let [mp4] = push_and_watch(&pieces, ["mp4"]);
        let decoded = Decoded::of(&mp4.binaries.concat());
        assert!(decoded.pictures == source.pictures && decoded.sound == source.sound, "in pieces of {size}");
    }
}

#[test]
fn unknown_pids_are_passed_over_and_an_unknown_codec_is_named() {
    let path = usual("ts", 3, "-map 0 -map 1 -map 1 -c:a:1 dca -strict -2");
    let stray = [&[0x47, 0x47, 0x77, 0x10][..], &[0x5a; 184]].concat();
    let pieces: Vec<_> = fragments(&path).iter().map(|piece| [&piece[..], &stray].concat()).collect();
    let [mp4] = push_and_watch(&pieces, ["mp4"]);
    assert!(mp4.infos().contains("a track (MPEG-TS stream type 0x82) is left out"));
    assert_eq!(Decoded::of(&mp4.binaries.concat()).pictures, Decoded::of_file(&path).pictures);
}

#[test]
fn lost_packets_cost_the_video_up_to_the_next_keyframe() {
    let path = usual("ts", 4, "");
    let mut pieces = fragments(&path);
    let source = Decoded::of_file(&path);
    pieces[1].splice(188 * 4..188 * 6, [0x11; 300]);
    let [mp4] = push_and_watch(&pieces, ["mp4"]);
    assert_eq!(Decoded::of(&mp4.binaries.concat()).pictures, [&source.pictures[..25], &source.pictures[50..]].concat());
}

#[test]
fn media_that_cannot_be_read_ends_that_one_stream_with_a_reason() {
    let node = Node::start(&[]);
    let mut publisher = node.push("a");
    let mut untouched = node.pull("a");
    publisher.put(1);
    assert_eq!(node.watch("a.mp4", "").until_closed(), (1008, "the media is not MPEG-TS".into()));
    publisher.put(2);
    untouched.expect_fragments([1, 2]);
    let whole = fs::read(usual("mp4", 1, "")).unwrap();
    for (suffix, bytes, reason) in [
        ("webm", &b"this is not what it should be"[..], "not WebM or Matroska"),
        ("mp4", &whole, "frag_keyframe"),
        ("raw", b"short", "12-byte header"),
        ("raw", &[7; 40], "not 0, 1 or 2"),
        ("raw", &[&[3, 1][..], &[0; 20]].concat(), "track 3 has no known codec"),
    ] {
        let mut publisher = node.publish(&format!("b.{suffix}"));
        publisher.send(bytes);
        assert!(publisher.until_closed().0 == 1007 && publisher.infos().contains(reason), "{}", publisher.infos());
    }
}

#[test]
fn audio_and_video_stay_together_for_ten_minutes() {
    let sources =
        "-f lavfi -i color=size=32x32:rate=30000/1001 -f lavfi -i anullsrc=sample_rate=44100:channel_layout=mono";
    let path =
        clip("ts", &format!("{sources} -c:v libx264 -preset ultrafast -g 300 -c:a aac -t 600 -output_ts_offset 95200"));
    let [raw, webm] = push_and_watch(&fragments(&path), ["raw", "webm"]);
    let frames = raw.frames();
    // Each track's time must be what its count of frames says, so neither drifts from the other.
    for (track, millis_each) in [(0, 1001.0 / 30.0), (1, 1_024_000.0 / 44_100.0)] {
        let times: Vec<_> = frames.of(track).map(|frame| frame.millis).collect();
        let strays =
            times.iter().enumerate().map(|(index, time)| (time - times[0]) as f64 - index as f64 * millis_each);
        assert!(strays.map(f64::abs).all(|stray| stray < 2.0) && times[times.len() - 1] - times[0] > 599_900);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, webm.binaries.concat()).unwrap();
    let converted = Frames::read(file.path(), false);
    let first = converted.of(0).next().unwrap().millis - 1000;
    let count = converted.of(0).count() as i64;
    let video = [frames.of(0).next(), frames.of(0).last()].map(|frame| frame.unwrap().millis);
    assert!((first - video[0]).abs() < 50 && (first + count * 20 - video[1]).abs() < 100, "{first} {count} {video:?}");
    assert!((converted.of(0).last().unwrap().millis - 1000 - first - (count - 1) * 20).abs() < 50);
}
