//! Every route, with every kind of wrong token.

use std::fs;

use serde_json::{Value, json};
use weir_testkit::{ffmpeg::*, *};

/// Whether a token is refused for what it is.
type Refuses<'a> = Box<dyn Fn(&str) -> bool + 'a>;

fn fragments<'a>(node: &'a Node, action: &'a str) -> Refuses<'a> {
    Box::new(move |token| {
        let mut client = node.connect();
        client.say(&format!("{action}:stream=a&auth={token}"));
        matches!(client.hear(), Heard::Text(_, params) if params.get("code").is_some_and(|code| code == "AUTH_ERROR"))
    })
}

fn signaling<'a>(node: &'a Node, kind: &'a str) -> Refuses<'a> {
    Box::new(move |token| {
        let mut client = Signaling::connect(node);
        client.say(&format!("{kind}\nRequest-ID: 1\nStream-ID: a\nAuth: {token}"));
        client.hear().contains("INVALID_AUTH")
    })
}

fn websocket<'a>(node: &'a Node, path: &str) -> Refuses<'a> {
    let path = path.to_owned();
    Box::new(move |token| matches!(Transport::open(node, &format!("{path}tkn={token}")), Err(Some(401))))
}

/// The token goes in the query, and then in a header.
fn http<'a>(port: u16, method: &'a str, path: &str) -> Refuses<'a> {
    let path = path.to_owned();
    let kind = ("content-type", "application/sdp");
    Box::new(move |token| {
        let body = if method == "POST" { OFFER } else { "" };
        let in_query = send(method, port, &format!("{path}?tkn={token}"), &[kind], body);
        let in_header = send(method, port, &path, &[kind, ("authorization", &format!("Bearer {token}"))], body);
        in_query.status == 401 && in_header.status == 401
    })
}

/// As a player's token, or a publisher's key.
fn rtmp(node: &Node, is_publishing: bool) -> Refuses<'_> {
    Box::new(move |token| {
        let url = format!("rtmp://127.0.0.1:{}/a/{token}", node.rtmp_port);
        let mut ffmpeg = command();
        match is_publishing {
            true => ffmpeg.args("-f lavfi -i sine -t 0.1 -c:a aac -f flv".split(' ')).arg(url),
            false => ffmpeg.args(["-i", &url, "-f", "null", "-"]),
        };
        let said = String::from_utf8(ffmpeg.output().unwrap().stderr).unwrap();
        said.lines().any(|line| line.contains("Server error") && (line.contains("token") || line.contains("key")))
    })
}

fn srt<'a>(node: &'a Node, action: &'a str) -> Refuses<'a> {
    Box::new(move |token| {
        let refusals = || node.metric("refusals_total{reason=\"auth\"}");
        let before = refusals();
        let url = format!("srt://127.0.0.1:{}?streamid={action}:a:{token}", node.srt_port);
        let mut ffmpeg = command();
        match action {
            "publish" => ffmpeg.args("-f lavfi -i sine -t 0.1 -c:a aac -f mpegts".split(' ')).arg(url),
            _ => ffmpeg.args(["-i", &url, "-f", "null", "-"]),
        };
        !ffmpeg.output().unwrap().status.success() && refusals() > before
    })
}

