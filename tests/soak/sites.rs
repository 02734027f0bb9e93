//! Two sites that each publish a stream and watch both, while the link between them is cut again and again.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use serde_json::json;
use weir_testkit::*;

use super::{EndOnDrop, setting};

/// Notes the newest fragment in `reached`. Only a viewer of the other site's stream may be closed.
fn watch(node: &Node, stream: &str, is_home: bool, reached: &AtomicU64, is_over: &AtomicBool) {
    while !is_over.load(Relaxed) {
        let mut viewer = node.pull(stream);
        let (mut last, mut beat) = (None, Instant::now());
        while !is_over.load(Relaxed) {
            match viewer.hear_within(Duration::from_millis(200)) {
                Heard::Fragment(data) => {
                    let number = number_of(&data);
                    assert!(last.replace(number).is_none_or(|last| number == last + 1), "{stream} jumped to {number}");
                    reached.store(number, Relaxed);
                }
                Heard::Closed(code) => {
                    assert!(!is_home && code == Some(1013), "a viewer of {stream} was closed with {code:?}");
                    break;
                }
                Heard::Text(..) | Heard::Nothing if beat.elapsed() < seconds(10) => continue,
                Heard::Text(..) | Heard::Nothing => {}
            }
            if beat.elapsed() >= seconds(10) {
                // The node may just have closed it.
                drop(viewer.socket.send("H".into()));
                beat = Instant::now();
            }
        }
        thread::sleep(Duration::from_millis(200));
    }
}

#[test]
fn two_sites_lose_no_fragment_and_no_rule_when_their_link_is_cut() {
    let mut random = Rng::with_seed(setting("SOAK_SEED", 1));
    let end = Instant::now() + seconds(setting("SOAK_MINUTES", 0) * 60 + 20);
    // A window that no cut outlasts, however slow the machine is.
    let sites = Site::network([("eu", 2), ("us", 2)], &[("WEIR_RELAY_IDLE", "2s"), ("WEIR_LIVE_WINDOW", "10m")]);
    let nodes = || sites.iter().flat_map(|site| &site.nodes);
    let is_over = &AtomicBool::new(false);
    let reached: [AtomicU64; 8] = Default::default();
    let publishers = sites.each_ref().map(|site| site.nodes[0].push(&site.name));
    for (node, site) in nodes().flat_map(|node| sites.iter().map(move |site| (node, site))) {
        eventually("the streams", || {
            ![404, 503].contains(&node.admin("GET", &format!("/api/v1/health/{}", site.name)).status)
        });
    }
    thread::scope(|scope| {
        let _end = EndOnDrop(is_over);
        for mut publisher in publishers {
            scope.spawn(move || {
                for number in (0..).take_while(|_| !is_over.load(Relaxed)) {
                    publisher.put_timed(&numbered(number, 2000), 0.1);
                    thread::sleep(Duration::from_millis(100));
                }
            });
        }
        for (index, reached) in reached.iter().enumerate() {
            let (home, source) = (index / 4, index % 2);
            let (node, stream) = (&sites[home].nodes[index / 2 % 2], &sites[source].name);
            scope.spawn(move || watch(node, stream, home == source, reached, is_over));
        }
        for round in (0..).take_while(|_| Instant::now() < end) {
            let (is_silent, time) = (random.bool(), Duration::from_millis(random.u64(..9000)));
            let cut = [&sites[..], &sites[..1], &sites[1..]][random.usize(..3)];
            println!(
                "{} doors are shut for {time:?}, and {}",
                cut.len(),
                if is_silent { "say nothing" } else { "say so" }
            );
            for site in cut {
                site.door.route_to(&[]);
                if is_silent { site.door.silence() } else { site.door.cut() }
            }
            for site in &sites {
                site.nodes[random.usize(..2)].put_rule(&site.name, json!({"match": format!("round-{round}")}));
            }
            thread::sleep(time);
            for site in cut {
                site.open();
            }
            let newest = reached.iter().map(|reached| reached.load(Relaxed)).max();
            eventually("every viewer to go on", || reached.iter().all(|reached| Some(reached.load(Relaxed)) > newest));
            let has_both = |node: &Node| {
                node.items("rules").iter().filter(|rule| rule["match"] == format!("round-{round}")).count() == 2
            };
            eventually("the rules to merge", || nodes().all(has_both));
        }
        for (site, other) in [(&sites[0], &sites[1]), (&sites[1], &sites[0])] {
            eventually("one root", || site.link(other)["streams_in"] == 1);
        }
    });
    for site in &sites {
        eventually("only the links to be claimed", || {
            site.redis.query::<Vec<String>>(&["HKEYS", "weir:{weir}:borders"]) == ["links"]
        });
    }
    assert!(nodes().all(|node| !node.process.output().contains("panicked")));
}
