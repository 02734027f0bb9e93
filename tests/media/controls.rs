//! The messages of the transport face, on a live stream that a relay carries.

use serde_json::{Value, json};
use weir_testkit::*;

use super::usual;

/// Frames from 1 s to 21 s, with keyframes each second, and a metadata track.
fn live() -> (Redis, [Node; 2], Transport) {
    let redis = Redis::start();
    let nodes = Node::cluster(&redis, &[("WEIR_LIVE_WINDOW", "15s")]);
    let mut publisher = nodes[0].publish("a.raw");
    let frames = Frames::read(&usual("mp4", 20, "-bf 0"), false);
    publisher
        .say(json!({"type": "codec_data", "data": {"codecs": ["avc1.64000b", "AAC", "JSON"], "tracks": [0, 1, 2]}}));
    for frame in &frames.frames {
        publisher.send(&frame.message());
        if frame.track == 0 && frame.kind == 1 {
            publisher.send(
                &Frame { track: 2, data: json!({"at": frame.millis}).to_string().into(), ..frame.clone() }.message(),
            );
        }
    }
    eventually("all frames", || {
        nodes[0].get(&described("a")).json()["meta"]["tracks"]["video_H264_0"]["lastms"].as_u64() > Some(20_950)
    });
    (redis, nodes, publisher)
}

fn described(stream: &str) -> String {
    format!("/json_{stream}.js?tkn={}", token(SECRET, "PULL", stream))
}

/// The first picture after the answer to `request`.
fn lands_at(viewer: &mut Transport, request: Value) -> Frame {
    viewer.ask(request, "seek");
    viewer.binaries.clear();
    viewer.until("on_time");
    viewer.frames().of(0).next().unwrap().clone()
}

#[test]
fn nothing_but_the_mp4_init_segment_flows_before_play() {
    let (_redis, [_a, b], _publisher) = live();
    let mut viewer = b.watch("a.mp4", "");
    for ignored in ["not json", "[1]", r#"{"type": "unknown"}"#, r#"{"no": "type"}"#, r#"{"type": "seek"}"#] {
        viewer.client.say(ignored);
    }
    let answer = viewer.ask(json!({"type": "request_codec_data", "supported_codecs": ["H264", "AAC"]}), "codec_data");
    assert_eq!(
        (&answer["data"]["codecs"], &answer["data"]["tracks"]),
        (&json!(["avc1.64000b", "mp4a.40.2"]), &json!([0, 1]))
    );
    assert_eq!(viewer.ask(json!({"type": "hold"}), "pause")["paused"], true);
    assert!(viewer.binaries.len() == 1 && &viewer.binaries[0][4..8] == b"ftyp");
    let time = viewer.ask(json!({"type": "play"}), "on_time")["data"].clone();
    assert!((20_000..21_000).contains(&time["current"].as_u64().unwrap()) && time["live_point"] == true, "{time}");
    assert!(time["play_rate_curr"] == "auto" && time["tracks"] == json!([0, 1]) && time["begin"] == 6000, "{time}");
    viewer.ask(json!({"type": "seek", "seek_time": 9000}), "seek");
    viewer.ask(json!({"type": "stop"}), "on_stop");
    assert_eq!(viewer.until_closed().0, 1000);
    assert_eq!(viewer.binaries.iter().filter(|message| &message[4..8] == b"ftyp").count(), 1);
}

