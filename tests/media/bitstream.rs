//! Streams whose wrapping says something else than their bitstream.

use std::fs;

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::usual;

/// Publishes the frames, and returns what `.mp4` and the segments give.
fn through_a_node(frames: &Frames) -> (Transport, Vec<Vec<u8>>) {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.raw");
    let mut pulled = node.pull("a");
    publisher.send_frames(frames);
    let mut mp4 = node.watch("a.mp4", "").play_all();
    mp4.until("on_time");
    let first = pulled.take_bytes();
    publisher.finish();
    mp4.until_closed();
    let rest = std::iter::from_fn(|| if let Heard::Fragment(data) = pulled.hear() { Some(data) } else { None });
    (mp4, [first].into_iter().chain(rest).collect())
}

#[test]
fn a_second_parameter_set_leaves_the_first_valid() {
    let [zero, one] =
        [0, 1].map(|id| usual("mp4", 6, &format!("-an -bf 0 -x264-params sps-id={id}:cabac={id}:repeat-headers={id}")));
    let mut frames = Frames::read(&zero, false);
    let middle = Frames::read(&one, false).frames.into_iter().filter(|frame| (3000..5000).contains(&frame.millis));
    frames.frames.splice(51..101, middle);
    let [zero, one] = [zero, one].map(|path| Decoded::of_file(&path).pictures);
    let (_, segments) = through_a_node(&frames);
    let alone: Vec<_> = segments.iter().flat_map(|segment| Decoded::of(segment).pictures).collect();
    assert!(alone == [&zero[..50], &one[50..100], &zero[100..]].concat());
}

#[test]
fn audio_that_is_announced_and_never_comes_is_not_declared() {
    let mut frames = Frames::read(&usual("mp4", 3, ""), false);
    frames.frames.retain(|frame| frame.track == 0 || frame.kind == 2);
    let (mp4, segments) = through_a_node(&frames);
    for media in [mp4.binaries.concat(), segments.concat()] {
        let decoded = Decoded::of(&media);
        assert_eq!((decoded.codecs, decoded.pictures.len()), (vec!["h264".to_owned()], 75));
    }
}

#[test]
fn audio_without_its_config_is_left_out_with_that_reason() {
    let mut frames = Frames::read(&usual("mp4", 3, ""), false);
    frames.frames.retain(|frame| frame.track == 0 || frame.kind != 2);
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&frames);
    let mut viewer = node.watch("a.mp4", "");
    viewer.ask(json!({"type": "play"}), "on_time");
    assert!(viewer.infos().contains("audio track 1 (AAC) is left out: its config has not come"), "{}", viewer.infos());
}

#[test]
fn video_that_is_no_nal_units_ends_its_publisher_with_that_reason() {
    let mut frames = Frames::read(&usual("mp4", 3, "-an"), false);
    frames.frames.iter_mut().filter(|frame| frame.kind != 2).for_each(|frame| frame.data[0] = 0x7f);
    frames.frames.truncate(52);
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&frames);
    assert!(publisher.until_closed().0 == 1007 && publisher.infos().contains("not NAL units"), "{}", publisher.infos());
}

#[test]
fn weir_push_cuts_at_true_keyframes_when_every_frame_is_flagged() {
    let node = Node::start(&[]);
    let mut bytes = fs::read(usual("ts", 5, "-g 63 -pcr_period 1")).unwrap();
    let starts =
        bytes.chunks_mut(188).filter(|packet| packet[1..3] == [0x41, 0] && packet[3] & 0x20 != 0 && packet[4] > 0);
    assert_eq!(starts.map(|packet| packet[5] |= 0x40).count(), 125);
    let path = node.data.path().join("flagged.ts");
    fs::write(&path, bytes).unwrap();
    let _pusher = Process::spawn(weir().args(["push", "--url", &node.url(), "a"]).arg(path));
    eventually("the stream", || node.metric("received_bytes_total{from=\"publisher\"}") > 0);
    assert_eq!(Decoded::of(&node.pull("a").take_bytes()).pictures.len(), 63);
}
