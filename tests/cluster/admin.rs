use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

use serde_json::{Value, json};
use weir_testkit::*;

fn ids(items: &[Value]) -> Vec<&str> {
    items.iter().map(|item| item["id"].as_str().unwrap()).collect()
}

fn all_pages(node: &Node, path: &str) -> Vec<Value> {
    let mut items = Vec::new();
    let mut cursor = Some(String::new());
    while let Some(next) = cursor {
        let page = node.api(&format!("{path}&cursor={next}"));
        items.extend_from_slice(page["items"].as_array().unwrap());
        cursor = page["next"].as_str().map(Into::into);
    }
    items
}

#[test]
fn any_node_describes_the_whole_cluster() {
    let redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let id = "room/1\u{1b}[2J";
    let mut publisher = a.push(id);
    let mut viewers = [a.pull(id), b.pull(id), b.pull(id)];
    publisher.put(1);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([1]));

    let mut stream = c.items("streams").remove(0);
    assert!(stream["epoch"].take().is_string());
    let nodes = json!([
        {"id": a.id, "site": null, "viewers": 1, "relays": 1, "path": [a.id]},
        {"id": b.id, "site": null, "viewers": 2, "relays": 0, "path": [a.id, b.id]},
    ]);
    let expected = json!({"id": id, "source_node": a.id, "site": null, "state": "live", "shape": "fragments", "epoch": null, "bitrate": 80_000, "viewers": 3, "nodes": nodes, "left_out": [], "rules": []});
    assert_eq!(stream, expected);
    let nodes = c.items("nodes");
    assert_eq!(ids(&nodes), [&a.id, &b.id, &c.id]);
    assert_eq!(
        [&nodes[1]["version"], &nodes[1]["draining"], &nodes[1]["load"]["viewers"]],
        [&json!(env!("CARGO_PKG_VERSION")), &json!(false), &json!(2)]
    );
    let sessions = c.items(&format!("sessions?role=viewer&node={}&stream={}", b.id, encode(id)));
    assert_eq!(sessions.iter().map(|session| &session["bytes"]).collect::<Vec<_>>(), [10_000, 10_000]);
    for (node, metric, value) in [
        (&b, "viewers", 2),
        (&b, "sent_bytes_total{to=\"viewer\"}", 20_000),
        (&b, "received_bytes_total{from=\"relay\"}", 10_000),
        (&a, "sent_bytes_total{to=\"relay\"}", 10_000),
        (&a, "streams{role=\"source\"}", 1),
        (&c, "redis_up", 1),
    ] {
        assert_eq!(node.metric(metric), value, "{metric}");
    }
    assert!(!a.admin("GET", "/metrics").body.contains("room"));

    let table = run(weir().args(["status", "--url", &format!("http://127.0.0.1:{}", c.admin_port)]));
    let row = table.lines().last().unwrap().split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(row, format!("room/1\\u{{1b}}[2J live {0} fragments 80.0 kbit/s 3 {0}=1 {1}=2", a.id, b.id));
    assert!(table.contains(&c.id));
}

#[test]
fn lists_are_paged_and_filtered_across_nodes() {
    let redis = Redis::start();
    let nodes: [Node; 3] = Node::cluster(&redis, &[]);
    let names: Vec<_> = (0..25).map(|number| format!("é {number:02}")).collect();
    let _clients: Vec<_> =
        names.iter().enumerate().map(|(index, id)| (nodes[index % 2].push(id), nodes[2].pull(id))).collect();
    let streams = all_pages(&nodes[1], "streams?limit=4");
    assert_eq!(ids(&streams), names);
    assert!(streams.iter().all(|stream| stream["viewers"] == 1 && stream["nodes"].as_array().unwrap().len() == 2));
    assert_eq!(
        ids(&all_pages(&nodes[0], &format!("streams?limit=2&search=%20%C3%A9%202%20&source_node={}", nodes[0].id))),
        ["é 20", "é 22", "é 24"]
    );
    assert_eq!(all_pages(&nodes[0], "sessions?limit=7").len(), 75);
    assert_eq!(all_pages(&nodes[0], "nodes?limit=1").len(), 3);
}

