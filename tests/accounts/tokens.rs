//! Public keys, and what a token may say beyond its streams.

use std::fs;

use serde_json::json;
use weir_testkit::*;

use super::{ask, last_word, live, token_with};

const AUDIENCE: (&str, &str) = ("WEIR_JWKS_AUDIENCE", "weir");

fn plays(node: &Node, key: &SigningKey) -> Result<(), String> {
    ask(node, "PULL", "a", &key.sign(json!({"play": ["*"], "aud": "weir", "jti": fastrand::u64(..)}))).map(drop)
}

/// Limit: Fetches of the public keys that unknown key ids cause
#[test]
fn keys_rotate_outlast_an_outage_and_are_not_fetched_for_each_unknown_id() {
    let [old, new] = ["old", "new"].map(|id| SigningKey::new("EdDSA", id));
    let provider = WebServer::start(|_| (503, String::new()));
    let node = Node::start(&[("WEIR_SECRET", ""), ("WEIR_JWKS_URL", &provider.url), AUDIENCE]);
    for action in ["PUSH", "PULL"] {
        assert_eq!(ask(&node, action, "a", "").err().unwrap(), "a token is required");
    }
    assert_eq!(node.get(&format!("/hls/a/index.m3u8?tkn={}", old.sign(json!({"play": ["a"]})))).status, 503);

    provider.answer(200, SigningKey::jwks([&old]));
    eventually("the keys", || plays(&node, &old).is_ok());
    provider.answer(200, SigningKey::jwks([&new]));
    eventually("the new key", || plays(&node, &new).is_ok());
    assert!(plays(&node, &old).unwrap_err().contains("does not list"));

    provider.answer(0, "");
    let before = provider.calls().len();
    let failures = node.metric("jwks_failures_total");
    let start = std::time::Instant::now();
    let unknown = old.sign(json!({"play": ["a"]}));
    eventually("a fetch to fail", || {
        (0..20).for_each(|_| assert_eq!(node.get(&format!("/hls/a/index.m3u8?tkn={unknown}")).status, 401));
        node.metric("jwks_failures_total") > failures
    });
    assert!(provider.calls().len() - before <= 2 + start.elapsed().as_secs() as usize / 5);
    assert_eq!(plays(&node, &new), Ok(()));
}

#[test]
fn a_key_file_may_be_pem_or_a_jwks_and_is_read_again() {
    let keys = ["RS256", "ES256", "EdDSA"].map(|algorithm| SigningKey::new(algorithm, "id"));
    let file = tempfile::NamedTempFile::new().unwrap();
    let setting = ("WEIR_JWKS_FILE", file.path().to_str().unwrap());
    fs::write(&file, "ssh-ed25519 AAAA").unwrap();
    let refusal = weir().arg("config").env(setting.0, setting.1).output().unwrap();
    assert!(String::from_utf8(refusal.stderr).unwrap().contains("neither a JWKS nor PEM"));

    let pem: String = keys.iter().map(|key| key.public_pem.replace('\n', "\r\n")).collect();
    fs::write(&file, format!("\u{feff}{pem}")).unwrap();
    assert_eq!(plays(&Node::start(&[setting]), &keys[0]), Ok(()));
    let node = Node::start(&[setting, AUDIENCE]);
    keys.iter().for_each(|key| assert_eq!(plays(&node, key), Ok(())));
    let seen = keys[0].sign(json!({"play": ["a"], "aud": "weir"}));
    assert!(ask(&node, "PULL", "a", &seen).is_ok());
    fs::write(&file, SigningKey::jwks([&keys[1]]).to_string()).unwrap();
    eventually("the key to be withdrawn", || ask(&node, "PULL", "a", &seen).is_err());
    assert_eq!(plays(&node, &keys[1]), Ok(()));
}

