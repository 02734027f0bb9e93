//! Nothing of a stream's or a file's start is lost, and a turned picture stays turned.

use std::{fs, process::Command};

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::{
    bodies,
    llhls::{media, signed, with_segments},
    usual,
};

#[test]
fn a_viewer_that_waits_gets_the_first_pictures_when_announced_sound_never_comes() {
    let node = Node::start(&[]);
    let path = usual("mp4", 4, "");
    let mut frames = Frames::read(&path, false);
    frames.frames.retain(|frame| frame.track == 0 || frame.kind == 2);
    let mut publisher = node.publish("a.raw");
    let played = bodies(&node, ["a.flv", "a.ts"], || {
        publisher.send_frames(&frames);
        publisher.finish();
    });
    played.iter().for_each(|bytes| assert!(Decoded::of(bytes).pictures == Decoded::of_file(&path).pictures));
}

#[test]
fn a_files_sound_before_its_first_picture_is_played() {
    let node = Node::start(&[]);
    for (suffix, delay) in [("mp4", "0.6"), ("mkv", "2"), ("ts", "2")] {
        let path = usual(suffix, 4, &format!("-vf setpts=PTS+{delay}/TB -fps_mode passthrough"));
        fs::copy(&path, node.data.path().join(format!("{suffix}.{suffix}"))).unwrap();
        let mut viewer = node.watch(&format!("{suffix}.mp4"), "").play_all();
        viewer.until("on_stop");
        let played = Decoded::of(&viewer.binaries.concat());
        played.expect_tone(3.9);
        assert!(played.pictures == Decoded::of_file(&path).pictures, "{suffix}");
    }
}

/// How ffmpeg turns each picture, by the bitstream or else by the container.
fn turns(bytes: &[u8]) -> Vec<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    let entries = "-v error -select_streams v -show_entries frame_side_data=rotation:stream_side_data=rotation";
    let listed = run(Command::new("ffprobe").args(entries.split(' ')).arg(file.path()));
    listed.lines().filter_map(|line| line.strip_prefix("rotation=")).map(Into::into).collect()
}

#[test]
fn a_phones_rotation_is_in_the_bitstream_of_mpeg_ts_and_flv_and_in_its_renditions() {
    let node = Node::start(&[("WEIR_ENCODER_PRESET", "ultrafast")]);
    let x265 = "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25";
    for (stream, codec, (cosine, sine), turn) in
        [("a", "", (0, 1), "-90"), ("b", x265, (0, -1), "90"), ("ladder", "", (-1, 0), "-180")]
    {
        let mut bytes = fs::read(usual("mp4", 9, &format!("{codec} -movflags frag_keyframe+empty_moov"))).unwrap();
        let matrix = memchr::memmem::find(&bytes, b"tkhd").unwrap() + 44;
        let rows = [cosine, sine, 0, -sine, cosine].into_iter().flat_map(|number: i32| (number << 16).to_be_bytes());
        bytes.splice(matrix..matrix + 20, rows);
        let is_turned = |bytes: &[u8], least| {
            let turns = turns(bytes);
            assert!(
                turns.len() >= least
                    && turns.iter().all(|own| own == turn || turn.strip_prefix('-') == Some(own) && own == "180"),
                "{stream}: {turns:?}"
            );
        };
        if stream == "ladder" {
            fs::write(node.data.path().join("turned.mp4"), bytes).unwrap();
            node.put_rule("sizes", json!({"match": "ladder", "source": "turned", "renditions": "80x48"}));
            eventually("the rendition", || node.get(&signed(stream, "llhls.m3u8")).body.contains("80x48"));
            let list = with_segments(&node, &node.playlist_at(&signed(stream, "llhls.m3u8")).paths[0], 1);
            is_turned(&media(&list, &list.paths, &[&node]), 1);
            continue;
        }
        let mut publisher = node.publish(&format!("{stream}.mp4"));
        let [ts, flv] = bodies(&node, [&format!("{stream}.ts"), &format!("{stream}.flv")], || {
            publisher.send(&bytes);
            publisher.finish();
        });
        // Only a recent ffmpeg reads H.265 in FLV.
        [&ts, &flv].into_iter().take(if codec.is_empty() { 2 } else { 1 }).for_each(|bytes| is_turned(bytes, 225));
        node.push("again").put_bytes(&ts);
        let described = node.get(&format!("/json_again.js?tkn={}", token(SECRET, "PULL", "again"))).body;
        assert!(described.contains(&format!("\"rotation\":{}", if sine > 0 { 90 } else { 270 })), "{described}");
        node.admin("DELETE", "/api/v1/streams/again");
    }
}
