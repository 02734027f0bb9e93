//! The application approves viewers, and hears of streams.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;
use serde_json::json;
use weir_testkit::*;

use super::{expect_refusals, expect_welcome, live, token_with};

const KEY: &[u8] = b"the key of the webhooks";

fn secret() -> String {
    format!("whsec_{}", BASE64_STANDARD.encode(KEY))
}

fn is_signed(call: &Call) -> bool {
    let text = format!("{}.{}.{}", call.headers["webhook-id"], call.headers["webhook-timestamp"], call.body);
    let signature = BASE64_STANDARD.decode(call.headers["webhook-signature"].strip_prefix("v1,").unwrap()).unwrap();
    hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, KEY), text.as_bytes(), &signature).is_ok()
}

#[test]
fn the_application_decides_on_every_face_and_its_silence_says_to_try_again() {
    let application = WebServer::start(|body| match body {
        _ if body.contains("refused") => (402, String::new()),
        _ if body.contains("unheard") => (0, String::new()),
        _ => (200, String::new()),
    });
    let node = Node::start(&[("WEIR_PLAY_VERIFICATION_URL", &application.url), ("WEIR_WEBHOOK_SECRET", &secret())]);
    let _publisher = live(&node, "a");
    let token = |sub| token_with(json!({"play": ["a"], "sub": sub, "jti": "7"}));
    let before = application.calls().len();
    let good = token("paid");
    expect_welcome(&node, &good);
    let calls = &application.calls()[before..];
    assert_eq!(calls.len(), 8);
    assert!(calls.iter().all(is_signed));
    let expected =
        json!({"stream": "a", "face": "whep", "address": "127.0.0.1", "token": good, "sub": "paid", "jti": "7"});
    assert_eq!(calls[0].json(), expected);

    expect_refusals(&node, &token("refused"), &["403", "the application has refused"]);
    expect_refusals(&node, &token("unheard"), &["503", "try again", "1013"]);
    let segment = node.playlist("a").paths[0].split('?').next().unwrap().to_owned();
    assert_eq!(node.get(&format!("{segment}?tkn={}", token("refused"))).status, 403);
    assert!(node.metric("play_verification_failures_total") >= 8 && !node.process.output().contains(&good));
}

#[test]
fn an_hls_viewing_is_put_to_the_application_once_whichever_nodes_serve_it() {
    let application = WebServer::start(|_| (200, String::new()));
    let redis = Redis::start();
    let nodes: [Node; 3] = Node::cluster(&redis, &[("WEIR_PLAY_VERIFICATION_URL", &application.url)]);
    let _publisher = live(&nodes[0], "a");
    let before = application.calls().len();
    for viewer in 0..5 {
        let token = token_with(json!({"play": ["a"], "jti": viewer}));
        let master = nodes[viewer % 3].playlist_at(&format!("/hls/a/master.m3u8?tkn={token}"));
        for node in &nodes {
            node.playlist_at(&master.paths[0]).download(&nodes.each_ref());
        }
    }
    assert_eq!(application.calls().len() - before, 5);
}

#[test]
fn any_stream_starts_and_ends_once_through_a_move_an_outage_and_a_nodes_death() {
    let application = WebServer::start(|_| (500, String::new()));
    let mut redis = Redis::start();
    let own =
        [("WEIR_STREAM_EVENTS_URL", &application.url[..]), ("WEIR_WEBHOOK_SECRET", &secret()), ("WEIR_GRACE", "2s")];
    let [mut a, b] = Node::cluster(&redis, &own);
    let heard = |stream: &str| {
        let mut calls = application.calls();
        calls.retain(|call| call.status == 204 && call.json()["data"]["stream"] == stream);
        assert!(calls.iter().all(is_signed));
        calls.dedup_by_key(|call| call.headers["webhook-id"].clone());
        calls.iter().map(|call| call.json()["type"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    a.push("brief/é").say("CLOSE");
    eventually("a failure", || a.metric("stream_event_failures_total") > 0);
    application.answer(204, "");
    eventually("both events", || heard("brief/é") == ["stream.started", "stream.ended"]);

    let mut first = a.push("moved");
    let _orphan = a.push("orphan");
    eventually("the starts", || heard("moved").len() + heard("orphan").len() == 2);
    let mut second = b.push("moved");
    second.put(0);
    first.expect_error("PUSH_ERROR");
    let entry = |redis: &Redis| redis.query::<Vec<String>>(&["HVALS", "weir:{weir}:stream-events"]).concat();
    let instance = b.items(&format!("nodes?search={}", b.id))[0]["instance"].as_str().unwrap().to_owned();
    eventually("the new source to answer for it", || entry(&redis).contains(&instance));
    redis.restart();
    eventually("the entries to be back", || entry(&redis).matches("broadcast").count() == 2);
    second.say("CLOSE");
    a.process.kill();
    for stream in ["moved", "orphan"] {
        within(2 * PATIENCE, stream, || heard(stream).len() == 2);
        assert_eq!(heard(stream), ["stream.started", "stream.ended"]);
    }
    eventually("the entries to go", || entry(&redis).is_empty());
}
