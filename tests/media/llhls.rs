//! Low-latency HLS, and the variants that the multivariant playlists list.

use std::{fs, process::Command, thread};

use weir_testkit::{ffmpeg::*, *};

use super::usual;

pub fn signed(stream: &str, file: &str) -> String {
    format!("/hls/{stream}/{file}?tkn={}", token(SECRET, "PULL", stream))
}

pub fn first(frames: &Frames, count: usize) -> Frames {
    Frames { frames: frames.frames[..count].into(), ..frames.clone() }
}

/// The video's playlist and the audio's.
pub fn variants(node: &Node, stream: &str) -> [String; 2] {
    let master = node.playlist_at(&signed(stream, "llhls.m3u8"));
    [master.paths[0].clone(), master.uris("#EXT-X-MEDIA:").remove(0)]
}

#[track_caller]
pub fn with_segments(node: &Node, path: &str, count: usize) -> Playlist {
    eventually("the segments", || node.playlist_at(path).paths.len() >= count);
    node.playlist_at(path)
}

/// Its init segment, and then these files from the nodes in turn.
pub fn media(playlist: &Playlist, paths: &[String], nodes: &[&Node]) -> Vec<u8> {
    Playlist { paths: [&playlist.uris("#EXT-X-MAP:")[..1], paths].concat(), ..playlist.clone() }.download(nodes)
}

#[test]
fn nodes_that_join_at_different_times_make_the_same_parts_and_a_segment_is_its_parts() {
    let redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let path = usual("mp4", 11, "");
    let frames = Frames::read(&path, false);
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&first(&frames, 300));
    let [video, audio] = variants(&b, "a");
    b.playlist_at(&video);
    frames.frames[300..].iter().for_each(|frame| publisher.send(&frame.message()));
    let source = Decoded::of_file(&path);
    for variant in [&video, &audio] {
        let lists = [&a, &b, &c].map(|node| with_segments(node, variant, 5));
        assert!(lists.iter().all(|list| list.paths == lists[0].paths));
        let list = &lists[0];
        assert!(list.numbers("#EXT-X-MEDIA-SEQUENCE")[0] < 2_f64.powi(31));
        assert_eq!(list.text.matches("#EXT-X-PROGRAM-DATE-TIME").count(), 6, "{}", list.text);
        let closed = Playlist { text: list.text.rsplit_once("#EXTINF").unwrap().0.into(), ..list.clone() };
        let whole = media(list, &list.paths, &[&c]);
        assert!(whole == media(list, &closed.uris("#EXT-X-PART:"), &[&a, &b, &c]));
        let lines: Vec<_> = closed.text.lines().collect();
        for pair in lines.windows(2).filter(|pair| pair.iter().all(|line| line.starts_with("#EXT-X-PART:"))) {
            let seconds: f64 = pair[0][21..28].parse().unwrap();
            assert!((0.85 * 0.171..=0.171).contains(&seconds), "{}", pair[0]);
        }
        if variant == &video {
            assert_eq!(Decoded::of(&whole).pictures, source.pictures[..250]);
        } else {
            Decoded::of(&whole).expect_tone(9.5);
        }
    }

    publisher.finish();
    eventually("the end", || b.playlist_at(&video).text.ends_with("#EXT-X-ENDLIST\n"));
    let played = b.data.path().join("played.mkv");
    let url = format!("http://127.0.0.1:{}{video}", b.port);
    run(command().args(["-xerror", "-i", &url, "-c", "copy"]).arg(&played));
    assert_eq!(Decoded::of_file(&played).pictures, source.pictures);
}

#[test]
fn a_request_waits_for_its_part_on_a_node_that_has_not_got_it_yet() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let frames = Frames::read(&usual("mp4", 11, ""), false);
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&first(&frames, 200));
    let [video, _] = variants(&a, "a");
    let next = with_segments(&a, &video, 1).numbers("#EXT-X-MEDIA-SEQUENCE")[0] + 2.0;
    let hint = a.playlist_at(&video).uris("#EXT-X-PRELOAD-HINT:").remove(0);
    let before = b.metric("hls_requests_total");
    let (reload, part) = thread::scope(|scope| {
        let reload = scope.spawn(|| b.get(&format!("{video}&_HLS_msn={next}&_HLS_part=1")));
        let part = scope.spawn(|| b.get(&hint));
        eventually("both requests", || b.metric("hls_requests_total") == before + 2);
        assert!(!reload.is_finished());
        frames.frames[200..].iter().for_each(|frame| publisher.send(&frame.message()));
        (reload.join().unwrap(), part.join().unwrap())
    });
    assert!(
        reload.body.contains(&format!("-{next}.1.m4s")) && reload.body.contains("#EXT-X-RENDITION-REPORT:URI=\"a0")
    );
    assert_eq!(reload.headers["cache-control"], "public, max-age=24");
    assert!(part.status == 200 && part.bytes == a.get(&hint).bytes);

    for (query, reason) in [
        ("_HLS_part=1".into(), "needs _HLS_msn"),
        ("_HLS_msn=x".into(), "whole number"),
        (format!("_HLS_msn={}", next + 99.0), "two segments ahead"),
    ] {
        let refused = a.get(&format!("{video}&{query}"));
        assert!(refused.status == 400 && refused.body.contains(reason), "{}", refused.body);
    }
    assert!(a.get(&video.replace("/v0-", "/v7-")).body.contains("no such track"));
    let packed = request("GET", a.port, &video, &[("accept-encoding", "br, gzip")]);
    assert!(packed.headers["content-encoding"] == "gzip" && packed.bytes.starts_with(&[0x1f, 0x8b]));
}