#[test]
fn seeking_works_within_the_window_on_the_source_and_on_a_relay() {
    let (_redis, nodes, _publisher) = live();
    for node in &nodes {
        let mut viewer = node.watch("a.raw", "");
        let first = lands_at(&mut viewer, json!({"type": "play", "seek_time": 12_500}));
        assert_eq!((first.millis, first.kind), (12_000, 1));
        assert!(viewer.frames().of(2).any(|frame| frame.data == br#"{"at":12000}"#));
        for (target, millis) in
            [(json!("8000"), 8000), (json!("live"), 20_000), (json!(7001.5), 7000), (json!(99_000), 20_000)]
        {
            assert_eq!(lands_at(&mut viewer, json!({"type": "seek", "seek_time": target})).millis, millis);
        }
        assert!(lands_at(&mut viewer, json!({"type": "seek", "seek_time": 0})).millis <= 6000);
        assert!(viewer.ask(json!({"type": "seek", "seek_time": "soon"}), "seek")["error"].is_string());
    }
}

#[test]
fn pausing_loses_no_frame_and_speed_returns_to_auto_at_the_live_point() {
    let (_redis, [_a, b], publisher) = live();
    let mut viewer = b.watch("a.raw", "&meta=none");
    viewer.ask(json!({"type": "play", "seek_time": 7000}), "on_time");
    assert_eq!(viewer.ask(json!({"type": "pause"}), "pause")["paused"], true);
    let count = viewer.binaries.len();
    let speed = viewer.ask(json!({"type": "set_speed", "play_rate": 0.5}), "set_speed");
    assert_eq!((&speed["data"]["play_rate_prev"], &speed["data"]["play_rate_curr"]), (&json!("auto"), &json!(0.5)));
    assert_eq!(viewer.ask(json!({"type": "hold"}), "pause")["paused"], true);
    assert_eq!(viewer.binaries.len(), count);
    assert_eq!(viewer.ask(json!({"type": "pause"}), "pause")["paused"], false);
    assert_eq!(
        viewer.ask(json!({"type": "fast_forward", "ff_to": 16_000}), "set_speed")["data"]["play_rate_curr"],
        "fast-forward"
    );
    assert_eq!(viewer.until("set_speed")["data"]["play_rate_curr"], 0.5);
    assert!((15_900..16_000).contains(&viewer.frames().of(0).last().unwrap().millis));
    viewer.ask(json!({"type": "set_speed", "play_rate": "fast-forward"}), "set_speed");
    let speed = viewer.until("set_speed");
    assert!(speed["data"]["play_rate_curr"] == "auto" && speed["data"]["live_point"] == true);
    publisher.finish();
    assert!(viewer.until("on_stop")["data"]["current"].as_u64() > Some(20_900));
    assert_eq!(
        viewer.frames().of(0).map(|frame| frame.millis).collect::<Vec<_>>(),
        (7000..21_000).step_by(40).collect::<Vec<_>>()
    );
}

#[test]
fn tracks_are_chosen_by_selectors_and_audio_is_converted_once() {
    let (_redis, [_a, b], _publisher) = live();
    let mut viewer = b.watch("a.mp4", "&video=none");
    assert_eq!(viewer.ask(json!({"type": "play"}), "codec_data")["data"]["tracks"], json!([1]));
    viewer.until("on_time");
    for (mut request, codecs) in [
        (json!({"video": "h264,|minbps", "audio": "none"}), json!(["avc1.64000b"])),
        (json!({"video": 0, "audio": "opus", "seek_time": "10000"}), json!(["avc1.64000b", "opus"])),
        (json!({"video": "all,!160x96"}), json!(["opus"])),
    ] {
        request["type"] = json!("tracks");
        assert_eq!(viewer.ask(request, "tracks")["data"]["codecs"], codecs);
        viewer.binaries.clear();
        viewer.until("on_time");
        assert_eq!(&viewer.binaries[0][4..8], b"ftyp");
    }
    let mut others = [b.watch("a.webm", ""), b.watch("a.raw", "&audio=opus")];
    others.iter_mut().for_each(|other| _ = other.ask(json!({"type": "play"}), "on_time"));
    assert!(others[0].infos().contains("video track 0 (H264) is left out: WebM holds only"));
    assert_eq!((b.metric("converters"), b.process.children().len()), (2, 0));
    drop((viewer, others));
    eventually("the converters to stop", || b.metric("converters") == 0);
}

#[test]
fn tracks_are_chosen_by_their_measured_bit_rates_live_and_in_a_file() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    // Both pictures have one size, so only their rates tell them apart.
    let path = usual("mp4", 8, "-map 0 -map 0 -map 1 -b:v:0 40k -b:v:1 200k");
    std::fs::copy(&path, b.data.path().join("film.mp4")).unwrap();
    let mut publisher = a.publish("live.raw");
    publisher.send_frames(&Frames::read(&path, false));
    let track = |stream, id| b.get(&described(stream)).json()["meta"]["tracks"][format!("video_H264_{id}")].clone();
    // It keeps the relay and the converter going.
    let _viewer = b.watch("live.raw", "");
    eventually("all frames", || track("live", 0)["lastms"].as_u64() > Some(8800));
    for stream in ["live", "film"] {
        let kilobits = [0, 1].map(|id| track(stream, id)["bps"].as_u64().unwrap() * 8 / 1000);
        assert!((25..60).contains(&kilobits[0]) && (140..260).contains(&kilobits[1]), "{stream}: {kilobits:?}");
        let mut viewer = b.watch(&format!("{stream}.mp4"), "&video=maxbps&audio=none");
        assert_eq!(viewer.ask(json!({"type": "play"}), "codec_data")["data"]["tracks"], json!([1]));
        for (video, tracks) in [("<100kbps", json!([0])), (">100000bps", json!([1])), ("<1kbps,minbps", json!([0]))] {
            assert_eq!(viewer.ask(json!({"type": "tracks", "video": video}), "tracks")["data"]["tracks"], tracks);
        }
    }
}

#[test]
fn without_ffmpeg_audio_that_cannot_travel_is_left_out() {
    let node = Node::start(&[("WEIR_FFMPEG", "off")]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 2, "-c:v libvpx-vp9 -deadline realtime -ar 24000"), false));
    let mut viewer = node.watch("a.webm", "");
    assert_eq!(viewer.ask(json!({"type": "play"}), "on_time")["data"]["tracks"], json!([0]));
    assert!(viewer.infos().contains("audio track 1 (AAC) is left out"));
}

