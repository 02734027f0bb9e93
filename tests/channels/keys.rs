//! Replacing one channel's key.

use serde_json::json;
use weir_testkit::*;

/// A browser's publish, and whether the channel went live with it.
pub fn publish(node: &Node, channel: &str, key: &str) -> (Transport, bool) {
    let refusals = || node.metric("publishes_denied_total");
    let before = refusals();
    let client = Transport::open(node, &format!("/{channel}/{key}/publish")).unwrap();
    eventually("the verdict", || refusals() > before || is_live(node, channel));
    (client, refusals() == before)
}

fn is_live(node: &Node, channel: &str) -> bool {
    node.items("channels").iter().any(|own| own["id"] == channel)
}

#[test]
fn a_replaced_key_and_its_publisher_are_out_on_every_node_also_after_an_empty_redis() {
    let mut redis = Redis::start();
    let [mut a, b] = Node::cluster(&redis, &[]);
    let [(mut thief, true), (_other, true)] = ["one", "two"].map(|channel| publish(&a, channel, &channel_key(channel)))
    else {
        panic!("the first keys do not work");
    };
    let key = b.admin("POST", "/api/v1/channels/one/key").json()["key"].as_str().unwrap().to_owned();
    thief.until_closed();
    assert!(thief.texts.iter().any(|text| text.to_string().contains("key was replaced")), "{:?}", thief.texts);
    eventually("the channel's end", || !is_live(&b, "one"));
    assert!(is_live(&b, "two") && !publish(&a, "one", &channel_key("one")).1);
    assert_eq!(a.post("tokens", &json!({"action": "key", "stream": "one"})).json()["token"], key);

    drop(b);
    redis.restart();
    a.restart();
    let [fresh] = Node::cluster(&redis, &[]);
    eventually("the table", || fresh.post("tokens", &json!({"action": "key", "stream": "one"})).json()["token"] == key);
    assert!(!publish(&fresh, "one", &channel_key("one")).1 && publish(&fresh, "one", &key).1);
    assert!(!a.process.output().contains(&key));
}

#[test]
fn keys_that_the_application_judges_are_not_replaced_here() {
    let application = Application::start("");
    let response = Node::start(&application.variables()).admin("POST", "/api/v1/channels/one/key");
    assert!(response.status == 409 && response.body.contains("replace it there"), "{}", response.body);
}
