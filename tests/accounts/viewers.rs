//! HLS viewers are counted, listed and kicked as others are.

use serde_json::json;
use weir_testkit::*;

use super::{live, token_with};

fn viewers(node: &Node) -> u64 {
    node.api("streams/a")["viewers"].as_u64().unwrap()
}

#[test]
fn five_hundred_viewers_behind_round_robin_count_once_each_and_add_no_redis_traffic() {
    let redis = Redis::start();
    // The longer the target duration, the longer a viewer counts after a request, however busy the machine is.
    let nodes: [Node; 3] = Node::cluster(&redis, &[("WEIR_HLS_TARGET_DURATION", "20s")]);
    let _publisher = live(&nodes[0], "a");
    nodes.iter().for_each(|node| drop(node.playlist("a")));
    let proxy = Proxy::start(&nodes.each_ref().map(|node| node.port));
    let get =
        |path: &str| Some(request("GET", proxy.port, path, &[])).filter(|response| response.status == 200).expect(path);
    // They all have one token, one address and one user agent.
    let master = format!("/hls/a/master.m3u8?tkn={}", token(SECRET, "PULL", "a"));
    let playlists: Vec<_> = (0..500).map(|_| format!("/hls/a/{}", get(&master).body.lines().last().unwrap())).collect();
    let traffic = || ["publish", "hset", "hget"].map(|command| redis.calls(command)).iter().sum::<u64>();
    let before = traffic();
    (0..2).for_each(|_| playlists.iter().for_each(|path| drop(get(path))));
    // The one more is the test's own first request.
    let listed = || nodes.iter().map(|node| node.metric("viewers")).sum::<u64>();
    eventually("the count", || (500..=501).contains(&listed()));
    assert!(traffic() - before < 250, "{} calls", traffic() - before);
    nodes.iter().for_each(|node| eventually("the stream's count", || (500..=501).contains(&viewers(node))));
    assert!((500..=501).contains(&nodes[1].items("sessions?face=hls&limit=1000").len()));
    eventually("the peak", || nodes[2].items("usage?stream=a")[0]["peak_viewers"].as_u64() >= Some(500));
}

#[test]
fn a_viewer_is_listed_with_its_token_can_be_kicked_alone_and_leaves_by_itself() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let _publisher = live(&a, "a");
    let master = |sub| format!("/hls/a/master.m3u8?tkn={}", token_with(json!({"play": ["a"], "sub": sub})));
    let [kicked, spared] = ["kicked", "spared"].map(|sub| a.playlist_at(&master(sub)).paths.remove(0));
    let mut listed = Vec::new();
    eventually("the viewer", || {
        b.playlist_at(&kicked).download(&[&a, &b]);
        listed = a.items("sessions?search=KICKED");
        listed.first().is_some_and(|session| session["bytes"].as_u64() > Some(10_000))
    });
    assert_eq!(
        json!([listed.len(), listed[0]["face"], listed[0]["role"], listed[0]["stream"]]),
        json!([1, "hls", "viewer", "a"])
    );
    assert_eq!(b.admin("DELETE", &format!("/api/v1/sessions/{}", listed[0]["id"].as_str().unwrap())).status, 204);
    for node in [&a, &b] {
        eventually("the kick", || node.get(&kicked).status == 403);
        assert_eq!(node.get(&spared).status, 200);
    }
    within(2 * PATIENCE, "all to leave", || a.items("sessions?face=hls").is_empty() && viewers(&b) == 0);
}

#[test]
fn open_playing_gives_everyone_the_same_urls_and_counts_by_address_and_user_agent() {
    let node = Node::start(&[("WEIR_PUBLIC_PLAY", "true"), ("WEIR_PROXY_TRUSTED", "127.0.0.1")]);
    let _publisher = live(&node, "a");
    let [first, second] = [(); 2].map(|()| node.get("/hls/a/master.m3u8"));
    assert!(
        first.body == second.body && !first.body.contains('?') && first.headers["cache-control"].contains("public")
    );
    eventually("three viewers", || {
        for (address, agent) in [("192.0.2.1", "a"), ("192.0.2.1", "b"), ("192.0.2.2", "a"), ("192.0.2.1", "a")] {
            request("GET", node.port, "/hls/a/index.m3u8", &[("x-forwarded-for", address), ("user-agent", agent)]);
        }
        node.items("sessions?search=192.0.2.").len() == 3
    });
}

#[test]
fn encoders_jobs_and_relays_are_not_viewers() {
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let key = channel_key("a");
    let mut publisher = Transport::open(&a, &format!("/a/{key}/publish")).unwrap();
    let mut encoder = Transport::open(&a, &format!("/a/{key}/receive")).unwrap();
    publisher.send(&std::fs::read(ffmpeg::clip("webm", "-f lavfi -i sine -c:a libopus -t 3 -live 1")).unwrap());
    encoder.hear();
    let _viewer = b.pull("a");
    let roles = |role| a.items(&format!("sessions?role={role}")).len();
    assert_eq!(["encoder", "relay", "viewer"].map(roles), [1, 1, 1]);
    assert_eq!(viewers(&a), 1);
}
