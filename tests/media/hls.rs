//! Live HLS, where each request may go to another node.

use std::{
    collections::BTreeSet,
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use weir_testkit::{ffmpeg::*, *};

use super::{fragments, usual};

const SEQUENCE: &str = "#EXT-X-MEDIA-SEQUENCE";

#[track_caller]
fn listing(node: &Node, count: usize) -> Playlist {
    eventually("the segments", || node.playlist("a").paths.len() >= count);
    let playlist = node.playlist("a");
    assert_eq!(
        (playlist.paths.len(), playlist.numbers("#EXT-X-TARGETDURATION")),
        (count, vec![4.0]),
        "{}",
        playlist.text
    );
    assert!(playlist.numbers("#EXTINF").iter().all(|seconds| seconds.round() <= 4.0), "{}", playlist.text);
    playlist
}

fn names(playlist: &Playlist) -> Vec<&str> {
    playlist.paths.iter().map(|path| path.split('?').next().unwrap()).collect()
}

#[test]
fn nodes_that_join_at_different_times_make_the_same_segments_of_frames() {
    let redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let path = usual("mp4", 21, "");
    let mut publisher = a.publish("a.raw");
    let frames = Frames::read(&path, false);
    let (early, late) = frames.frames.split_at(500);
    publisher.send_frames(&Frames { frames: early.into(), ..frames.clone() });
    b.playlist("a");
    late.iter().for_each(|frame| publisher.send(&frame.message()));
    let playlists = [&a, &b, &c].map(|node| listing(node, 10));
    assert!(playlists.iter().all(|playlist| names(playlist) == names(&playlists[0])
        && playlist.numbers("#EXTINF") == playlists[0].numbers("#EXTINF")));
    let mixed = playlists[0].download(&[&a, &b, &c]);
    assert!(mixed == playlists[0].download(&[&c]));
    assert_eq!(Decoded::of(&mixed).pictures, Decoded::of_file(&path).pictures[..500]);

    publisher.finish();
    eventually("the end", || b.playlist("a").text.ends_with("#EXT-X-ENDLIST\n"));
    let url = format!("http://127.0.0.1:{}/hls/a/index.m3u8?tkn={}", b.port, token(SECRET, "PULL", "a"));
    let played = b.data.path().join("played.ts");
    run(command().args(["-xerror", "-i", &url, "-c", "copy"]).arg(&played));
    assert_eq!(Decoded::of_file(&played).pictures, Decoded::of_file(&path).pictures);
}

#[test]
fn caches_and_browsers_get_their_headers_on_a_connection_of_either_kind() {
    let node = Node::start(&[]);
    let pieces = fragments(&usual("ts", 3, ""));
    let mut publisher = node.push("a");
    pieces.iter().for_each(|piece| publisher.put_bytes(piece));
    let playlist = listing(&node, 3);
    let bearer = format!("Bearer {}", token(SECRET, "PULL", "a"));
    // A request with a length goes to the HTTP service, and the later ones of a segment are sent by sendfile.
    for headers in [&[][..], &[("content-length", "0")]].repeat(6) {
        let response = request("GET", node.port, &playlist.paths[1], headers);
        assert!(response.bytes == pieces[1] && response.headers["content-type"] == "video/mp2t");
        assert!(
            response.headers["cache-control"].starts_with("public")
                && response.headers["cache-control"].ends_with("immutable")
        );
        assert_eq!(response.headers["access-control-allow-origin"], "*");
        let response =
            request("GET", node.port, "/hls/a/index.m3u8", &[headers, &[("authorization", &bearer)]].concat());
        assert!(response.headers["cache-control"] == "private, max-age=1" && !response.body.contains("tkn"));
        let refused = request("GET", node.port, names(&playlist)[1], headers);
        assert!(refused.status == 401 && refused.headers["cache-control"] == "no-store");
    }
    assert_eq!(
        request("OPTIONS", node.port, "/hls/a/index.m3u8", &[]).headers["access-control-allow-headers"],
        "authorization, content-type, range, cmcd-request, cmcd-object, cmcd-status, cmcd-session"
    );
    assert_eq!(node.get(&format!("/hls/a/1-1-1.ts?tkn={}", token(SECRET, "PULL", "a"))).status, 404);

    let mut socket = TcpStream::connect(("127.0.0.1", node.port)).unwrap();
    let mut answers = Vec::new();
    let requests = format!(
        "GET {} HTTP/1.1\r\nhost: a\r\n\r\nGET /healthz HTTP/1.1\r\nhost: a\r\nconnection: close\r\n\r\n",
        playlist.paths[0]
    );
    socket.write_all(requests.as_bytes()).and(socket.read_to_end(&mut answers)).unwrap();
    assert_eq!(answers.windows(15).filter(|window| window == b"HTTP/1.1 200 OK").count(), 2);
}

#[test]
fn numbers_rise_by_one_and_no_url_is_used_twice_through_takeovers_and_restarts() {
    let redis = Redis::start();
    let [mut a, b] = Node::cluster(&redis, &[]);
    let pieces = fragments(&usual("ts", 3, ""));
    let mut seen = BTreeSet::new();
    let mut next = 0.0;
    let mut turn = |source: &Node, viewer: &Node, count: usize| {
        let mut publisher = source.push("a");
        pieces.iter().for_each(|piece| publisher.put_bytes(piece));
        eventually("the new source", || {
            names(&viewer.playlist("a")).iter().rev().take_while(|name| !seen.contains(**name)).count() == 3
        });
        let playlist = listing(viewer, count);
        let end = playlist.numbers(SEQUENCE)[0] + count as f64;
        assert!(end == next + 3.0 || next == 0.0, "{}", playlist.text);
        next = end;
        seen.extend(names(&playlist).into_iter().map(String::from));
        (publisher, playlist.text.matches("#EXT-X-DISCONTINUITY\n").count())
    };
    let (_first, breaks) = turn(&a, &b, 3);
    assert_eq!(breaks, 0);
    let (_second, breaks) = turn(&b, &a, 6);
    assert_eq!(breaks, 1);
    let (_third, breaks) = turn(&a, &b, 9);
    assert_eq!(breaks, 2);
    a.restart();
    let (mut fourth, breaks) = turn(&a, &b, 12);
    assert_eq!(breaks, 3);
    fourth.say("CLOSE");
    eventually("the end", || b.playlist("a").text.contains("ENDLIST"));
    let _fifth = turn(&a, &b, 3);
    assert!(!b.playlist("a").text.contains("ENDLIST"));
}

#[test]
fn a_jump_of_the_clock_is_marked_and_the_wrap_is_not() {
    let node = Node::start(&[]);
    let pieces = ["-output_ts_offset 95439", ""].map(|more| fragments(&usual("ts", 6, more))).concat();
    let mut publisher = node.push("a");
    pieces[..6].iter().chain(&pieces[10..]).chain(&pieces[6..8]).for_each(|piece| publisher.put_bytes(piece));
    let text = listing(&node, 10).text;
    assert_eq!(
        text.split("#EXT-X-DISCONTINUITY\n").map(|run| run.matches("#EXTINF").count()).collect::<Vec<_>>(),
        [6, 2, 2],
        "{text}"
    );
}

#[test]
fn a_long_gop_or_a_long_fragment_does_not_change_the_target_duration() {
    let node = Node::start(&[]);
    let path = usual("ts", 10, "-g 250");
    let mut publisher = node.push("a");
    publisher.say("F:duration=10");
    publisher.socket.send(fs::read(&path).unwrap().into()).unwrap();
    assert_eq!(Decoded::of(&listing(&node, 3).download(&[&node])).pictures, Decoded::of_file(&path).pictures);

    let node = Node::start(&[]);
    let path = usual("mp4", 21, "-g 250");
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&path, false));
    let playlist = listing(&node, 6);
    assert!(!playlist.text.contains("#EXT-X-DISCONTINUITY\n"));
    assert_eq!(Decoded::of(&playlist.download(&[&node])).pictures, Decoded::of_file(&path).pictures[..500]);
    // A viewer who joins in the middle of one begins at its keyframe.
    let mut viewer = node.watch("a.raw", "");
    viewer.ask(serde_json::json!({"type": "play", "seek_time": 19_000}), "on_time");
    assert_eq!(
        viewer.frames().of(0).next().map(|frame| (frame.kind, frame.millis + i64::from(frame.offset))),
        Some((1, 11_000))
    );
}

#[test]
fn a_segment_that_a_takeover_cut_short_does_not_pass_for_the_whole_one() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let frames = Frames::read(&usual("mp4", 9, ""), false);
    let mut publisher = a.publish("a.raw");
    let (early, late) = frames.frames.split_at(200);
    publisher.send_frames(&Frames { frames: early.into(), ..frames.clone() });
    let first = listing(&b, 1);
    let _ = listing(&a, 1);
    let number = first.numbers(SEQUENCE)[0] as u64;
    let second = |suffix: &str| first.paths[0].replace(&format!("-{number}.ts"), &format!("-{}{suffix}", number + 1));

    // When it thaws, the source may read on and finish the segment before it hears of the takeover.
    a.process.signal(Signal::STOP);
    late[..120].iter().for_each(|frame| publisher.send(&frame.message()));
    let mut successor = b.publish("a.raw");
    successor.send_frames(&frames);
    eventually("the new source", || b.playlist("a").text.contains("#EXT-X-DISCONTINUITY\n"));
    a.process.signal(Signal::CONT);
    publisher.until_closed();
    assert_eq!([".ts", "-last.ts"].map(|suffix| b.get(&second(suffix)).status), [404, 200]);
}