/// Limit: HLS requests that wait
#[test]
fn waiting_requests_are_bounded_and_others_are_still_answered() {
    let node = Node::start(&[("WEIR_HLS_MAX_WAITING", "1")]);
    let frames = Frames::read(&usual("mp4", 11, ""), false);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&first(&frames, 200));
    let [video, _] = variants(&node, "a");
    let later = format!("{video}&_HLS_msn={}", node.playlist_at(&video).numbers("#EXT-X-MEDIA-SEQUENCE")[0] + 2.0);
    let mut statuses = thread::scope(|scope| {
        let requests = [(); 2].map(|()| scope.spawn(|| node.get(&later).status));
        eventually("a refusal", || requests.iter().any(|request| request.is_finished()));
        assert_eq!(node.get(&video).status, 200);
        frames.frames[200..].iter().for_each(|frame| publisher.send(&frame.message()));
        requests.map(|request| request.join().unwrap())
    });
    statuses.sort();
    assert_eq!(statuses, [200, 503]);
}

#[test]
fn any_keyframe_interval_gives_segments_that_each_decode_alone() {
    let node = Node::start(&[]);
    let mut publishers = Vec::new();
    for (interval, seconds, target) in [(50, 11, 4.0), (250, 21, 10.0), (500, 41, 22.0)] {
        let stream = format!("g{interval}");
        let path = usual("mp4", seconds, &format!("-g {interval}"));
        let mut publisher = node.publish(&format!("{stream}.raw"));
        publisher.send_frames(&Frames::read(&path, false));
        publishers.push(publisher);
        let pictures = Decoded::of_file(&path).pictures;
        for master in ["master.m3u8", "llhls.m3u8"] {
            let master = node.playlist_at(&signed(&stream, master));
            assert!(master.text.contains(",mp4a.40.2\",RESOLUTION=160x96,FRAME-RATE=25.000"), "{}", master.text);
            let list = with_segments(&node, &master.paths[0], 2);
            assert_eq!(list.numbers("#EXT-X-TARGETDURATION"), [target]);
            let second = Playlist { paths: [list.uris("#EXT-X-MAP:"), list.paths[1..2].into()].concat(), ..list };
            assert_eq!(Decoded::of(&second.download(&[&node])).pictures, pictures[interval..2 * interval]);
        }
    }
    assert!(node.playlist("g250").text.contains("#EXT-X-START:TIME-OFFSET="));
}

#[test]
fn the_newer_codecs_go_out_as_they_came() {
    let node = Node::start(&[]);
    for (stream, options, codecs) in [
        ("hevc", "-c:v libx265 -preset ultrafast -x265-params log-level=none:keyint=25:open-gop=0 -c:a aac", "hvc1."),
        ("av1", "-c:v libaom-av1 -usage realtime -cpu-used 8 -g 25 -c:a libopus", "av01."),
    ] {
        let path = clip("mp4", &format!("{SOURCES} {options} -t 5 -movflags frag_keyframe+delay_moov"));
        let mut publisher = node.publish(&format!("{stream}.mp4"));
        publisher.send(&fs::read(&path).unwrap());
        let master = node.playlist_at(&signed(stream, "llhls.m3u8")).text;
        assert!(master.contains(codecs) && master.contains(",Opus\"") == (stream == "av1"), "{master}");
        let [video, audio] = variants(&node, stream).map(|variant| {
            let list = with_segments(&node, &variant, 2);
            Decoded::of(&media(&list, &list.paths, &[&node]))
        });
        video.expect_part_of(&Decoded::of_file(&path), 100);
        audio.expect_tone(3.5);
    }
}

