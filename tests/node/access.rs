use std::fs;

use serde_json::json;
use weir_testkit::*;

fn ask(node: &Node, action: &str, token: &str) -> String {
    let mut client = node.connect();
    client.say(&format!("{action}:stream=a&auth={token}"));
    match client.hear() {
        Heard::Text(kind, params) => params.get("code").cloned().unwrap_or(kind),
        other => panic!("{other:?}"),
    }
}

#[test]
fn both_token_forms_open_their_own_action_and_stream_and_none_is_logged() {
    let secrets = [("PUSH_SECRET", "push-secret"), ("PULL_SECRET", "pull-secret"), ("JWT_SECRET", "jwt-secret")];
    let node = Node::start(&[&secrets[..], &[("WEIR_LOG_LEVEL", "trace"), ("WEIR_LOG_FORMAT", "json")]].concat());
    let sid = |sub: &str, sid: &str| sign("jwt-secret", &json!({"sub": sub, "sid": sid}));
    let cases = [
        ("PUSH", token("push-secret", "PUSH", "a"), "OK"),
        ("PULL", token("pull-secret", "PULL", "a"), "OK"),
        ("PUSH", sid("stream_publish", "a"), "OK"),
        ("PULL", sid("stream_play", "a"), "OK"),
        ("PUSH", sid("stream_play", "a"), "AUTH_ERROR"),
        ("PULL", sid("stream_play", "b"), "AUTH_ERROR"),
        ("PUSH", token("pull-secret", "PUSH", "a"), "AUTH_ERROR"),
        ("PULL", token(SECRET, "PULL", "a"), "AUTH_ERROR"),
        ("PULL", sign("pull-secret", &json!({"sub": "PULL:a", "exp": 1})), "AUTH_ERROR"),
        ("PULL", "&relay_node=1&epoch=1-1&handover=true".into(), "AUTH_ERROR"),
    ];
    for (action, token, expected) in &cases {
        assert_eq!(ask(&node, action, token), *expected, "{action} {token}");
    }
    assert_eq!(Client::connect_with(node.port, "/", b"", &[("x-weir-node", &cases[0].1)], None).err(), Some(Some(403)));
    eventually("a refusal in the log", || node.process.output().contains("a connection was refused"));
    let log = node.process.output();
    assert!(log.lines().all(|line| serde_json::from_str::<serde_json::Value>(line).is_ok()));
    assert!(!log.contains("eyJ") && !log.contains("-secret") && !log.contains(ADMIN_TOKEN), "{log}");
}

#[test]
fn playing_can_be_opened_and_publishing_shut() {
    let node = Node::start(&[("WEIR_PUBLIC_PLAY", "true"), ("PUSH_ALLOWED", "NO")]);
    assert_eq!(ask(&node, "PULL", ""), "OK");
    assert_eq!(ask(&node, "PUSH", &token(SECRET, "PUSH", "a")), "PUSH_ERROR");
}

#[test]
fn a_secret_is_rotated_through_its_files_without_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let [current, previous] = ["current", "previous"].map(|name| folder.path().join(name).display().to_string());
    fs::write(&current, "one\n").and(fs::write(&previous, "")).unwrap();
    let node = Node::start(&[("PULL_SECRET_FILE", &current), ("PULL_SECRET_PREVIOUS_FILE", &previous)]);
    let opens = |secret| ask(&node, "PULL", &token(secret, "PULL", "a")) == "OK";
    assert!(opens("one") && !opens("two"));
    fs::write(&previous, "one\n").and(fs::write(&current, "two\n")).unwrap();
    eventually("both secrets to open", || opens("two") && opens("one"));
    fs::write(&previous, "").unwrap();
    eventually("the old secret to be refused", || !opens("one"));
    fs::write(&current, "").unwrap();
    eventually("the empty file to be reported", || node.process.output().contains("keeping the old secrets"));
    assert!(opens("two") && ask(&node, "PULL", "") == "AUTH_ERROR");
}

#[test]
fn the_admin_listener_wants_its_token_for_all_but_the_probes() {
    let node = Node::start(&[]);
    for path in ["/healthz", "/readyz"] {
        assert_eq!([node.port, node.admin_port].map(|port| request("GET", port, path, &[]).status), [200, 200]);
    }
    for path in ["/metrics", "/api/v1/nodes", "/api/v1/streams", "/api/v1/events", "/nothing"] {
        for headers in [&[][..], &[("authorization", "Bearer wrong")], &[("authorization", "Bearer ")]] {
            assert_eq!(request("GET", node.admin_port, path, headers).status, 401);
        }
        assert_eq!(request("GET", node.port, path, &[]).status, 404);
    }
}

#[test]
fn a_web_page_cannot_use_an_admin_listener_that_has_no_token() {
    let node = Node::start(&[("WEIR_ADMIN_TOKEN", "")]);
    let status = |headers: &[(&str, &str)]| request("GET", node.admin_port, "/api/v1/nodes", headers).status;
    assert_eq!(
        [status(&[]), status(&[("origin", "https://example.com")]), status(&[("host", "example.com")])],
        [200, 403, 403]
    );
}

#[test]
fn the_previous_admin_token_opens_the_api_during_a_rotation() {
    let node = Node::start(&[("WEIR_ADMIN_TOKEN_PREVIOUS", "earlier")]);
    let status = |token| {
        request("GET", node.admin_port, "/api/v1/nodes", &[("authorization", &format!("Bearer {token}"))]).status
    };
    assert_eq!([ADMIN_TOKEN, "earlier", "other"].map(status), [200, 200, 401]);
}
