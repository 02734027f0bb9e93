//! A stream's way into another site.

use weir_testkit::{ffmpeg::*, *};

use super::*;

#[test]
fn a_stream_enters_each_site_once_and_only_while_it_is_watched() {
    const SIZE: usize = 500_000;
    let [eu, us, asia] = Site::network([("eu", 2), ("us", 3), ("asia", 1)], &[("WEIR_RELAY_IDLE", "1s")]);
    let mut publisher = eu.nodes[0].push("a");
    let mut back = us.nodes[0].push("b");
    us.nodes.iter().for_each(|node| await_stream(node, "a"));
    await_stream(&eu.nodes[1], "b");
    let mut viewers: Vec<_> = us.nodes.iter().map(|node| node.pull("a")).collect();
    let mut at_home = eu.nodes[1].pull("b");
    back.put(0);
    at_home.expect_fragments([0]);
    publisher.put(0);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));
    eventually("one root", || us.link(&eu)["streams_in"] == 1);

    let before = eu.door.sent();
    for number in 1..=10 {
        publisher.put_bytes(&numbered(number, SIZE));
        viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([number]));
    }
    let crossed = eu.door.sent() - before;
    assert!((10 * SIZE..15 * SIZE).contains(&crossed), "{crossed} bytes crossed");
    eventually("the link's figures", || {
        let (link, other_end) = (us.link(&eu), eu.link(&us));
        link["bytes_in"].as_u64() >= Some(10 * SIZE as u64)
            && link["bytes_in"] == other_end["bytes_out"]
            && link["round_trip_ms"].as_f64() >= Some(80.0)
    });
    assert_eq!(asia.link(&eu)["bytes_in"], 0);

    let third = &asia.nodes[0];
    eventually("one view", || {
        let stream = &third.items("streams?id=a")[0];
        stream["site"] == "eu" && stream["viewers"] == 3
    });
    let sessions = third.items("sessions?site=us&role=viewer");
    assert!(sessions.len() == 3 && sessions.iter().all(|session| session["site"] == "us"));
    assert_eq!(third.items("nodes?site=eu").len(), 2);
    assert!(third.items("streams?site=asia").is_empty());
    assert_eq!(miss(third, "nothing"), Some(1000));

    drop(viewers);
    eventually("the stream to stop crossing", || us.link(&eu)["streams_in"] == 0);
    assert_eq!(third.admin("DELETE", "/api/v1/streams/b").status, 204);
    at_home.expect_end();
}

#[test]
fn viewers_lose_nothing_when_the_node_at_either_end_of_the_link_goes() {
    let [mut eu, mut us] =
        Site::network([("eu", 2), ("us", 3)], &[("WEIR_DRAIN_DELAY", "0s"), ("WEIR_DRAIN_PERIOD", "0s")]);
    eu.door.route_to(&[eu.nodes[1].port]);
    let mut publisher = eu.nodes[0].push("a");
    // The first node to join holds the site's links, and the first with a viewer is the root.
    let mut viewers = Vec::new();
    for node in &us.nodes {
        await_stream(node, "a");
        viewers.push(node.pull("a"));
    }
    let mut numbers = 0..;
    let mut goes_on = |viewers: &mut [Client]| {
        let number = numbers.next().unwrap();
        publisher.put(number);
        viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([number]));
    };
    goes_on(&mut viewers);

    drop(us.nodes.remove(0));
    us.open();
    goes_on(&mut viewers[1..]);
    eventually("one root", || us.link(&eu)["streams_in"] == 1);

    drop(eu.nodes.remove(1));
    eu.open();
    goes_on(&mut viewers[1..]);

    let root = usize::from(us.nodes[1].metric(r#"relays{direction="out"}"#) > 0);
    let mut draining = us.nodes.remove(root);
    us.open();
    draining.process.signal(Signal::TERM);
    draining.process.exit_within(3 * PATIENCE);
    goes_on(&mut viewers[2 - root..][..1]);

    let _later = eu.nodes[0].push("later");
    await_stream(&us.nodes[0], "later");
}

#[test]
fn a_publisher_returns_in_another_site_and_viewers_everywhere_stay() {
    let sites = Site::network([("eu", 1), ("us", 1), ("asia", 1)], &[("WEIR_GRACE", "60s")]);
    let nodes = sites.each_ref().map(|site| &site.nodes[0]);
    let mut first = nodes[0].push("a");
    nodes.iter().for_each(|node| await_stream(node, "a"));
    let mut viewers = nodes.map(|node| node.pull("a"));
    first.put(0);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));
    drop(first);
    let mut second = nodes[1].push("a");
    second.put(1);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([1]));
    let mut third = nodes[2].push("a");
    third.put(2);
    second.expect_error("PUSH_ERROR");
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([2]));
    third.say("CLOSE");
    viewers.iter_mut().for_each(Client::expect_end);
}