#[test]
fn several_audio_tracks_are_a_choice_with_languages() {
    let node = Node::start(&[]);
    let languages = "-map 0 -map 1 -map 1 -metadata:s:a:0 language=eng -metadata:s:a:1 language=fra";
    let mut publisher = node.publish("a.webm");
    publisher.send(&fs::read(usual("mkv", 5, &format!("{languages} -live 1"))).unwrap());
    for (master, playlists) in [("master.m3u8", 1), ("llhls.m3u8", 2)] {
        let master = node.playlist_at(&signed("a", master));
        let choices: Vec<_> = master.text.lines().filter(|line| line.starts_with("#EXT-X-MEDIA:TYPE=AUDIO")).collect();
        assert!(choices[0].contains("DEFAULT=YES") && choices[0].contains("LANGUAGE=\"eng\""), "{}", master.text);
        assert!(choices[1].contains("DEFAULT=NO") && choices[1].contains("LANGUAGE=\"fra\""), "{}", master.text);
        assert_eq!(master.uris("#EXT-X-MEDIA:").len(), playlists);
        let list = with_segments(&node, master.uris("#EXT-X-MEDIA:").last().unwrap(), 2);
        let french = Playlist { paths: [list.uris("#EXT-X-MAP:"), list.paths.clone()].concat(), ..list };
        let decoded = Decoded::of(&french.download(&[&node]));
        assert_eq!(decoded.codecs, ["aac"]);
        decoded.expect_tone(3.5);
    }
}

#[test]
fn numbers_rise_by_one_when_the_sources_node_dies_and_the_new_one_never_had_the_stream() {
    let redis = Redis::start();
    let [mut a, b, c] = Node::cluster(&redis, &[]);
    let frames = Frames::read(&usual("mp4", 11, ""), false);
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&first(&frames, 400));
    let [video, _] = variants(&b, "a");
    let before = with_segments(&b, &video, 2);
    a.process.kill();
    let mut successor = c.publish("a.raw");
    successor.send_frames(&frames);
    let after = with_segments(&b, &video, 8);
    assert_eq!(after.numbers("#EXT-X-MEDIA-SEQUENCE"), before.numbers("#EXT-X-MEDIA-SEQUENCE"));
    assert_eq!(after.text.matches("#EXT-X-DISCONTINUITY\n").count(), 1, "{}", after.text);
    assert!(!after.text.contains("#EXT-X-GAP") && after.paths.starts_with(&before.paths), "{}", after.text);
    assert_eq!(with_segments(&c, &video, 8).paths, after.paths);
    assert!(after.download(&[&b]) == after.download(&[&c]));
}

#[test]
fn with_shared_urls_a_playlist_checks_the_viewer_and_a_signature_opens_one_file() {
    let node = Node::start(&[("WEIR_HLS_SHARED_URLS", "true")]);
    let frames = Frames::read(&usual("mp4", 11, ""), false);
    let mut publishers = ["a.raw", "b.raw"].map(|name| node.publish(name));
    publishers.iter_mut().for_each(|publisher| publisher.send_frames(&frames));
    let other_token = sign(SECRET, &serde_json::json!({"sub": "stream_play", "sid": "a"}));
    for path in [variants(&node, "a")[0].clone(), signed("a", "index.m3u8")] {
        let bare = path.split('?').next().unwrap();
        assert_eq!(node.get(bare).status, 401);
        let list = with_segments(&node, &path, 5);
        assert_eq!(list.paths, node.playlist_at(&format!("{bare}?tkn={other_token}")).paths);
        let (file, signature) = list.paths[0].split_once('?').unwrap();
        let served = node.get(&list.paths[0]);
        assert!(signature.starts_with("sig=") && served.headers["cache-control"] == "public, max-age=120, immutable");
        let neighbour = format!("{}?{signature}", list.paths[1].split_once('?').unwrap().0);
        for wrong in [neighbour, list.paths[0].replace("/a/", "/b/"), format!("{file}?sig=x")] {
            assert!(node.get(&wrong).body.contains("the signature is not that of this file"), "{wrong}");
        }
        assert_eq!(node.get(&format!("{bare}?{signature}")).status, 401);
    }
    let oldest = node.playlist_at(&variants(&node, "a")[0]).paths.remove(0);

    let padding = Frames::read(&usual("mp4", 21, ""), false);
    eventually("the signature to expire with its segment", || {
        publishers[0].send_frames(&padding);
        node.get(&oldest).status == 404
    });
}

