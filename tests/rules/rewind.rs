//! Live playlists that reach back beyond the live window.

use serde_json::json;
use weir_testkit::*;

use super::*;

#[track_caller]
fn await_playlist(node: &Node, path: &str, seconds: f64) -> Playlist {
    let is_long =
        || node.get(path).status == 200 && node.playlist_at(path).numbers("#EXTINF").iter().sum::<f64>() >= seconds;
    within(3 * PATIENCE, "a long playlist", is_long);
    node.playlist_at(path)
}

/// Its first 56 s.
fn play(node: &Node, playlist: &Playlist) -> Decoded {
    let playlist = Playlist { paths: playlist.paths.iter().take(28).cloned().collect(), ..playlist.clone() };
    let init = playlist.uris("#EXT-X-MAP").first().map(|init| download(node, init)).unwrap_or_default();
    Decoded::of(&[init, playlist.download(&[node])].concat())
}

fn stream(node: &Node, source: &Path) -> Process {
    Process::spawn(command().args(["-readrate", "4", "-stream_loop", "9", "-i"]).arg(source).args([
        "-c",
        "copy",
        "-f",
        "flv",
        &node.rtmp_url("show"),
    ]))
}

#[test]
fn every_kind_of_playlist_reaches_back_to_the_start_on_a_node_that_joins_late() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[("WEIR_LIVE_WINDOW", "10s")]);
    a.put_rule("all", json!({"match": "*", "dvr": "2h"}));
    let source = clip("flv", &format!("{SOURCES} {USUAL} -t 200"));
    let expected = Decoded::of_file(&source).pictures;
    let _streamer = stream(&a, &source);
    let tkn = format!("?tkn={}", token(SECRET, "PULL", "show"));
    let early = await_playlist(&a, &format!("/hls/show/index.m3u8{tkn}"), 56.0);

    let classic = b.playlist_at(&format!("/hls/show/master.m3u8{tkn}"));
    let low_latency = b.playlist_at(&format!("/hls/show/llhls.m3u8{tkn}"));
    for path in [&early.path, &classic.paths[0], &low_latency.paths[0]] {
        let playlist = await_playlist(&b, path, 56.0);
        let played = play(&b, &playlist).pictures;
        assert!(played.len() >= 1400 && expected.starts_with(&played), "{path}");
    }
    [&classic, &low_latency].iter().for_each(|master| b.check_hls(&master.path, "2s"));
    assert!(b.playlist_at(&early.path).paths.starts_with(&early.paths));
    play(&b, &await_playlist(&b, &low_latency.uris("#EXT-X-MEDIA:")[0], 56.0)).expect_tone(55.0);
    let delta = b.playlist_at(&format!("{}&_HLS_skip=YES", low_latency.paths[0]));
    assert!(delta.text.contains("#EXT-X-SKIP:") && delta.paths.len() < 16);
    assert_eq!(request("GET", b.port, &early.path, &[("accept-encoding", "gzip")]).headers["content-encoding"], "gzip");
    assert!(a.items("recordings").is_empty());

    a.put_rule("all", json!({"match": "*", "dvr": "20s"}));
    eventually("a shorter playlist", || b.playlist_at(&early.path).paths.len() <= 11);
}

#[test]
fn renditions_are_rewound_too() {
    let node = Node::start(&[("WEIR_LIVE_WINDOW", "10s")]);
    node.put_rule("all", json!({"match": "*", "dvr": "2h", "record": true, "renditions": "ORIGINAL,80x48"}));
    let _streamer = stream(&node, &clip("flv", &format!("{SOURCES} {USUAL} -t 200")));
    await_duration(&node, "show", 50.0);
    for master in ["master", "llhls"] {
        let master = node.playlist_at(&format!("/hls/show/{master}.m3u8?tkn={}", token(SECRET, "PULL", "show")));
        assert_eq!(master.paths.len(), 2);
        for path in &master.paths {
            let playlist = await_playlist(&node, path, 40.0);
            let seconds: f64 = playlist.numbers("#EXTINF").iter().take(28).sum();
            assert!((play(&node, &playlist).pictures.len() as f64 - 25.0 * seconds).abs() <= 2.0, "{path}");
        }
    }
}

#[test]
fn the_past_stays_when_the_streamer_moves_to_another_node() {
    let redis = Redis::start();
    let settings = [("WEIR_LIVE_WINDOW", "12s"), LONG_BREAK];
    let [a, b] = Node::cluster(&redis, &settings);
    a.put_rule("all", json!({"match": "*", "dvr": "2h", "record": true}));
    let pieces = [0, 1, 2, 3].map(|number| piece(number, 9));
    let mut publishers = Vec::new();
    for (number, piece) in pieces.iter().enumerate() {
        publishers.push(feed([&a, &b][number % 2], "show", piece));
        await_duration(&a, "show", 9.0 * number as f64 + 7.9);
    }
    let [late] = Node::cluster(&redis, &settings);
    let playlist = await_playlist(&late, &format!("/hls/show/index.m3u8?tkn={}", token(SECRET, "PULL", "show")), 33.0);
    assert_eq!(playlist.text.matches("#EXT-X-DISCONTINUITY\n").count(), 3);
    let played = play(&late, &playlist).pictures;
    assert!(played.len() >= 825 && pictures(&pieces).starts_with(&played), "{} pictures", played.len());
}

#[test]
fn a_stream_is_rewound_in_another_site_and_in_its_own_while_that_is_cut_off() {
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &[("WEIR_LIVE_WINDOW", "10s")]);
    let (here, there) = (&eu.nodes[0], &us.nodes[0]);
    here.put_rule("all", json!({"match": "*", "dvr": "2h"}));
    eventually("the rule", || there.items("rules").len() == 1);
    let source = clip("flv", &format!("{SOURCES} {USUAL} -t 200"));
    let expected = Decoded::of_file(&source).pictures;
    let _streamer = stream(here, &source);
    let path = format!("/hls/show/index.m3u8?tkn={}", token(SECRET, "PULL", "show"));
    await_playlist(here, &path, 24.0);
    let expect_start = |node: &Node| {
        let playlist = await_playlist(node, &path, 24.0);
        let start = Playlist { paths: playlist.paths[..4].into(), ..playlist };
        assert!(play(node, &start).pictures == expected[..200]);
    };
    expect_start(there);
    eu.close();
    us.close();
    eventually("the other site to be missed", || here.api("nodes")["unreachable"].to_string().contains("site us"));
    expect_start(here);
}