#[test]
fn the_description_is_served_by_get_and_follows_the_stream_on_a_websocket() {
    let (_redis, [a, b], publisher) = live();
    let response = b.get(&described("a"));
    let description = response.json();
    let mut follower = Transport::open(&b, &described("a")).unwrap();
    assert!(
        description["type"] == "live"
            && description["width"] == 160
            && response.headers["access-control-allow-origin"] == "*"
    );
    assert_eq!(description["meta"]["tracks"]["audio_AAC_1"]["rate"], 48_000);
    let url = description["source"][0]["url"].as_str().unwrap();
    Transport::open(&b, url.strip_prefix(b.url().trim_end_matches('/')).unwrap())
        .unwrap()
        .ask(json!({"type": "play"}), "on_time");
    follower.until("live");
    publisher.finish();
    follower.until_that(|message| message["error"] == "Stream is offline");
    let mut again = a.publish("a.raw");
    again.send_frames(&Frames::read(&usual("mp4", 1, ""), false));
    follower.until("live");
}

#[test]
fn an_unknown_suffix_or_stream_and_a_wrong_token_get_an_http_status() {
    let node = Node::start(&[]);
    let _publisher = node.publish("a.raw");
    let status = |action, name, query| Transport::connect(&node, action, name, query).err();
    assert_eq!([status("PULL", "a.avi", ""), status("PULL", "b.mp4", "")], [Some(Some(404)); 2]);
    assert_eq!([status("PUSH", "a.mp4", ""), status("PULL", "a.mp4", "&push=1")], [Some(Some(401)); 2]);
    assert_eq!(
        [&described("b")[..], "/json_a.js", "/hls/a/index.m3u8"].map(|path| node.get(path).status),
        [404, 401, 401]
    );
}
