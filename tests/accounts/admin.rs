//! The token that only reads, and the log of what operators do.

use serde_json::json;
use weir_testkit::*;

#[test]
fn the_second_token_reads_everything_changes_nothing_and_sees_no_secret() {
    let node = Node::start(&[("WEIR_ADMIN_READ_TOKEN", "for dashboards")]);
    let away = free_port();
    let [source, target] =
        [format!("rtsp://user:hush@127.0.0.1:{away}/hush"), format!("rtmp://127.0.0.1:{away}/hush?k=hush")];
    node.put_rule("a", json!({"match": "a", "source": source, "restream": [target]}));
    let _publisher = node.push("a");
    let call =
        |method, path: &str| request(method, node.admin_port, path, &[("authorization", "Bearer for dashboards")]);
    let document = node.api("openapi.json");
    for (path, operations) in
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| !path.ends_with("/events"))
    {
        for method in ["GET", "POST", "PUT", "DELETE"]
            .into_iter()
            .filter(|method| operations.get(method.to_lowercase()).is_some())
        {
            let response = call(method, &path.replace("{id}", "a"));
            let allowed: &[u16] = if method == "GET" && !path.contains("/pictures/") { &[200, 404] } else { &[403] };
            assert!(
                allowed.contains(&response.status) && !response.body.contains("hush"),
                "{method} {path}: {}",
                response.body
            );
        }
    }
    assert_eq!(call("GET", "/api/v1/rules/a").json()["source"], format!("rtsp://127.0.0.1:{away}/…"));
    assert_eq!(node.api("rules/a")["source"], source);
    assert_eq!(
        [call("GET", "/api/v1/console").json()["read_only"].clone(), node.api("console")["read_only"].clone()],
        [true, false]
    );
}

#[test]
fn each_action_is_logged_with_its_origin() {
    let node = Node::start(&[("WEIR_PROXY_TRUSTED", "127.0.0.1")]);
    let _publisher = node.push("a");
    let headers = [("authorization", &*format!("Bearer {ADMIN_TOKEN}")), ("x-forwarded-for", "192.0.2.7")];
    assert_eq!(request("DELETE", node.admin_port, "/api/v1/streams/a", &headers).status, 204);
    let signed = node.post("tokens", &json!({"action": "play", "stream": "a"})).json()["token"].clone();
    for line in [
        r#"method=DELETE path="/api/v1/streams/a" status=204 origin=192.0.2.7"#,
        r#"path="/api/v1/tokens" status=200 origin=127.0.0.1"#,
    ] {
        eventually(line, || node.process.output().contains(line));
    }
    assert!(!node.process.output().contains(signed.as_str().unwrap()) && !node.process.output().contains(ADMIN_TOKEN));
}

#[test]
fn without_redis_only_a_streams_own_node_says_that_it_has_ended_it() {
    let mut redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewer = b.pull("a");
    redis.process.kill();
    eventually("the outage", || b.metric("redis_up") == 0);
    assert_eq!(b.admin("DELETE", "/api/v1/streams/a").status, 503);
    publisher.put(0);
    assert_eq!(viewer.take(), 0);
    assert_eq!(a.admin("DELETE", "/api/v1/streams/a").status, 204);
    viewer.expect_end();
}

#[test]
fn a_node_that_has_never_reached_redis_says_that_its_lists_are_partial() {
    let mut redis = Redis::start();
    redis.process.kill();
    let [node] = Node::cluster(&redis, &[]);
    assert_eq!(node.api("console")["redis_up"], false);
    for list in ["nodes", "streams", "sessions", "channels", "jobs", "recordings", "rules", "bans"] {
        let page = node.api(list);
        assert_eq!([&page["partial"], &page["unreachable"]], [&json!(true), &json!([])], "{list}");
    }
}
