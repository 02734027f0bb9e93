//! Two sites that lose each other, and find each other again.

use serde_json::{Value, json};
use weir_testkit::*;

use super::*;

fn names(node: &Node, list: &str, field: &str) -> Vec<String> {
    let mut names = Vec::from_iter(node.items(list).iter().map(|item| item[field].as_str().unwrap().to_owned()));
    names.sort();
    names
}

#[test]
fn a_site_stands_alone_and_all_merges_when_the_link_returns() {
    let [eu, us] = Site::network([("eu", 1), ("us", 2)], &[]);
    let (here, there) = (&eu.nodes[0], &us.nodes[1]);
    here.put_rule("old", json!({"match": "old"}));
    eventually("the rule", || names(there, "rules", "name") == ["old"]);
    let mut earlier = here.push("both");
    let mut steady = here.push("steady");
    await_stream(there, "both");
    let mut viewer = here.pull("both");

    eu.close();
    us.close();
    for (node, lost) in [(here, "site us"), (there, "site eu")] {
        eventually("the site to be missed", || {
            node.api("nodes")["unreachable"].as_array().unwrap().contains(&lost.into())
        });
        assert_eq!(miss(node, "nothing"), Some(1013));
        assert_eq!(node.metric("unreachable_sites"), 1);
    }
    assert_eq!(there.get(&format!("/hls/both/index.m3u8?tkn={}", token(SECRET, "PULL", "both"))).status, 503);
    assert_eq!(there.api("nodes?site=us")["partial"], false);
    earlier.put(0);
    viewer.expect_fragments([0]);
    let mut later = there.push("both");
    // A later publish that is over by the time that the link returns must not end the one that has gone on.
    let mut brief = there.push("steady");
    let mut brief_viewer = us.nodes[0].pull("steady");
    brief.put(0);
    brief_viewer.expect_fragments([0]);
    brief.say("CLOSE");
    brief_viewer.expect_end();
    here.put_rule("east", json!({"match": "east"}));
    there.put_rule("west", json!({"match": "west"}));
    assert_eq!(there.admin("DELETE", "/api/v1/rules/old").status, 204);
    for (node, user) in [(here, "one"), (there, "two")] {
        assert_eq!(node.post("bans", &json!({"sub": user, "duration": "1h"})).status, 201);
    }
    for list in ["usage", "jobs", "channels", "encoders", "playback", "recordings"] {
        assert_eq!(there.api(list)["partial"], true, "{list}");
        assert_eq!(there.api(&format!("{list}?site=us"))["partial"], false, "{list}");
    }

    eu.open();
    us.open();
    earlier.expect_error("PUSH_ERROR");
    later.put(1);
    viewer.expect_fragments([1]);
    for node in eu.nodes.iter().chain(&us.nodes) {
        eventually("the tables", || names(node, "rules", "name") == ["east", "west"] && node.items("bans").len() == 2);
    }
    await_stream(there, "steady");
    let mut steady_viewer = there.pull("steady");
    steady.put(7);
    steady_viewer.expect_fragments([7]);
    // Each site has taken one fragment of it.
    let received = |line: &Value| line["received_bytes"].as_u64().unwrap();
    for node in [here, there] {
        eventually("the usage", || node.items("usage?stream=both").iter().map(received).sum::<u64>() == 20_000);
        for site in ["eu", "us"] {
            assert_eq!(node.items(&format!("usage?stream=both&site={site}")).iter().map(received).sum::<u64>(), 10_000);
        }
    }
}
