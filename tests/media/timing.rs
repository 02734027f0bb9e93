//! The durations, edits and shape that a source gives its frames.

use std::{fs, path::Path, process::Command};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::usual;

const UNEVEN: &str = "-vf select='not(between(mod(n,30),20,24))' -fps_mode vfr -g 250";

fn play_file(node: &Node, path: &Path, suffix: &str) -> Transport {
    fs::copy(path, node.data.path().join("film.mp4")).unwrap();
    let mut viewer = node.watch(&format!("film.{suffix}"), "").play_all();
    viewer.until("on_stop");
    viewer
}

fn probe(bytes: &[u8], entries: &str) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    run(Command::new("ffprobe")
        .args("-v error -select_streams v -of csv=p=0 -show_entries".split(' '))
        .arg(entries)
        .arg(file.path()))
}

/// Each video fragment's decode time, duration and time of showing, in ticks.
fn video_times(viewer: &Transport) -> Vec<[i64; 3]> {
    let number = |message: &[u8], name: &[u8; 4], skip: usize| {
        let at = memchr::memmem::find(message, name).unwrap() + 4 + skip;
        i64::from(i32::from_be_bytes(message[at..at + 4].try_into().unwrap()))
    };
    let video = viewer.binaries[1..].iter().filter(|message| number(message, b"tfhd", 4) == 1);
    let times = |message: &Vec<u8>| {
        let dts = number(message, b"tfdt", 8);
        [dts, number(message, b"trun", 12), dts + number(message, b"trun", 24)]
    };
    video.map(times).collect()
}

#[test]
fn a_files_frames_last_until_the_next() {
    let node = Node::start(&[]);
    let still = "-an -vf select='not(between(n,10,400))' -fps_mode vfr -bf 0";
    for (suffix, seconds, more, longest) in [
        ("mp4", 4, "-r 10", 9000),
        ("mp4", 4, UNEVEN, 21_600),
        ("ts", 4, UNEVEN, 21_600),
        ("mkv", 4, UNEVEN, 21_600),
        ("mp4", 17, still, 392 * 3600),
    ] {
        let times = video_times(&play_file(&node, &usual(suffix, seconds, more), "mp4"));
        assert!(
            times.windows(2).all(|pair| (pair[1][0] - pair[0][0] - pair[0][1]).abs() <= 1),
            "{suffix} {more}: {times:?}"
        );
        assert_eq!(times.windows(2).map(|pair| pair[1][0] - pair[0][0]).max(), Some(longest), "{suffix} {more}");
    }
}

#[test]
fn a_live_frame_that_comes_late_leaves_no_gap_for_media_source_and_is_shown_at_its_own_time() {
    let node = Node::start(&[]);
    let frames = Frames::read(&usual("mp4", 4, &format!("-an {UNEVEN}")), false);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&frames);
    let mut viewer = node.watch("a.mp4", "").play_all();
    viewer.until("on_time");
    publisher.say(json!({"type": "stop"}));
    viewer.until_closed();
    let times = video_times(&viewer);
    assert!(times.windows(2).all(|pair| (1..=2 * pair[0][1]).contains(&(pair[1][0] - pair[0][0]))), "{times:?}");
    let shown = frames.of(0).map(|frame| 90 * (frame.millis + i64::from(frame.offset)));
    assert_eq!(times.iter().map(|[.., shown]| *shown).collect::<Vec<_>>(), shown.collect::<Vec<_>>());
}

