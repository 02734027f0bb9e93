//! Every route, for a stream that is encrypted or is only for some countries.

use std::net::Ipv4Addr;

use serde_json::json;

use super::*;

/// Routes with media that no encryption covers.
const CLEAR: &str = "/a.mp4 /a.ts /a.flv /hls/a/id/1x1-1/0.ts /hls/a/id/1x1-1/vod-0.m3u8 /hls/a/id/1x1-1/live.m3u8";
const PICTURES: &str = "/a.jpg /img-preview/a/id/1x1-1/0.jpg";
/// The names that files have while they are not encrypted.
const FILES: &str = "/hls/a/1-1-1.ts /hls/a/7.ts /hls/a/v0-ts0_1-1.ts /hls/a/a0-ll0x1_1-1.0.m4s /hls/a/v0-ll0x1_t1.m4s \
                     /hls/a/v0-ll0x1_init-1.mp4 /hls/hls/a/ladder/v0-ts0_1-1.ts /hls/hls%2Fa%2Fid%2F1x1-1%2Flive.m3u8/7.ts";
const LISTS: &str = "/hls/a/index.m3u8 /hls/a/master.m3u8 /hls/a/llhls.m3u8 /hls/a/v0-ll0x1.m3u8 /dash/a/manifest.mpd \
                     /hls/a/00000000000000000000000000000000.key /json_a.js";

fn get(node: &Node, path: &str) -> Response {
    node.get(&format!("{path}?tkn={}", token(SECRET, "PULL", "a")))
}

#[track_caller]
fn expect_refused(node: &Node, paths: &str, reason: &str) {
    for path in paths.split(' ') {
        let response = get(node, path);
        assert!(
            response.status == 403 && response.body.contains(reason),
            "{path}: {} {}",
            response.status,
            response.body
        );
    }
}

/// The faces that give a viewer a session.
fn expect_no_session(node: &Node, rtsp_port: u16, recording: &str, reason: &str) {
    let tkn = token(SECRET, "PULL", "a");
    for stream in ["a", "hls/a/ladder"] {
        assert!(ask(node, "PULL", stream, &tkn).err().unwrap().contains(reason));
    }
    for path in
        ["/a.mp4", "/a.webm", "/a.mkv", "/a.raw", "/a.h264", "/hls/a/id/1x1-1/0.ts.mp4", &format!("{recording}.mp4")]
    {
        assert!(matches!(Transport::open(node, &format!("{path}?tkn={tkn}")), Err(Some(403))), "{path}");
    }
    let mut signaling = Signaling::connect(node);
    signaling.say(&format!("PLAY\nRequest-ID: 1\nStream-ID: a\nAuth: {tkn}"));
    assert!(signaling.hear().contains(reason));
    let headers = [("content-type", "application/sdp"), ("authorization", &format!("Bearer {tkn}"))];
    let whep = send("POST", node.port, "/whep/a", &headers, OFFER);
    assert!(whep.status == 403 && whep.body.contains(reason));
    let play = |url: String| command().args(["-i", &url, "-t", "0.1", "-f", "null", "-"]).output().unwrap();
    assert!(String::from_utf8_lossy(&play(node.rtmp_play_url("a")).stderr).contains(reason));
    let refusals = node.metric("refusals_total{reason=\"auth\"}");
    assert!(
        !play(node.srt_url("read", "a")).status.success() && node.metric("refusals_total{reason=\"auth\"}") > refusals
    );
    let rtsp = play(format!("rtsp://127.0.0.1:{rtsp_port}/a?tkn={tkn}"));
    assert!(String::from_utf8_lossy(&rtsp.stderr).contains("403"));
    expect_refused(node, &format!("{CLEAR} {recording}.mp4"), reason);
}

/// Returns its publisher, and the path of its recording.
fn recorded(node: &Node) -> (Transport, String) {
    node.put_rule("all", json!({"match": "*", "record": true}));
    let publisher = live(node, "a");
    eventually("the recording", || {
        node.items("recordings").first().is_some_and(|own| own["duration"].as_f64() > Some(1.0))
    });
    (publisher, format!("/recordings/{}", node.items("recordings")[0]["id"].as_str().unwrap()))
}