#[test]
fn an_operator_kicks_and_ends_through_any_node() {
    let redis = Redis::start();
    let [a, b, c] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("x/y");
    let mut kicked = b.pull("x/y");
    let mut viewers = [a.pull("x/y"), b.pull("x/y")];
    let session = c.items(&format!("sessions?node={}", b.id)).remove(0);
    assert_eq!(c.admin("DELETE", &format!("/api/v1/sessions/{}", session["id"].as_str().unwrap())).status, 204);
    assert!(kicked.expect_error("PROTOCOL_ERROR").contains("operator"));
    publisher.put(1);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([1]));

    assert_eq!(c.admin("DELETE", "/api/v1/streams/x%2Fy").status, 204);
    assert!(publisher.expect_error("PUSH_ERROR").contains("operator"));
    viewers.iter_mut().for_each(Client::expect_end);
    assert_eq!(c.admin("DELETE", "/api/v1/streams/x/y").status, 404);
}

#[test]
fn the_event_feed_tells_what_happens_on_other_nodes() {
    let redis = Redis::start();
    let [a] = Node::cluster(&redis, &[]);
    let mut socket = TcpStream::connect(("127.0.0.1", a.admin_port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(socket, "GET /api/v1/events HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {ADMIN_TOKEN}\r\n\r\n")
        .unwrap();
    let mut lines = BufReader::new(socket).lines().map(Result::unwrap);
    assert!(lines.any(|line| line == "content-type: text/event-stream"));
    let mut events = lines.filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());

    let [b] = Node::cluster(&redis, &[("WEIR_GRACE", "0"), ("WEIR_DRAIN_DELAY", "1s")]);
    let mut expect = |kind: &str, stream: Value| {
        let event = events.next().unwrap();
        assert_eq!([&event["type"], &event["stream"], &event["node"]], [&json!(kind), &stream, &json!(b.id)]);
    };
    expect("node.joined", Value::Null);
    drop(b.push("two\n\nlines"));
    ["stream.live", "stream.lost", "stream.ended"].into_iter().for_each(|kind| expect(kind, json!("two\n\nlines")));
    b.process.signal(Signal::TERM);
    ["node.draining", "node.left"].into_iter().for_each(|kind| expect(kind, Value::Null));
}

#[test]
fn errors_are_problem_documents_and_every_documented_route_exists() {
    let node = Node::start(&[]);
    for (method, path, status) in [
        ("GET", "streams?limit=0", 400),
        ("GET", "streams?cursor=!", 400),
        ("GET", "sessions?role=king", 400),
        ("GET", &format!("streams/{}", "x".repeat(256)), 400),
        ("DELETE", "sessions/junk", 404),
        ("POST", "nodes/nobody/drain", 404),
        ("GET", "nothing", 404),
        ("DELETE", "nodes", 405),
    ] {
        let response = node.admin(method, &format!("/api/v1/{path}"));
        assert_eq!(
            (response.status, &response.headers["content-type"][..]),
            (status, "application/problem+json"),
            "{path}"
        );
        assert!(response.json()["status"] == status && response.json()["detail"].is_string());
    }
    let document = node.api("openapi.json");
    let routes = document["paths"].as_object().unwrap();
    assert!(routes.len() >= 20);
    for (path, operations) in routes.iter().filter(|(path, _)| !path.ends_with("events")) {
        for method in operations.as_object().unwrap().keys() {
            let response = node.admin(&method.to_uppercase(), &path.replace("{id}", "x"));
            assert!(response.status != 405 && !response.body.contains("no such route"), "{method} {path}");
        }
    }
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some(), "{reference:.60}");
    }
}

#[test]
fn a_full_node_still_answers_the_others() {
    let redis = Redis::start();
    let [a] = Node::cluster(&redis, &[]);
    let [full] = Node::cluster(&redis, &[("WEIR_LIMIT_TOTAL", "1")]);
    let mut publisher = None;
    eventually("the only slot", || {
        publisher = Client::connect(full.port).ok();
        publisher.is_some()
    });
    let mut publisher = publisher.unwrap().begin("PUSH", "a", "");
    assert_eq!(request("GET", full.port, "/", &[]).status, 503);
    assert_eq!(request("POST", full.port, "/cluster/node", &[]).status, 401);
    let sessions = a.api("sessions");
    assert_eq!((&sessions["partial"], &sessions["items"][0]["stream"]), (&false.into(), &"a".into()));
    let kick = format!("/api/v1/sessions/{}", sessions["items"][0]["id"].as_str().unwrap());
    assert_eq!(a.admin("DELETE", &kick).status, 204);
    publisher.expect_error("PUSH_ERROR");
}