#[test]
fn what_an_edit_list_cuts_out_is_not_played() {
    let node = Node::start(&[]);
    let whole = usual("mp4", 4, "");
    let pictures = Decoded::of_file(&whole).pictures;
    let trimmed = clip("mp4", &format!("-ss 0.6 -i {} -c copy", whole.display()));
    let decoded = Decoded::of(&play_file(&node, &trimmed, "mp4").binaries.concat());
    assert!(decoded.pictures == pictures[15..], "{} pictures", decoded.pictures.len());
    assert!((3.35..3.5).contains(&(decoded.sound.len() as f64 / 8000.0)), "{} samples", decoded.sound.len());

    // Two edits in place of the one: 0.6 s from 0.2 s on, and 1 s from 2.4 s on. B-frames delay the start by 1024 ticks.
    let mut bytes = fs::read(usual("mp4", 4, "-an")).unwrap();
    let at = memchr::memmem::rfind(&bytes, b"elst").unwrap() + 8;
    let edits = [2, 600, 1024 + 2560, 1 << 16, 1000, 1024 + 30_720, 1 << 16];
    bytes.splice(at..at + 16, edits.into_iter().flat_map(u32::to_be_bytes));
    for name in [b"moov", b"trak", b"edts", b"elst"] {
        let at = memchr::memmem::rfind(&bytes[..at], name).unwrap() - 4;
        let size = u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap()) + 12;
        bytes[at..at + 4].copy_from_slice(&size.to_be_bytes());
    }
    let edited = node.data.path().join("edited");
    fs::write(&edited, bytes).unwrap();
    let decoded = Decoded::of(&play_file(&node, &edited, "mp4").binaries.concat());
    assert!(decoded.pictures == [&pictures[5..20], &pictures[60..85]].concat(), "{} pictures", decoded.pictures.len());
}

#[test]
fn a_phones_rotation_is_kept() {
    let node = Node::start(&[]);
    let mut bytes = fs::read(usual("mp4", 1, "")).unwrap();
    let matrix = memchr::memmem::find(&bytes, b"tkhd").unwrap() + 44;
    let turned = node.data.path().join("turned");
    for (cosine, sine, degrees) in [(0, 1, 90), (-1, 0, 180), (0, -1, 270)] {
        let rows = [cosine, sine, 0, -sine, cosine].into_iter().flat_map(|number: i32| (number << 16).to_be_bytes());
        bytes.splice(matrix..matrix + 20, rows);
        fs::write(&turned, &bytes).unwrap();
        // Through Matroska and back.
        let mkv = play_file(&node, &turned, "mkv").binaries.concat();
        fs::write(&turned, mkv).unwrap();
        let mp4 = play_file(&node, &turned, "mp4").binaries.concat();
        let rotation = probe(&mp4, "stream_side_data=rotation");
        assert!(
            rotation.contains(|letter: char| letter.is_ascii_digit())
                && rotation == probe(&bytes, "stream_side_data=rotation")
        );
        let described = node.get(&format!("/json_film.js?tkn={}", token(SECRET, "PULL", "film"))).json();
        assert_eq!(described["meta"]["tracks"]["video_H264_0"]["rotation"], degrees);
    }
}

#[test]
fn files_of_camcorders_and_of_quicktime_play_and_an_unfinished_one_is_named() {
    let node = Node::start(&[]);
    let quicktime = node.data.path().join("old");
    let mut bytes = fs::read(usual("mov", 2, "-c:a pcm_mulaw -ar 8000")).unwrap();
    bytes[4..8].copy_from_slice(b"free");
    fs::write(&quicktime, &bytes).unwrap();
    let pictures = Decoded::of_file(&usual("mp4", 2, "")).pictures;
    for path in [usual("m2ts", 2, "-c:a ac3"), quicktime] {
        let decoded = Decoded::of(&play_file(&node, &path, "mkv").binaries.concat());
        assert!(decoded.pictures == pictures, "{path:?}");
        decoded.expect_tone(1.9);
    }
    fs::write(node.data.path().join("cut.mp4"), &bytes[..bytes.len() / 2]).unwrap();
    assert!(node.get(&format!("/json_cut.js?tkn={}", token(SECRET, "PULL", "cut"))).body.contains("has no moov box"));
}

#[test]
fn negative_offsets_are_moved_so_that_no_frame_is_shown_before_it_is_decoded() {
    let node = Node::start(&[]);
    for flags in ["negative_cts_offsets", "negative_cts_offsets+frag_keyframe+empty_moov"] {
        let times = video_times(&play_file(&node, &usual("mp4", 2, &format!("-movflags {flags}")), "mp4"));
        let mut shown: Vec<_> = times.iter().map(|[.., shown]| *shown).collect();
        shown.sort();
        assert!(times.iter().all(|[dts, _, shown]| shown >= dts), "{flags}: {times:?}");
        assert!(
            shown.len() == 50 && shown.windows(2).skip(1).all(|pair| pair[1] - pair[0] == 3600),
            "{flags}: {shown:?}"
        );
    }
}
