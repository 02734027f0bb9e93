//! What rules ask for is done once in a network of sites, and can be had in each.

use serde_json::json;
use weir_testkit::*;

use super::*;

fn running(node: &Node, kind: &str, site: &Site) -> bool {
    let jobs = node.items(&format!("jobs?kind={kind}"));
    jobs.iter().any(|job| job["state"] == "running" && job["node"] == site.nodes[0].id)
}

#[test]
fn a_recording_follows_its_publisher_to_another_site_and_plays_whole_in_both() {
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &[LONG_BREAK]);
    let (here, there) = (&eu.nodes[0], &us.nodes[0]);
    there.put_rule("all", json!({"match": "*", "record": true, "dvr": "1h"}));
    eventually("the rule", || here.items("rules").len() == 1);
    let pieces = [piece(0, 6), piece(1, 6)];
    let _first = feed(here, "show", &pieces[0]);
    await_duration(there, "show", 3.0);
    assert!(running(there, "record", &eu));
    for (node, list) in [here, there].into_iter().flat_map(|node| [(node, "jobs"), (node, "recordings")]) {
        assert_eq!(["eu", "us"].map(|site| node.items(&format!("{list}?site={site}")).len()), [1, 0], "{list}");
    }

    let _second = feed(there, "show", &pieces[1]);
    eventually("the job to move", || {
        running(here, "record", &us) && !eu.redis.query::<bool>(&["EXISTS", "weir:{weir}:jobs"])
    });
    await_duration(here, "show", 9.0);
    assert_eq!(here.admin("DELETE", "/api/v1/rules/all").status, 204);
    let recording = await_finished(here, "show");
    assert_eq!(recording["end_offset"], recording["duration"]);
    for node in [here, there] {
        eventually("every picture", || {
            Decoded::of(&download(node, &signed(&recording, "mp4_path"))).pictures == pictures(&pieces)
        });
    }
}

#[test]
fn what_is_stored_at_home_plays_and_rewinds_without_a_question_to_another_site() {
    let [eu, us] = Site::network([("eu", 2), ("us", 1)], &[LONG_BREAK, ("WEIR_LIVE_WINDOW", "10s")]);
    eu.nodes[0].put_rule("all", json!({"match": "*", "record": true, "dvr": "1h"}));
    let frames = Frames::read(&piece(0, 60), false);
    let mut publisher = eu.nodes[0].publish("show.raw");
    publisher.say(frames.codec_data());
    // No faster than it is recorded, since the window is short.
    let mut recording = Value::Null;
    for frames in frames.frames.chunk_by(|a, b| a.millis / 8000 == b.millis / 8000) {
        frames.iter().for_each(|frame| publisher.send(&frame.message()));
        recording = await_duration(&eu.nodes[0], "show", frames[frames.len() - 1].millis as f64 / 1000.0 - 5.0);
    }
    // What a node plays, and whether it has asked through that door for this recording, and for the stream's past.
    let play = |node: &Node, door: &Proxy| {
        door.record_clients();
        eventually("the past", || node.playlist("show").numbers("#EXTINF").iter().sum::<f64>() > 50.0);
        let oldest = download(node, &node.playlist("show").paths[0]);
        let piece = download(node, &format!("{}&to=10", signed(&recording, "mp4_path")));
        let asked = String::from_utf8_lossy(&door.recorded()).into_owned();
        let signs = [format!(r#""id":{}"#, recording["id"]), r#""newest_parts":256"#.into()];
        ((oldest, piece), signs.map(|sign| asked.contains(&sign)))
    };
    let (at_home, asked) = play(&eu.nodes[1], &us.door);
    assert_eq!(asked, [false, false]);
    let (abroad, asked) = play(&us.nodes[0], &eu.door);
    assert!(asked == [true, true] && abroad == at_home);
}

#[test]
fn a_source_is_pulled_by_one_site_and_by_each_while_they_are_apart() {
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &[]);
    let nodes = [&eu.nodes[0], &us.nodes[0]];
    let film = clip("mp4", &format!("{SOURCES} {USUAL} -t 5"));
    for node in nodes {
        fs::copy(&film, node.data.path().join("film.mp4")).unwrap();
    }
    nodes[0].put_rule("tv", json!({"match": "tv", "source": "film.mp4"}));
    let pullers = || [&eu, &us].iter().filter(|site| site.redis.query::<bool>(&["EXISTS", "weir:{weir}:jobs"])).count();
    let all_play = || {
        nodes
            .iter()
            .all(|node| node.get(&format!("/hls/tv/index.m3u8?tkn={}", token(SECRET, "PULL", "tv"))).status == 200)
    };
    eventually("one puller", || nodes[1].items("rules").len() == 1 && all_play() && pullers() == 1);
    eu.close();
    us.close();
    eventually("two pullers", || pullers() == 2 && all_play());
    eu.open();
    us.open();
    eventually("one puller again", || pullers() == 1 && all_play());
}