#[test]
fn no_route_gives_an_encrypted_streams_media_in_the_clear() {
    let rtsp_port = free_port();
    let node = Node::start(&[("WEIR_RTSP_LISTEN", &format!("127.0.0.1:{rtsp_port}"))]);
    let (_publisher, recording) = recorded(&node);
    let clear_file =
        node.playlist_at(&format!("{recording}/index.m3u8?tkn={}", token(SECRET, "PULL", "a"))).paths.remove(0);
    let mut earlier = node.watch("a.mp4", "").play_all();
    for scheme in ["aes-128", "cbcs"] {
        node.put_rule("locked", json!({"match": "a", "encryption": scheme}));
        expect_no_session(&node, rtsp_port, &recording, "encrypted");
        let of_recording =
            format!("{} {recording}/v0_t0.m4s {recording}/v0_t0.mp4", clear_file.split('?').next().unwrap());
        expect_refused(&node, &format!("{PICTURES} {FILES} {of_recording}"), "encrypted");
        assert_eq!([get(&node, "/json_a.js").status, get(&node, "/hls/a/master.m3u8").status], [200; 2]);
    }
    assert!(earlier.until_closed().1.contains("encrypted"));
    assert!(ask(&node, "PULL", "a", &token_with(json!({"sub": "PULL:a", "weir_edge": true}))).is_ok());
    node.put_rule("poster", json!({"match": "*", "clear_pictures": true}));
    assert_eq!(get(&node, "/a.jpg").status, 200);
    node.put_rule("locked", json!({"match": "a", "encryption": "off"}));
    assert_eq!(node.get(&clear_file).status, 200);
}

#[test]
fn no_route_gives_anything_to_a_refused_country_and_no_cache_shares_what_an_allowed_one_gets() {
    let rule = json!({"match": "a", "countries": ["de", "AT"]});
    assert!(Node::start(&[]).try_put_rule("near", &rule).body.contains("set WEIR_GEOIP_FILE"));
    let file = tempfile::NamedTempFile::new().unwrap();
    write_countries(file.path(), Ipv4Addr::LOCALHOST, "DE");
    let redis = Redis::start();
    let rtsp_port = free_port();
    let rtsp = format!("127.0.0.1:{rtsp_port}");
    let settings = [
        ("WEIR_GEOIP_FILE", file.path().to_str().unwrap()),
        ("WEIR_RTSP_LISTEN", &rtsp),
        ("WEIR_HLS_SHARED_URLS", "true"),
    ];
    let ([node], [lacking]) = (Node::cluster(&redis, &settings), Node::cluster(&redis, &[]));
    let (_publisher, recording) = recorded(&node);
    let segment = node.playlist("a").paths.remove(0);
    assert!(node.get(&segment).headers["cache-control"].starts_with("public"));
    node.put_rule("near", rule);
    let mut viewer = node.watch("a.mp4", "").play_all();
    let answers = ["/hls/a/index.m3u8", "/a.jpg", &format!("{recording}/index.m3u8")].map(|path| get(&node, path));
    for response in answers.iter().chain([&node.get(&segment)]) {
        assert!(
            response.status == 200 && response.headers["cache-control"].starts_with("private"),
            "{:?}",
            response.headers
        );
    }
    eventually("the refusal", || get(&lacking, "/hls/a/index.m3u8").body.contains("no database of countries"));

    for (address, reason) in
        [(Ipv4Addr::LOCALHOST, "not available in this country"), (Ipv4Addr::new(192, 0, 2, 1), "is not known")]
    {
        write_countries(file.path(), address, "FR");
        eventually("the new database", || get(&node, "/json_a.js").body.contains(reason));
        expect_no_session(&node, rtsp_port, &recording, reason);
        expect_refused(
            &node,
            &format!("{PICTURES} {FILES} {LISTS} {recording}/index.m3u8 {recording}/manifest.mpd"),
            reason,
        );
        assert_eq!(node.get(&segment).status, 403);
    }
    assert!(viewer.until_closed().1.contains("countr"));
    fs::write(&file, "half a file").unwrap();
    eventually("the warning", || node.process.output().contains("the last database of countries stays"));
    expect_refused(&node, "/json_a.js", "is not known");
    node.push("a");
}

#[test]
fn no_cache_shares_an_answer_that_depended_on_an_address_or_on_the_application() {
    let application = WebServer::start(|_| (200, String::new()));
    let is_private = |node: &Node, claims| {
        let list = node.get(&format!("/hls/a/index.m3u8?tkn={}", token_with(claims)));
        list.headers["cache-control"].starts_with("private")
    };
    let [plain, asking] = [Node::start(&[]), Node::start(&[("WEIR_PLAY_VERIFICATION_URL", &application.url)])];
    let _publishers = [&plain, &asking].map(|node| live(node, "a"));
    assert!(!is_private(&plain, json!({"play": ["a"]})) && is_private(&asking, json!({"play": ["a"]})));
    assert!(is_private(&plain, json!({"play": ["a"], "bound_address": "127.0.0.1"})));
    assert!(is_private(&plain, json!({"play": ["a"], "max_viewers": 2})));
}