#[test]
fn a_channel_has_its_ladder_and_the_same_bytes_in_another_site() {
    let ladder = [("WEIR_CHANNEL_RESOLUTIONS", "ORIGINAL,80x48"), ("WEIR_ENCODER_PRESET", "ultrafast")];
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &ladder);
    let (home, abroad) = (&eu.nodes[0], &us.nodes[0]);
    let source = clip("flv", &format!("{SOURCES} {USUAL} -t 200"));
    let mut streamer = command();
    streamer.args(["-re", "-i"]).arg(&source).args(["-c", "copy", "-f", "flv", &home.rtmp_url("one")]);
    let _streamer = Process::spawn(&mut streamer);
    let tkn = format!("?tkn={}", token(SECRET, "PULL", "one"));
    for name in ["master", "llhls"] {
        let path = format!("/hls/one/{name}.m3u8{tkn}");
        eventually("two renditions", || abroad.get(&path).body.matches("RESOLUTION").count() == 2);
        for variant in abroad.playlist_at(&path).paths {
            eventually("a segment", || abroad.get(&variant).body.contains("#EXTINF"));
            let playlist = abroad.playlist_at(&variant);
            let (init, segment) = (playlist.uris("#EXT-X-MAP"), playlist.paths.last().unwrap());
            let fetch =
                |node: &Node| Vec::from_iter(init.iter().chain([segment]).flat_map(|path| node.get(path).bytes));
            let bytes = fetch(abroad);
            assert!(bytes == fetch(home), "{segment} differs");
            assert!(!Decoded::of(&bytes).pictures.is_empty());
        }
    }
    assert_eq!(abroad.get(&format!("/dash/one/manifest.mpd{tkn}")).body.matches("height=").count(), 2);
    assert_eq!(Decoded::of(&abroad.get(&format!("/one.jpg{tkn}")).bytes).codecs, ["mjpeg"]);
    let played = command().args(["-i", &abroad.rtmp_play_url("one")]).args("-t 1 -c copy -f flv -".split(' ')).output();
    Decoded::of(&played.unwrap().stdout).expect_part_of(&Decoded::of_file(&source), 10);
    // The source has B-frames, so an encoder makes a rendition for WebRTC, which must serve both sites.
    for node in [abroad, home] {
        assert_eq!(Decoded::of(&rtc::watch(node.port, "one", 30).0.to_matroska()).codecs, ["h264", "opus"]);
    }
    assert_eq!(abroad.items("channels").len(), 1);
    let [job] = abroad.items("jobs?kind=channel").try_into().unwrap();
    assert_eq!(job["node"], home.id);
}

#[test]
fn a_root_that_hangs_is_replaced_and_crosses_no_more_when_it_wakes() {
    let [eu, us] = Site::network([("eu", 1), ("us", 2)], &[]);
    let mut publisher = eu.nodes[0].push("a");
    us.nodes.iter().for_each(|node| await_stream(node, "a"));
    let mut viewers = [us.nodes[0].pull("a"), us.nodes[1].pull("a")];
    publisher.put(0);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([0]));
    us.nodes[0].process.signal(Signal::STOP);
    publisher.put(1);
    viewers[1].expect_fragments([1]);
    us.nodes[0].process.signal(Signal::CONT);
    eventually("one root", || eu.nodes[0].metric(r#"relays{direction="out"}"#) == 1);
    publisher.put(2);
    viewers[0].expect_fragments(1..3);
    viewers[1].expect_fragments([2]);
}

#[test]
fn a_node_that_hangs_at_the_far_end_of_a_link_is_replaced() {
    let [eu, us] = Site::network([("eu", 2), ("us", 1)], &[]);
    eu.door.route_to(&[eu.nodes[1].port]);
    let mut publisher = eu.nodes[0].push("a");
    await_stream(&us.nodes[0], "a");
    let mut viewer = us.nodes[0].pull("a");
    publisher.put(0);
    viewer.expect_fragments([0]);
    eu.nodes[1].process.signal(Signal::STOP);
    eu.door.route_to(&[eu.nodes[0].port]);
    publisher.put(1);
    viewer.expect_fragments([1]);
}

#[test]
fn each_broadcast_that_the_application_hears_of_ends_when_a_publisher_moves() {
    let application = WebServer::start(|_| (200, String::new()));
    let hook = [("WEIR_STREAM_EVENTS_URL", &*application.url), ("WEIR_WEBHOOK_SECRET", "s"), ("WEIR_GRACE", "1s")];
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &hook);
    let broadcasts = |kind: &str| {
        let events = application.calls().into_iter().map(|call| call.json()).filter(|event| event["type"] == kind);
        std::collections::BTreeSet::from_iter(events.map(|event| event["data"]["broadcast"].to_string()))
    };
    let _first = eu.nodes[0].push("a");
    eventually("the start", || broadcasts("stream.started").len() == 1);
    let first = broadcasts("stream.started");
    let mut second = us.nodes[0].push("a");
    second.put(0);
    eventually("the move", || broadcasts("stream.started").len() == 2 && broadcasts("stream.ended") == first);
    second.say("CLOSE");
    eventually("the end", || broadcasts("stream.ended") == broadcasts("stream.started"));
}
