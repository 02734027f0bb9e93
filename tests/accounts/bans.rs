//! Bans close sessions on every node, and refuse new ones.

use serde_json::{Value, json};
use weir_testkit::{ffmpeg::*, *};

use super::{ask, expect_refusals, expect_welcome, last_word, live, token_with};

#[track_caller]
fn ban(node: &Node, mut target: Value) -> String {
    target["duration"] = "1h".into();
    let response = node.post("bans", &target);
    assert_eq!(response.status, 201, "{}", response.body);
    response.json()["id"].as_str().unwrap().into()
}

#[track_caller]
fn lift(node: &Node, id: &str) {
    assert_eq!(node.admin("DELETE", &format!("/api/v1/bans/{id}")).status, 204);
}

#[test]
fn each_kind_of_ban_closes_its_sessions_elsewhere_and_holds_on_every_face_until_it_is_lifted() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let held = token_with(json!({"play": ["a"], "sub": "user", "jti": "leaked"}));
    for (target, spares_others) in [
        (json!({"jti": "leaked"}), true),
        (json!({"sub": "user"}), true),
        (json!({"stream": "a"}), false),
        (json!({"address": "127.0.0.9/8"}), false),
    ] {
        let mut publisher = live(&b, "a");
        let mut viewer = ask(&b, "PULL", "a", &held).unwrap();
        let id = ban(&a, target);
        assert!(last_word(&mut viewer).contains("banned"));
        expect_refusals(&b, &held, &["403", "banned"]);
        assert_eq!(ask(&b, "PULL", "a", &token(SECRET, "PULL", "a")).is_ok(), spares_others);
        if spares_others {
            publisher.finish();
        } else {
            assert!(publisher.until_closed().1.contains("banned"));
            let streamer =
                command().args("-f lavfi -i sine -t 1 -c:a aac -f flv".split(' ')).arg(b.rtmp_url("a")).output();
            assert!(String::from_utf8(streamer.unwrap().stderr).unwrap().contains("banned"));
        }
        assert_eq!(b.items("bans")[0]["id"], id);
        lift(&b, &id);
    }
    let _publisher = live(&b, "a");
    expect_welcome(&b, &held);
}

#[test]
fn a_ban_outlives_an_empty_redis_and_a_restart_and_then_runs_out() {
    let mut redis = Redis::start();
    let [mut a] = Node::cluster(&redis, &[]);
    ban(&a, json!({"sub": "PULL:long", "reason": "shared"}));
    lift(&a, &ban(&a, json!({"sub": "PULL:lifted"})));
    a.process.kill();
    redis.restart();
    a.restart();
    let [b] = Node::cluster(&redis, &[]);
    let plays = |stream| ask(&b, "PULL", stream, &token(SECRET, "PULL", stream)).is_ok();
    eventually("the ban", || !plays("long"));
    assert!(plays("lifted") && b.items("bans")[0]["reason"] == "shared");
    assert_eq!(b.post("bans", &json!({"stream": "brief", "duration": "3s"})).status, 201);
    assert!(!plays("brief"));
    eventually("it to run out", || plays("brief") && b.items("bans").len() == 1);
}

#[test]
fn kicking_and_ending_can_ban() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let _publisher = a.push("a");
    let leaked = token(SECRET, "PULL", "a");
    let mut viewer = ask(&b, "PULL", "a", &leaked).unwrap();
    let path = format!("/api/v1/sessions/{}", a.items("sessions?role=viewer")[0]["id"].as_str().unwrap());
    assert_eq!(a.admin("DELETE", &format!("{path}?ban=soon")).status, 400);
    assert_eq!(a.admin("DELETE", &format!("{path}?ban=1h")).status, 204);
    assert!(last_word(&mut viewer).contains("operator"));
    eventually("the ban", || ask(&b, "PULL", "a", &leaked).is_err());
    assert!(ask(&b, "PULL", "a", &token_with(json!({"play": ["a"]}))).is_ok());

    assert_eq!(b.admin("DELETE", "/api/v1/streams/a?ban=1h").status, 204);
    eventually("the ban", || ask(&a, "PUSH", "a", &token(SECRET, "PUSH", "a")).is_err());
}

/// Limit: A ban
#[test]
fn a_bad_ban_is_refused_with_its_cause() {
    let node = Node::start(&[]);
    for (body, cause) in [
        (json!({"duration": "1h"}), "exactly one"),
        (json!({"jti": "a", "sub": "b", "duration": "1h"}), "exactly one"),
        (json!({"address": "example.com", "duration": "1h"}), "an IP address"),
        (json!({"sub": "stream_play", "duration": "1h"}), "every token with a sid"),
        (json!({"jti": "a", "duration": "60"}), "with its unit"),
        (json!({"jti": "a", "duration": "11years"}), "ten years"),
        (json!({"jti": "a".repeat(513), "duration": "1h"}), "512 bytes"),
        (json!({"ip": "192.0.2.1", "duration": "1h"}), "unknown field `ip`"),
    ] {
        let response = node.post("bans", &body);
        assert!(response.status == 400 && response.body.contains(cause), "{}", response.body);
    }
    assert!(node.items("bans").is_empty());
}
