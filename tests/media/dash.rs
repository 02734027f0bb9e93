//! Live DASH. The browser tests play it in stock players.

use std::thread;

use weir_testkit::{ffmpeg::*, *};

use super::{
    llhls::{first, variants, with_segments},
    usual,
};

fn manifest_path(stream: &str) -> String {
    format!("/dash/{stream}/manifest.mpd?tkn={}", token(SECRET, "PULL", stream))
}

/// What first stands between these two.
fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    text.split_once(before).and_then(|(_, rest)| rest.split_once(after)).unwrap_or_else(|| panic!("{text}")).0
}

/// The path of the video's segment with this number in the manifest, whose segments last 2 s.
fn segment(manifest: &str, number: u64) -> String {
    let time = between(manifest, "<S t=\"", "\"").parse::<u64>().unwrap() + number * 2_000_000;
    between(manifest, "media=\"../..", "\"").replace("$Time$", &time.to_string())
}

#[test]
fn segments_have_the_urls_that_hls_gives_them_and_the_open_one_is_sent_while_it_is_made() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let path = usual("mp4", 11, "");
    let frames = Frames::read(&path, false);
    let mut publisher = a.publish("a.raw");
    publisher.send_frames(&first(&frames, 350));
    let hls = with_segments(&a, &variants(&a, "a")[0], 2);
    let reply = b.get(&manifest_path("a"));
    assert_eq!(reply.headers["content-type"], "application/dash+xml");
    let urls = [0, 1].map(|number| segment(&reply.body, number));
    assert!(
        urls.iter().zip(&hls.paths).all(|(dash, hls)| hls.split('?').next() == dash.split('?').next()),
        "{urls:?} {}",
        hls.text
    );

    let before = b.metric("hls_requests_total");
    let open = thread::scope(|scope| {
        let open = scope.spawn(|| b.get(&segment(&reply.body, 2)));
        eventually("the request", || b.metric("hls_requests_total") > before);
        frames.frames[350..].iter().for_each(|frame| publisher.send(&frame.message()));
        open.join().unwrap()
    });
    assert_eq!(open.headers["transfer-encoding"], "chunked");
    assert!(open.bytes == a.get(&with_segments(&a, &hls.path, 3).paths[2]).bytes);
    let init = b.get(between(&reply.body, "initialization=\"../..", "\"")).bytes;
    assert_eq!(Decoded::of(&[init, open.bytes].concat()).pictures, Decoded::of_file(&path).pictures[100..150]);

    publisher.finish();
    let pinned = between(&reply.body, "<Location>../..", "<");
    eventually("the end", || b.get(pinned).body.contains("mediaPresentationDuration"));
    assert_eq!(b.get(&segment(&reply.body, 5)).headers["cache-control"], "no-store");
}

#[test]
fn players_count_once_each_and_a_bad_request_is_told_why() {
    let node = Node::start(&[]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 11, ""), false));
    for players in 1..=2 {
        let pinned = between(&node.get(&manifest_path("a")).body, "<Location>../..", "<").replace("&amp;", "&");
        assert!((0..3).all(|_| node.get(&pinned).status == 200));
        let is_viewer = |session: &serde_json::Value| session["face"] == "hls";
        eventually("the count", || node.items("sessions").into_iter().filter(is_viewer).count() == players);
    }
    for (path, status, reason) in [
        ("/dash/a/manifest.mpd".into(), 401, "token"),
        (manifest_path("b"), 404, "not live"),
        (manifest_path("a").replace("/a/", "/%ff/"), 400, "UTF-8"),
    ] {
        let refused = node.get(&path);
        assert!(refused.status == status && refused.body.contains(reason), "{path}: {}", refused.body);
    }
}

#[test]
fn with_shared_urls_a_player_is_sent_on_to_the_signed_segment_but_not_to_one_that_is_still_to_come() {
    let node = Node::start(&[("WEIR_HLS_SHARED_URLS", "true")]);
    let mut publisher = node.publish("a.raw");
    publisher.send_frames(&Frames::read(&usual("mp4", 11, ""), false));
    let hls = with_segments(&node, &variants(&node, "a")[0], 2);
    let manifest = node.get(&manifest_path("a")).body;
    let sent_on = node.get(&segment(&manifest, 1));
    assert_eq!((sent_on.status, &sent_on.path), (200, &hls.paths[1]));
    assert_eq!(node.get(&segment(&manifest, 50)).status, 404);
}
