//! Routes with their fields, both as documented and as answered, and metrics.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
};

use serde_json::{Value, json};
use weir_testkit::*;

use super::{
    Listing, Version, expect_kept, list_fields,
    scene::{COMMANDS_AUTHORIZATION, Scene},
};

/// Goes through references, since a schema's name is not something that a client sends or gets.
fn list_schema(path: &str, schema: &Value, document: &Value, listing: &mut Listing) {
    let all = |key: &str| schema[key].as_array().into_iter().flatten();
    if let Some(reference) = schema["$ref"].as_str() {
        return list_schema(path, document.pointer(&reference[1..]).unwrap(), document, listing);
    }
    let types = all("type").chain([&schema["type"]]).filter_map(Value::as_str);
    listing
        .extend(types.filter(|name| !["object", "array", "null"].contains(name)).map(|name| format!("{path}: {name}")));
    listing.extend(all("enum").map(|choice| format!("{path} may be {choice}")));
    all("oneOf").chain(all("allOf")).for_each(|part| list_schema(path, part, document, listing));
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        list_schema(&format!("{path}.{name}"), field, document, listing);
    }
    if schema["items"].is_object() {
        list_schema(&format!("{path}[]"), &schema["items"], document, listing);
    }
}

pub fn openapi(version: &Version) -> Listing {
    let document = version.start(&[]).api("openapi.json");
    let mut listing = Listing::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap() {
            let route = format!("{} {path}", method.to_uppercase());
            for parameter in operation["parameters"].as_array().into_iter().flatten() {
                let name = parameter["name"].as_str().unwrap();
                list_schema(&format!("{route} takes {name}"), &parameter["schema"], &document, &mut listing);
            }
            let request = ("request".to_owned(), operation["requestBody"].clone());
            for (status, message) in operation["responses"].as_object().unwrap().clone().into_iter().chain([request]) {
                listing.extend(message.is_object().then(|| format!("{route} {status}")));
                for body in message["content"].as_object().into_iter().flat_map(|kinds| kinds.values()) {
                    list_schema(&format!("{route} {status} body"), &body["schema"], &document, &mut listing);
                }
            }
        }
    }
    listing
}

/// Each metric's type, and each of its series.
pub fn metrics(version: &Version) -> Listing {
    let text = version.start(&[]).admin("GET", "/metrics").body;
    let types = text.lines().filter(|line| line.starts_with("# TYPE "));
    let series = text.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap().0);
    let any_version = |line: &str| match line.split_once("{version=") {
        Some((name, _)) => format!("{name}{{version}}"),
        None => line.into(),
    };
    types.chain(series).map(any_version).collect()
}

fn list_response(route: &str, response: &Response, listing: &mut Listing) {
    let kind = response.headers.get("content-type").map_or("", |kind| kind.split(';').next().unwrap());
    listing.insert(format!("{route} {} {kind}", response.status).trim_end().into());
    if let Ok(body) = serde_json::from_str(&response.body) {
        list_fields(&format!("{route} body"), &body, listing);
    }
}

fn list_public(node: &Node, listing: &mut Listing) {
    let signed = |path: &str, stream: &str| format!("{path}?tkn={}", token(SECRET, "PULL", stream));
    for path in ["/healthz", "/readyz", "/weir.js", "/watch/a", "/json_a.js", "/hls/a/index.m3u8"] {
        list_response(&format!("GET {path}"), &node.get(&signed(path, "a")), listing);
    }
    list_response("GET a segment", &node.get(&node.playlist("a").paths[0]), listing);
    list_response("GET /hls/one/master.m3u8", &node.get(&signed("/hls/one/master.m3u8", "one")), listing);
    for path in ["/commands/capacity", "/commands/report"] {
        let response = request("GET", node.port, path, &[("authorization", COMMANDS_AUTHORIZATION)]);
        list_response(&format!("GET {path}"), &response, listing);
    }
    let bearer = format!("Bearer {}", token(SECRET, "PUSH", "b"));
    let headers = [("content-type", "application/sdp"), ("authorization", &bearer)];
    let created = send("POST", node.port, "/whip/b", &headers, OFFER);
    list_response("POST /whip/b", &created, listing);
    let location = url::Url::parse("http://node/whip/b").unwrap().join(&created.headers["location"]).unwrap();
    list_response("DELETE its location", &request("DELETE", node.port, location.path(), &headers), listing);
    list_response(
        "POST /whep/b, with a publisher's token,",
        &send("POST", node.port, "/whep/b", &headers, OFFER),
        listing,
    );
}

