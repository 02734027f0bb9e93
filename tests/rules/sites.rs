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