#[test]
fn a_jwks_needs_an_issuer_or_an_audience() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, SigningKey::jwks([&SigningKey::new("EdDSA", "id")]).to_string()).unwrap();
    let url = format!("http://127.0.0.1:{}/", free_port());
    for (name, value) in [("WEIR_JWKS_URL", url.as_str()), ("WEIR_JWKS_FILE", file.path().to_str().unwrap())] {
        let refusal = weir().arg("config").env(name, value).output().unwrap();
        assert!(!refusal.status.success() && String::from_utf8(refusal.stderr).unwrap().contains("any token"));
        run(weir().arg("config").env(name, value).env("WEIR_JWKS_ISSUER", "https://id.example.com"));
    }
}

#[test]
fn a_token_limits_its_viewers_across_the_cluster() {
    let redis = Redis::start();
    let mut nodes: [Node; 3] = Node::cluster(&redis, &[]);
    let _publisher = live(&nodes[0], "a");
    let pair = token_with(json!({"play": ["a"], "max_viewers": 2}));
    let playlist = |node: &Node, agent| {
        request("GET", node.port, &format!("/hls/a/index.m3u8?tkn={pair}"), &[("user-agent", agent)]).status
    };
    let first = ask(&nodes[1], "PULL", "a", &pair).unwrap();
    let _second = ask(&nodes[2], "PULL", "a", &pair).unwrap();
    for node in &nodes {
        assert!(ask(node, "PULL", "a", &pair).err().unwrap().contains("as many viewers as it allows"));
        assert_eq!(playlist(node, "early"), 403);
    }
    drop(first);
    nodes.iter().for_each(|node| eventually("the seat", || playlist(node, "one player") == 200));
    assert_eq!(playlist(&nodes[0], "another"), 403);

    nodes[2].process.kill();
    eventually("the dead node's seat", || {
        playlist(&nodes[0], "one player") == 200 && playlist(&nodes[0], "last") == 200
    });
}

#[test]
fn no_viewer_gets_past_its_tokens_limit_while_the_node_that_counts_dies_and_another_joins() {
    let redis = Redis::start();
    let [a, b, mut dying] = Node::cluster(&redis, &[]);
    let _publisher = a.push("a");
    let tokens = Vec::from_iter((0..24).map(|id| token_with(json!({"play": ["a"], "jti": id, "max_viewers": 1}))));
    let _viewers = Vec::from_iter(tokens.iter().map(|token| ask(&a, "PULL", "a", token).unwrap()));
    let are_all_counted = |node: &Node| {
        let refusals =
            Vec::from_iter(tokens.iter().map(|token| ask(node, "PULL", "a", token).err().expect("a refusal")));
        refusals.iter().all(|refusal| refusal.contains("as many viewers"))
    };
    dying.process.kill();
    eventually("a new count", || are_all_counted(&b));
    let [newcomer] = Node::cluster(&redis, &[]);
    assert!(are_all_counted(&newcomer));
}

#[test]
fn what_a_player_asks_before_it_plays_takes_no_seat() {
    let node = Node::start(&[]);
    let _publisher = live(&node, "a");
    let single = token_with(json!({"play": ["a", "b"], "max_viewers": 1}));
    for path in ["/json_b.js", "/b.jpg", "/hls/b/llhls.m3u8", "/hls/b/master.m3u8"] {
        let status = |token| request("GET", node.port, &format!("{path}?tkn={token}"), &[]).status;
        assert_eq!((status(single.as_str()), status("")), (404, 401), "{path}");
    }
    let _viewer = ask(&node, "PULL", "a", &single).unwrap();
    assert!(ask(&node, "PULL", "a", &single).is_err());
}

#[test]
fn a_session_ends_with_its_token_only_if_that_is_set() {
    let nodes = ["true", "false"].map(|ends| Node::start(&[("WEIR_END_EXPIRED_SESSIONS", ends)]));
    let mut publishers = nodes.each_ref().map(|node| node.push("a"));
    let brief = token_with(json!({"sub": "PULL:a", "exp": unix_seconds() + 4}));
    let [mut ended, mut kept] = nodes.each_ref().map(|node| ask(node, "PULL", "a", &brief).unwrap());
    assert_eq!(last_word(&mut ended), "the token has expired");
    assert_eq!(kept.hear_within(seconds(1)), Heard::Nothing);
    publishers[1].put(1);
    assert_eq!(kept.take(), 1);
}