fn list_websockets(node: &Node, listing: &mut Listing) {
    for path in ["/", "/ws", "/a.mp4", "/a.webm", "/a.mkv", "/a.raw", "/a.h264", "/json_a.js", "/one/good/probe"] {
        let opened = Transport::open(node, &format!("{path}?tkn={}", token(SECRET, "PULL", "a")));
        listing.extend(opened.is_ok().then(|| format!("websocket {path}")));
    }
    let mut viewer = node.watch("a.mp4", "");
    for (request, answer) in [("request_codec_data", "codec_data"), ("play", "on_time")] {
        let message = viewer.ask(json!({"type": request}), answer);
        list_fields(&format!("websocket /a.mp4 {answer}"), &message, listing);
    }
}

fn list_admin(node: &Node, listing: &mut Listing) {
    let lists = ["nodes", "streams", "streams/a", "sessions", "channels", "servers", "encoders", "jobs", "console"];
    let tables = ["rules", "rules/kept", "bans", "usage", "usage.csv", "recordings"];
    for path in lists
        .into_iter()
        .chain(tables)
        .chain(["nodes?limit=0", "sessions?limit=1"])
        .map(|path| format!("/api/v1/{path}"))
    {
        list_response(&format!("admin GET {path}"), &node.admin("GET", &path), listing);
    }
    for path in ["/", "/weir.js", "/healthz", "/readyz", "/metrics"] {
        list_response(&format!("admin GET {path}"), &node.admin("GET", path), listing);
    }
    let headers = [("content-type", "application/json"), ("authorization", &format!("Bearer {ADMIN_TOKEN}"))];
    let asked = json!({"action": "play", "stream": "a"}).to_string();
    list_response(
        "admin POST /api/v1/tokens",
        &send("POST", node.admin_port, "/api/v1/tokens", &headers, &asked),
        listing,
    );
}

/// These end the scene, and the event feed tells of it.
fn list_actions(node: &Node, listing: &mut Listing) {
    let mut socket = TcpStream::connect(("127.0.0.1", node.admin_port)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(socket, "GET /api/v1/events HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {ADMIN_TOKEN}\r\n\r\n").unwrap();
    let mut feed = BufReader::new(socket).lines().map(Result::unwrap);
    assert!(feed.any(|line| line.starts_with("content-type")));

    let session = node.items("sessions?role=viewer")[0]["id"].as_str().unwrap().to_owned();
    let kicked = node.admin("DELETE", &format!("/api/v1/sessions/{session}"));
    list_response("admin DELETE /api/v1/sessions/{id}", &kicked, listing);
    for path in ["/api/v1/channels/one", "/api/v1/streams/a"] {
        list_response(&format!("admin DELETE {path}"), &node.admin("DELETE", path), listing);
    }
    let headers = [("authorization", COMMANDS_AUTHORIZATION), ("x-streaming-channel", "one"), ("x-streaming-id", "*")];
    list_response("POST /commands/close", &request("POST", node.port, "/commands/close", &headers), listing);
    let mut events =
        feed.take(1000).filter_map(|line| serde_json::from_str::<Value>(line.strip_prefix("data: ")?).ok());
    let ended = events.find(|event| event["stream"] == "a" && event["type"] == "stream.ended").unwrap();
    list_fields("admin event stream.ended", &ended, listing);
    let drained = node.admin("POST", "/api/v1/nodes/released/drain");
    list_response("admin POST /api/v1/nodes/{id}/drain", &drained, listing);
}

/// The status, the type and the fields of what a running node answers.
pub fn answers(version: &Version) -> Listing {
    let scene = Scene::start(version);
    let mut listing = Listing::new();
    for list in [list_admin, list_public, list_websockets, list_actions] {
        list(&scene.node, &mut listing);
    }
    listing
}

#[test]
fn every_documented_route_parameter_and_field_is_kept() {
    expect_kept("openapi.txt", &openapi(&Version::today()));
}

#[test]
fn every_route_answers_with_the_status_and_the_fields_that_it_had() {
    expect_kept("routes.txt", &answers(&Version::today()));
}

#[test]
fn every_metric_keeps_its_type_and_its_labels() {
    expect_kept("metrics.txt", &metrics(&Version::today()));
}
