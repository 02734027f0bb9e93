//! Records in Redis, which nodes of both versions read during an upgrade.

use std::{collections::BTreeMap, path::Path};

use serde_json::{Value, json};
use weir_testkit::*;

use super::{Listing, Version, fixture, list_fields, releases, scene::Scene};

/// Every key of the scene, with its type and its entries as they are stored.
pub fn dump(version: &Version) -> Value {
    let scene = Scene::start(version);
    let read = |key: String| {
        let kind: String = scene.redis.query(&["TYPE", &key]);
        let entries: BTreeMap<String, String> = match kind.as_str() {
            "hash" => scene.redis.query(&["HGETALL", &key]),
            "zset" => scene.redis.query(&["ZRANGE", &key, "0", "-1", "WITHSCORES"]),
            _ => BTreeMap::new(),
        };
        (key, json!({"type": kind, "entries": entries}))
    };
    Value::Object(scene.redis.query::<Vec<String>>(&["KEYS", "*"]).into_iter().map(read).collect())
}

fn released(release: &Path) -> Value {
    serde_json::from_str(&fixture(release, "redis.json")).unwrap()
}

fn entries(key: &Value) -> impl Iterator<Item = (&str, &str)> {
    key["entries"].as_object().unwrap().iter().map(|(name, value)| (name.as_str(), value.as_str().unwrap()))
}

/// Each key's type, and the version and the fields of its records.
fn layout(dump: &Value) -> Listing {
    let mut listing = Listing::new();
    for (name, key) in dump.as_object().unwrap() {
        listing.insert(format!("{name} is a {}", key["type"]));
        for record in entries(key).filter_map(|(_, text)| serde_json::from_str::<Value>(text).ok()) {
            listing.insert(format!("{name} has version {}", record["v"]));
            list_fields(name, &record, &mut listing);
        }
    }
    listing
}

#[test]
fn records_are_written_with_every_field_that_the_release_reads() {
    let today = layout(&dump(&Version::today()));
    // The release reads a claim without an answer, and a list of stream events that is empty.
    let is_needed =
        |field: &&String| !field.contains(":channels.answer.") && !field.contains(":stream-events.waiting[]");
    let lost: Vec<_> =
        layout(&released(&releases().pop().unwrap())).difference(&today).filter(is_needed).cloned().collect();
    assert!(lost.is_empty(), "{lost:#?}");
}

#[test]
fn a_node_takes_up_what_the_release_left_in_redis() {
    releases().iter().for_each(|release| expect_taken_up(release));
}

fn expect_taken_up(release: &Path) {
    const FAR_FUTURE: &str = "99999999999999";
    let redis = Redis::start();
    let dump = released(release);
    for (name, key) in dump.as_object().unwrap() {
        for (field, value) in entries(key) {
            match (key["type"].as_str().unwrap(), value) {
                ("hash", _) => redis.query::<()>(&["HSET", name, field, value]),
                (_, "0") => redis.query(&["ZADD", name, "0", field]),
                // Leases and times to forget have long passed.
                _ => redis.query(&["ZADD", name, FAR_FUTURE, field]),
            }
        }
    }
    // The released node's address leads to a listener of this test.
    let (instance, member) = entries(&dump["weir:{weir}:nodes"]).next().unwrap();
    let source = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    source.set_nonblocking(true).unwrap();
    let mut member: Value = serde_json::from_str(member).unwrap();
    member["url"] = format!("ws://{}/", source.local_addr().unwrap()).into();
    redis.query::<()>(&["HSET", "weir:{weir}:nodes", instance, &member.to_string()]);

    let application = Application::start("");
    let listener = WebServer::start(|_| (204, String::new()));
    let own = [("WEIR_STREAM_EVENTS_URL", &listener.url[..]), ("WEIR_WEBHOOK_SECRET", "s"), ("WEIR_GRACE", "1s")];
    let [node] = Node::cluster(&redis, &[&application.variables()[..], &own].concat());
    assert_eq!(node.api("nodes")["unreachable"], json!(["released"]));
    let master = node.get(&format!("/hls/one/master.m3u8?tkn={}", token(SECRET, "PULL", "one")));
    assert!(master.body.contains("RESOLUTION=160x90"), "{}", master.body);
    node.pull("over").expect_end();
    let mut viewer = node.connect();
    viewer.ask("PULL", "a", "");
    eventually("a relay to the released node", || source.accept().is_ok());

    redis.query::<()>(&["ZADD", "weir:{weir}:leases", "0", instance]);
    let event = &application.expect(1, "HLS-LIVE")[0];
    assert_eq!([&event["x-streaming-channel"], &event["x-index-file"]], ["one", "hls/one/id/160x90-25/live.m3u8"]);
    eventually("its channel to be freed", || redis.query::<u64>(&["HLEN", "weir:{weir}:channels"]) == 0);

    // Version 0.1.0 had neither.
    if !release.ends_with("0.1.0") {
        assert_eq!(node.api("rules/kept")["match"], "other/*");
        for stream in ["a", "over"] {
            let heard = || {
                listener.calls().into_iter().map(|call| call.json()).filter(|event| event["data"]["stream"] == stream)
            };
            eventually("its events", || {
                heard().map(|event| event["type"].clone()).eq(["stream.started", "stream.ended"])
            });
        }
    }
}