fn wrong_tokens(action: &str) -> [(&'static str, String); 5] {
    [
        ("no token", String::new()),
        ("another stream's", token(SECRET, action, "b")),
        ("the other action's", token(SECRET, if action == "PUSH" { "PULL" } else { "PUSH" }, "a")),
        ("an expired one", sign(SECRET, &json!({"sub": format!("{action}:a"), "exp": 1}))),
        ("another secret's", token("another secret", action, "a")),
    ]
}

/// With these claims in place of the usual ones.
fn claims(action: &str, pattern: &str, other: Value) -> Value {
    let mut claims =
        expiring(json!({"iss": "i", "aud": "w", if action == "PUSH" { "publish" } else { "play" }: [pattern]}));
    claims.as_object_mut().unwrap().extend(other.as_object().unwrap().clone());
    claims
}

fn wrong_provider_tokens(action: &str, keys: &[SigningKey; 3]) -> Vec<(&'static str, String)> {
    let key = &keys[2];
    let good = claims(action, "a", json!({}));
    let unsigned = format!("eyJhbGciOiJub25lIn0.{}.", key.sign(good.clone()).split('.').nth(1).unwrap());
    let but = |other| key.sign(claims(action, "a", other));
    let mut tokens = vec![
        ("a public key as the secret", sign(&keys[0].public_pem, &good)),
        ("no signature", unsigned),
        ("another key of the same id", SigningKey::new("EdDSA", "EdDSA").sign(good)),
        ("another audience's", but(json!({"aud": ["ww"]}))),
        ("no audience", but(json!({"aud": null}))),
        ("another issuer's", but(json!({"iss": "j"}))),
        ("an expired one", but(json!({"exp": 1}))),
        ("one that never expires", but(json!({"exp": null}))),
        ("another address's", but(json!({"bound_address": "192.0.2.1"}))),
        ("the other action's", key.sign(claims(if action == "PUSH" { "PULL" } else { "PUSH" }, "*", json!({})))),
        ("a star in the subject", token(SECRET, action, "*")),
    ];
    let almost = json!({if action == "PUSH" { "publish" } else { "play" }: ["A", "a/*", "aa*", "a*a", "?", "[a]", ""]});
    tokens.push(("patterns that almost match", but(almost)));
    tokens
}

fn right_tokens(action: &str, keys: &[SigningKey; 3]) -> [(&'static str, String); 5] {
    [
        ("one for the stream", token(SECRET, action, "a")),
        ("a pattern under the secret", sign(SECRET, &claims(action, "a*", json!({})))),
        ("RS256", keys[0].sign(claims(action, "a", json!({})))),
        ("ES256", keys[1].sign(claims(action, "*", json!({"aud": ["x", "w"]})))),
        ("EdDSA", keys[2].sign(claims(action, "*a", json!({"bound_address": "127.0.0.0/8"})))),
    ]
}

#[test]
fn a_media_route_opens_only_to_a_current_token_for_its_stream_and_action() {
    let keys = ["RS256", "ES256", "EdDSA"].map(|algorithm| SigningKey::new(algorithm, algorithm));
    let jwks = SigningKey::jwks(&keys).to_string();
    let provider = WebServer::start(move |_| (200, jwks.clone()));
    let own = [("WEIR_JWKS_URL", &provider.url[..]), ("WEIR_JWKS_ISSUER", "i"), ("WEIR_JWKS_AUDIENCE", "w")];
    let node = Node::start(&[&own[..], &[("WEIR_GRACE", "0s")]].concat());
    let tokens = ["PULL", "PUSH"].map(|action| (wrong_provider_tokens(action, &keys), right_tokens(action, &keys)));
    for file in ["hls/a/id/1x1-1/vod-0.m3u8", "hls/a/id/1x1-1/0.ts", "img-preview/a/id/1x1-1/0.jpg"] {
        let file = node.data.path().join(file);
        fs::create_dir_all(file.parent().unwrap()).and_then(|()| fs::write(file, "#EXTM3U\n")).unwrap();
    }
    let mut routes = vec![
        ("PULL", "fragments".to_owned(), fragments(&node, "PULL")),
        ("PULL", "signaling".into(), signaling(&node, "PLAY")),
        ("PULL", "WHEP".into(), http(node.port, "POST", "/whep/a")),
        ("PULL", "RTMP".into(), rtmp(&node, false)),
        ("PULL", "SRT".into(), srt(&node, "read")),
    ];
    for path in ["/json_a.js", "/a.mp4", "/a.webm", "/a.mkv", "/a.raw", "/a.h264"] {
        routes.push(("PULL", format!("websocket {path}"), websocket(&node, &format!("{path}?"))));
    }
    routes.push(("PULL", "GET /json_a.js".into(), http(node.port, "GET", "/json_a.js")));
    let files = "/hls/a/index.m3u8 /hls/a/master.m3u8 /hls/a/1-1-1.ts /hls/a/id/1x1-1/vod-0.m3u8 /hls/a/id/1x1-1/0.ts \
                 /img-preview/a/id/1x1-1/0.jpg /hls/a/llhls.m3u8 /hls/a/v0-ll0x1.m3u8 /hls/a/v0-ts0_1-1.ts \
                 /hls/a/a0-ll0x1_1-1.0.m4s /hls/a/v0-ll0x1_init-1.mp4 /hls/hls/a/ladder/v0-ts0.m3u8 /a.mp4 /a.ts /a.flv /a.jpg";
    for (path, method) in files.split(' ').flat_map(|path| [(path, "GET"), (path, "HEAD")]) {
        routes.push(("PULL", format!("{method} {path}"), http(node.port, method, path)));
    }
    for path in ["/a.mp4", "/a.webm", "/a.mkv", "/a.raw"] {
        routes.push(("PUSH", format!("websocket {path}"), websocket(&node, &format!("{path}?push=1&"))));
    }
    routes.push(("PUSH", "fragments".into(), fragments(&node, "PUSH")));
    routes.push(("PUSH", "signaling".into(), signaling(&node, "PUBLISH")));
    routes.push(("PUSH", "SRT".into(), srt(&node, "publish")));
    routes.push(("PUSH", "WHIP".into(), http(node.port, "POST", "/whip/a")));
    for (action, name, refuses) in routes {
        let (wrong, right) = &tokens[usize::from(action == "PUSH")];
        for (kind, token) in wrong_tokens(action).iter().chain(wrong) {
            assert!(refuses(token), "{action} on {name} takes {kind}");
        }
        for (kind, token) in right {
            assert!(!refuses(token), "{action} on {name} refuses {kind}");
        }
    }
}

#[test]
fn no_stream_token_opens_the_control_routes_or_the_admin_api() {
    let node = Node::start(&[("COMMANDS_API_AUTH", "Bearer"), ("COMMANDS_API_AUTH_TOKEN", "for commands")]);
    let document = node.api("openapi.json");
    assert!(wrong_tokens("PUSH").iter().all(|(_, token)| rtmp(&node, true)(token)));
    let mut routes = Vec::new();
    for (path, operations) in document["paths"].as_object().unwrap() {
        for method in ["GET", "POST", "PUT", "DELETE"]
            .into_iter()
            .filter(|method| operations.get(method.to_lowercase()).is_some())
        {
            let refuses = http(node.admin_port, method, &path.replace("{id}", "a"));
            routes.extend(path.starts_with("/api/").then_some((format!("{method} {path}"), refuses)));
        }
    }
    routes.push(("/metrics".into(), http(node.admin_port, "GET", "/metrics")));
    for (method, path) in [
        ("POST", "/cluster/usage"),
        ("GET", "/commands/report"),
        ("GET", "/commands/capacity"),
        ("POST", "/commands/close"),
    ] {
        routes.push((path.into(), http(node.port, method, path)));
    }
    for path in ["/ws/control/rtmp", "/ws/control/wss", "/ws/control/hls"] {
        let open =
            move |token: &str| Client::connect_with(node.port, path, b"", &[("x-control-auth-token", token)], None);
        routes.push((path.into(), Box::new(move |token| matches!(open(token), Err(Some(401))))));
    }
    for (name, refuses) in routes {
        for (kind, token) in wrong_tokens("PUSH").into_iter().chain([("a publisher's", token(SECRET, "PUSH", "a"))]) {
            assert!(refuses(&token), "{name} takes {kind}");
        }
    }
}
