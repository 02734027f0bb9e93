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
    (0..100).for_each(|number| drop(ban(&node, json!({"stream": format!("{number}/*")}))));
    assert_eq!(node.post("bans", &json!({"stream": "more/*", "duration": "1h"})).status, 409);
}

#[test]
fn a_second_ban_never_shortens_the_first() {
    let mut redis = Redis::start();
    let [a] = Node::cluster(&redis, &[]);
    let post = |node: &Node, duration| node.post("bans", &json!({"sub": "x", "duration": duration})).json();
    post(&a, "1h");
    let long = post(&a, "30d");
    assert_eq!((post(&a, "1m"), a.items("bans")), (long.clone(), vec![long.clone()]));
    // This node cannot know of the first.
    redis.process.kill();
    let [b] = Node::cluster(&redis, &[]);
    assert_eq!(post(&b, "1h")["status"], 503);
    redis.restart();
    eventually("the longer ban", || [&a, &b].iter().all(|node| node.items("bans") == [long.clone()]));
    lift(&b, long["id"].as_str().unwrap());
    eventually("no ban", || [&a, &b].iter().all(|node| node.items("bans").is_empty()));
}

#[test]
fn a_star_in_a_streams_ban_matches_but_not_one_in_the_name_of_a_stream_that_is_ended() {
    let node = Node::start(&[]);
    let [mut matching, _named] = ["sport/1", "*"].map(|stream| node.push(stream));
    let publishes = |stream| ask(&node, "PUSH", stream, &token(SECRET, "PUSH", stream)).is_ok();
    ban(&node, json!({"stream": "sport/*"}));
    assert!(!publishes("sport/2") && last_word(&mut matching).contains("banned"));
    assert_eq!(node.admin("DELETE", "/api/v1/streams/*?ban=1h").status, 204);
    assert!(publishes("news") && !publishes("*"));
}

#[test]
fn a_ban_takes_a_pulled_stream_and_its_backup_and_its_restream_off_the_air() {
    let [node, destination] = [(); 2].map(|()| Node::start(&[("WEIR_GRACE", "1s")]));
    std::fs::copy(clip("mkv", &format!("{SOURCES} {USUAL} -t 3")), node.data.path().join("film.mkv")).unwrap();
    let restream = destination.rtmp_url("copy");
    node.put_rule("a", json!({"match": "a", "source": "film.mkv", "backup": "film.mkv", "restream": restream}));
    let is_live = |node: &Node| !node.items("streams").is_empty();
    eventually("the restream", || is_live(&destination));
    let id = ban(&node, json!({"stream": "a"}));
    within(PATIENCE, "the end", || !is_live(&node) && !is_live(&destination));
    let is_refused = |job: &Value| job["last_error"].as_str().is_some_and(|error| error.contains("banned"));
    eventually("the refusal", || node.items("jobs").iter().any(is_refused));
    assert!(!is_live(&node));
    lift(&node, &id);
    eventually("the restream again", || is_live(&destination));
}

#[test]
fn without_redis_a_ban_or_a_kick_holds_on_every_node_or_says_where_it_does_not() {
    let mut redis = Redis::start();
    let [a, b, mut c] = Node::cluster(&redis, &[]);
    let _publisher = live(&b, "a");
    let playlist = format!("/hls/a/index.m3u8?tkn={}", token_with(json!({"play": ["a"], "jti": "hls"})));
    let session = || a.items("sessions?search=hls").pop();
    eventually("the viewer", || b.get(&playlist).status == 200 && session().is_some());
    redis.process.kill();
    eventually("the outage", || b.get(&playlist).status == 200 && a.metric("redis_up") == 0);
    assert_eq!(
        a.admin("DELETE", &format!("/api/v1/sessions/{}", session().unwrap()["id"].as_str().unwrap())).status,
        204
    );
    within(seconds(5), "the kick", || b.get(&playlist).status == 403);

    let plays = |subject| ask(&b, "PULL", "a", &token_with(json!({"play": ["a"], "sub": subject}))).is_ok();
    ban(&a, json!({"sub": "first"}));
    c.process.kill();
    let partly = a.post("bans", &json!({"sub": "second", "duration": "1h"}));
    assert!(partly.status == 503 && partly.body.contains(&c.id), "{}", partly.body);
    within(seconds(5), "both bans", || !plays("first") && !plays("second"));
    assert!(plays("third") && a.try_put_rule("a", &json!({"match": "a"})).status == 503);
}
