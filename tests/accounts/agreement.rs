//! Nodes whose settings differ.

use std::fs;

use serde_json::{Value, json};
use weir_testkit::*;

use super::{ask, expect_refusals, expect_welcome, live, token_with};

fn differences(node: &Node) -> Value {
    node.items(&format!("nodes?search={}", node.id))[0]["differences"].clone()
}

#[track_caller]
fn expect_difference(node: &Node, setting: &str, other: &Node) {
    eventually("the difference", || differences(node)[setting] == json!([other.id]));
    eventually("the log", || {
        node.process.output().lines().any(|line| line.contains(setting) && line.contains(&other.id))
    });
    assert!(node.metric("differing_settings") > 0);
}

#[test]
fn a_node_without_a_secret_opens_nothing_and_takes_the_tokens_that_the_others_take() {
    let redis = Redis::start();
    let [open] = Node::cluster(&redis, &[("WEIR_SECRET", "")]);
    let [mut guarded] = Node::cluster(&redis, &[]);
    let _publisher = live(&guarded, "a");
    assert_eq!(open.get("/hls/a/index.m3u8").status, 401);
    expect_refusals(&open, &token("another secret", "PULL", "a"), &["401", "another secret"]);
    expect_welcome(&open, &token(SECRET, "PULL", "a"));
    assert!(ask(&open, "PUSH", "a", "").is_err() && ask(&open, "PUSH", "b", &token(SECRET, "PUSH", "b")).is_ok());
    let mut streamer = ffmpeg::command();
    streamer
        .args("-f lavfi -i sine -t 1 -c:a aac -f flv".split(' '))
        .arg(format!("rtmp://127.0.0.1:{}/c/any", open.rtmp_port));
    assert!(!streamer.output().unwrap().status.success());
    expect_difference(&open, "pull_secret", &guarded);
    expect_difference(&guarded, "pull_secret", &open);

    guarded.process.kill();
    assert_eq!(open.get(&format!("/hls/b/index.m3u8?tkn={}", token(SECRET, "PULL", "b"))).status, 503);
    // That is how a secret is taken away, one node at a time.
    eventually("the last guard to leave", || {
        ask(&open, "PULL", "b", "").is_ok() && open.metric("differing_settings") == 0
    });
}

#[test]
fn the_application_is_asked_whichever_node_lacks_its_url() {
    let application = WebServer::start(|body| (if body.contains("paid") { 200 } else { 403 }, String::new()));
    let redis = Redis::start();
    let [lax] = Node::cluster(&redis, &[]);
    let [strict] = Node::cluster(&redis, &[("WEIR_PLAY_VERIFICATION_URL", &application.url)]);
    let mut publisher = strict.push("a");
    (0..3).for_each(|number| publisher.put(number));
    for node in [&strict, &lax] {
        for (subject, is_welcome) in [("unknown", false), ("paid", true)] {
            for id in 0..12 {
                let token = token_with(json!({"play": ["a"], "sub": subject, "jti": id}));
                assert_eq!(node.get(&format!("/json_a.js?tkn={token}")).status != 403, is_welcome);
                assert_eq!(ask(node, "PULL", "a", &token).is_ok(), is_welcome);
            }
        }
    }
    expect_difference(&lax, "play_verification.url", &strict);
    let status = run(weir().args(["status", "--url", &format!("http://127.0.0.1:{}", lax.admin_port)]));
    assert!(status.contains("and do not: play_verification.url."), "{status}");
}

#[test]
fn a_secret_that_is_rotated_is_no_difference_and_another_one_is() {
    let redis = Redis::start();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, SECRET).unwrap();
    let [old] = Node::cluster(&redis, &[("WEIR_SECRET", ""), ("WEIR_SECRET_FILE", file.path().to_str().unwrap())]);
    let [new] = Node::cluster(&redis, &[("WEIR_SECRET", "the next secret"), ("WEIR_SECRET_PREVIOUS", SECRET)]);
    assert_eq!(differences(&new), json!({}));
    fs::write(&file, "a mistyped secret").unwrap();
    expect_difference(&new, "push_secret", &old);
    fs::write(&file, "the next secret").unwrap();
    eventually("the agreement", || [&old, &new].iter().all(|node| differences(node) == json!({})));
}