#[test]
fn a_stream_with_a_slash_in_its_name_has_a_master_playlist_too() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("sport/one.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 11, ""), false));
    let url = format!("http://127.0.0.1:{}{}", node.port, signed("sport/one", "master.m3u8"));
    let found =
        run(Command::new("ffprobe").args("-v error -of csv=p=0 -show_entries stream=codec_name".split(' ')).arg(url));
    assert!(found.contains("h264") && found.contains("aac"), "{found}");
}

#[test]
fn captions_are_declared_only_where_the_pictures_carry_them() {
    const CAPTION: &[u8] = b"\0\0\0\x12\x06\x04\x0e\xb5\x00\x31GA94\x03\x41\xff\xfc\xc8\xe9\xff\x80";
    let node = Node::start(&[]);
    let plain = Frames::read(&usual("mp4", 11, ""), false);
    let mut captioned = plain.clone();
    let pictures = captioned.frames.iter_mut().filter(|frame| frame.track == 0 && frame.kind != 2);
    pictures.for_each(|frame| frame.data = [CAPTION, &frame.data].concat());
    for (stream, frames) in [("plain", plain), ("captioned", captioned)] {
        let mut publisher = node.publish(&format!("{stream}.raw"));
        publisher.send_frames(&frames);
        for master in ["master.m3u8", "llhls.m3u8"] {
            let text = node.playlist_at(&signed(stream, master)).text;
            let is_declared = text.contains("INSTREAM-ID=\"CC1\"") && text.contains("CLOSED-CAPTIONS=\"captions\"");
            assert_eq!(is_declared, stream == "captioned", "{text}");
        }
    }
}

#[test]
fn pushed_fragments_and_a_stream_without_video_have_low_latency_variants_too() {
    let node = Node::start(&[]);
    let path = usual("ts", 6, "");
    let mut publisher = node.push("a");
    super::fragments(&path).iter().for_each(|piece| publisher.put_bytes(piece));
    let list = with_segments(&node, &variants(&node, "a")[0], 5);
    assert!(list.text.contains("PART-HOLD-BACK=2.000"), "{}", list.text);
    Decoded::of(&media(&list, &list.paths, &[&node])).expect_part_of(&Decoded::of_file(&path), 125);

    let mut publisher = node.publish("radio.mp4");
    publisher.send(&fs::read(usual("mp4", 7, "-vn -frag_duration 500000 -movflags empty_moov")).unwrap());
    for master in ["master.m3u8", "llhls.m3u8"] {
        let list = with_segments(&node, &node.playlist_at(&signed("radio", master)).paths[0], 3);
        let files = Playlist { paths: [list.uris("#EXT-X-MAP:"), list.paths.clone()].concat(), ..list };
        Decoded::of(&files.download(&[&node])).expect_tone(5.5);
    }
}

#[test]
fn a_track_that_mp4_cannot_carry_has_no_playlist() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.webm");
    publisher.send(&fs::read(clip("webm", &format!("{SOURCES} -c:v libvpx -g 25 -c:a libopus -t 5 -live 1"))).unwrap());
    let audio = node.playlist_at(&signed("a", "llhls.m3u8")).paths.remove(0);
    with_segments(&node, &audio, 1);
    let video = audio.replace("/a0", "/v0");
    assert_ne!(video, audio);
    assert_eq!(node.get(&video).status, 404);
}

#[test]
fn a_head_request_counts_no_bytes_as_sent() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 11, ""), false));
    let segment = with_segments(&node, &variants(&node, "a")[0], 1).paths.remove(0);
    let sent = || node.metric(r#"sent_bytes_total{to="viewer"}"#);
    assert_eq!((request("HEAD", node.port, &segment, &[]).status, sent()), (200, 0));
    assert_eq!(node.get(&segment).bytes.len() as u64, sent());
}

#[test]
fn a_node_that_lags_catches_up_with_a_player_that_comes_from_another() {
    let node = Node::start(&[]);
    let frames = Frames::read(&usual("mp4", 20, ""), false);
    let start = first(&frames, 400);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&start);
    let [video, _] = variants(&node, "a");
    let playlist = with_segments(&node, &video, 2);
    let ahead = format!("{video}&_HLS_msn={}", playlist.numbers("#EXT-X-MEDIA-SEQUENCE")[0] + 8.0);
    let asked = node.metric("hls_requests_total");
    std::thread::scope(|scope| {
        let player = scope.spawn(|| request("GET", node.port, &ahead, &[]));
        eventually("the request", || node.metric("hls_requests_total") > asked);
        frames.frames[start.frames.len()..].iter().for_each(|frame| publisher.send(&frame.message()));
        assert_eq!(player.join().unwrap().status, 200);
    });
}
