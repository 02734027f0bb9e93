//! The coordinator, with scripted workers on several nodes.

use std::time::Duration;

use serde_json::json;
use weir_testkit::*;

const PROFILE: &str = "x-resolutions: 1280x720-30~2000, original\r\nx-record: TRUE\r\nx-previews: 256x144, 3\r\n";
const COMMANDS: [(&str, &str); 1] = [("authorization", "bearer for-commands")];

pub fn cluster<const N: usize>(application: &Application) -> (Redis, [Node; N]) {
    let redis = Redis::start();
    let auth =
        [("KEY_VERIFICATION_AUTH", "Basic"), ("KEY_VERIFICATION_AUTH_USER", "a"), ("KEY_VERIFICATION_PASSWORD", "b")];
    let more = [
        NO_ENCODER,
        ("EVENT_CALLBACK_AUTH", "Custom"),
        ("EVENT_CALLBACK_AUTH_CUSTOM", "c d"),
        ("COMMANDS_API_AUTH", "Bearer"),
        ("COMMANDS_API_AUTH_TOKEN", "for-commands"),
    ];
    let nodes = Node::cluster(&redis, &[&application.variables()[..], &auth, &more].concat());
    (redis, nodes)
}

#[test]
fn a_server_on_one_node_gets_an_encoder_on_another_and_a_third_closes_the_stream() {
    let application = Application::start(PROFILE);
    let (_redis, [a, b, c]) = cluster(&application);
    let mut server = Control::connect(&a, "rtmp", &[("x-external-ip", "rtmp.example.com"), ("x-ssl-use", "true")]);
    assert_eq!(server.request("one", "good").expect("PUBLISH-DENY")["Reason"], "no encoder has room");
    let mut encoder = Control::encoder(&b, 2);
    for key in ["bad", "slow", "../path"] {
        assert_eq!(server.request("one", key).expect("PUBLISH-DENY")["Request-ID"], "for-one");
    }
    let (stream, job) = (server.request("one", "good").expect("PUBLISH-ACCEPT"), encoder.expect("ENCODE-START"));
    let asked = application.verifications().pop().unwrap();
    assert_eq!(
        ["x-streaming-channel", "x-user-ip", "authorization"].map(|name| &asked[name][..]),
        ["one", "192.0.2.7", "Basic YTpi"]
    );
    assert_eq!(
        ["Stream-ID", "Stream-Source-Type", "Stream-Source-URI", "Resolutions", "Record", "Previews"]
            .map(|name| &job[name][..]),
        [
            &stream["Stream-ID"],
            "RTMP",
            "rtmps://rtmp.example.com:443/one/good",
            "ORIGINAL,1280x720-30~2000",
            "True",
            "256x144,3"
        ]
    );

    let command = |path: &str| request("GET", c.port, &format!("/commands/{path}"), &COMMANDS).json();
    assert_eq!(command("capacity"), json!({"load": 1, "capacity": 2, "encoderCount": 1}));
    let report = command("report");
    let (active, listed) = (&report["activeStreams"][0], report["streamingServers"].as_array().unwrap());
    assert!(
        active["streamId"] == stream["Stream-ID"]
            && active["encoder"] == report["encoders"][0]["id"]
            && active["encoder"].is_u64()
    );
    assert!(listed.iter().any(|server| server["id"] == active["streamServer"]
        && server["ip"] == "rtmp.example.com"
        && server["ssl"] == true));
    assert!(
        c.items("channels")[0]["encoder"] == c.items("encoders")[0]["id"]
            && c.items("jobs")[0]["channel"] == "one"
            && c.items("servers").len() == 7
    );
    assert_eq!(
        [a.metric("channels"), b.metric("jobs"), b.metric("encoder_capacity"), a.metric("publishes_denied_total")],
        [1, 1, 2, 3]
    );

    let close = |id: &str, authorization: &[_]| {
        request(
            "POST",
            c.port,
            "/commands/close",
            &[authorization, &[("x-streaming-channel", "one"), ("x-streaming-id", id)]].concat(),
        )
        .status
    };
    assert_eq!([close("*", &[]), close("another", &COMMANDS)], [401, 200]);
    assert_eq!(c.items("channels").len(), 1);
    assert_eq!(close("*", &COMMANDS), 200);
    assert_eq!(server.expect("STREAM-KILL")["Stream-ID"], stream["Stream-ID"]);
    assert_eq!(encoder.expect("ENCODE-STOP")["Grace-Period"], "30");
    encoder.say_of("STREAM-CLOSED", &job, "");
    assert_eq!(application.expect(1, "stream-closed")[0]["authorization"], "c d");
    assert!(!a.process.output().contains("good"), "a key reached the log");
}

#[test]
fn racing_requests_get_one_publisher_a_channel_and_fill_encoders_evenly_up_to_their_capacity() {
    let application = Application::start("");
    let (_redis, nodes) = cluster::<3>(&application);
    let mut encoders = [(0, 3), (1, 3), (2, 1)].map(|(node, capacity)| Control::encoder(&nodes[node], capacity));
    let mut servers = nodes.each_ref().map(|node| Control::connect(node, "wss", &[]));
    let mut race = |channels: &[&str]| {
        channels.iter().for_each(|channel| servers.iter_mut().for_each(|server| _ = server.request(channel, "good")));
        let answers = servers
            .iter_mut()
            .flat_map(|server| channels.iter().map(|_| server.hear_within(PATIENCE).unwrap()).collect::<Vec<_>>());
        let mut accepted: Vec<_> = answers
            .filter(|answer| answer["type"] == "PUBLISH-ACCEPT")
            .map(|answer| answer["Stream-Channel"].clone())
            .collect();
        accepted.sort();
        accepted
    };
    assert_eq!(race(&["a", "b", "c"]), ["a", "b", "c"]);
    assert!(nodes[0].items("encoders").iter().all(|encoder| encoder["load"] == 1));
    let mut more = race(&["a", "d", "e", "f", "g", "h", "i"]);
    more.dedup();
    assert!(more.len() == 4 && !more.contains(&"a".into()), "{more:?}");
    let jobs = encoders
        .each_mut()
        .map(|encoder| std::iter::from_fn(|| encoder.hear_within(Duration::from_millis(200))).collect::<Vec<_>>());
    assert_eq!(jobs.each_ref().map(Vec::len), [3, 3, 1]);
    assert!(
        jobs[2][0]["Stream-Source-URI"].starts_with("ws://127.0.0.1:80/") && jobs[2][0]["Stream-Source-Type"] == "WS"
    );
}

#[test]
fn a_lost_encoder_is_replaced_once_another_has_room_and_a_lost_server_stops_its_jobs() {
    let application = Application::start("");
    let (_redis, [a, mut b, c]) = cluster(&application);
    let (mut server, mut first) = (Control::connect(&a, "rtmp", &[]), Control::encoder(&c, 1));
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let (job, mut second) = (first.expect("ENCODE-START"), Control::encoder(&b, 1));
    drop(first);
    // These encoders do not say that they can resume, so they must not write to the same folder.
    assert_ne!(second.expect("ENCODE-START")["Stream-ID"], job["Stream-ID"]);
    application.expect(1, &job["Stream-ID"]);
    let mut third = Control::encoder(&c, 1);
    b.process.kill();
    third.expect("ENCODE-START");
    assert_eq!((server.hear_within(Duration::from_millis(100)), a.metric("jobs_moved_total")), (None, 2));
    drop(third);
    eventually("the job to wait", || c.items("jobs").iter().any(|job| job["reason"] == "no encoder can be reached"));
    assert_eq!((server.hear_within(Duration::from_millis(100)), a.metric("jobs_waiting")), (None, 1));

    let mut fourth = Control::encoder(&c, 0);
    let job = fourth.expect("ENCODE-START");
    assert_eq!(application.expect(3, "stream-closed").len(), 3);
    drop(server);
    assert_eq!(fourth.expect("ENCODE-STOP")["Stream-ID"], job["Stream-ID"]);
}

#[test]
fn a_lost_node_frees_its_channels_and_stops_their_jobs() {
    let application = Application::start("");
    let (_redis, [mut a, b]) = cluster(&application);
    let (mut server, mut other, mut encoder) =
        (Control::connect(&a, "rtmp", &[]), Control::connect(&b, "rtmp", &[]), Control::encoder(&b, 0));
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    encoder.expect("ENCODE-START");
    a.process.kill();
    encoder.expect("ENCODE-STOP");
    other.request("one", "good").expect("PUBLISH-ACCEPT");
}

#[test]
fn late_messages_of_an_old_stream_change_nothing_and_a_claim_outlives_redis() {
    let application = Application::start("");
    let (mut redis, [a, b]) = cluster(&application);
    let (mut server, mut other, mut encoder) =
        (Control::connect(&a, "rtmp", &[]), Control::connect(&b, "rtmp", &[]), Control::encoder(&b, 0));
    let (old, _) = (server.request("one", "good").expect("PUBLISH-ACCEPT"), encoder.expect("ENCODE-START"));
    server.say_of("PUBLISH-END", &old, "");
    encoder.expect("ENCODE-STOP");
    let (new, _) = (server.request("one", "good").expect("PUBLISH-ACCEPT"), encoder.expect("ENCODE-START"));
    server.say_of("PUBLISH-END", &old, "");
    other.say_of("PUBLISH-END", &new, "");
    (0..2).for_each(|_| encoder.say_of("STREAM-CLOSED", &old, ""));
    application.expect(1, "stream-closed");
    redis.restart();
    eventually("the claim to be back", || {
        request("GET", b.port, "/commands/report", &COMMANDS).json()["activeStreams"][0]["streamId"] == new["Stream-ID"]
    });
    eventually("it to be stored", || redis.query::<u64>(&["HLEN", "weir:{weir}:channels"]) == 1);
    assert_eq!(other.request("one", "good").expect("PUBLISH-DENY")["Reason"], "the channel is live already");
    assert_eq!([&mut server, &mut encoder].map(|worker| worker.hear_within(Duration::from_millis(100))), [None, None]);
    assert_eq!(application.events().len(), 1);
    assert_eq!(b.admin("DELETE", "/api/v1/channels/one").status, 204);
    server.expect("STREAM-KILL");
    assert_eq!(b.admin("DELETE", "/api/v1/channels/one").status, 404);
}

#[test]
fn a_wrong_token_is_refused_at_the_handshake_and_without_a_secret_every_token_is() {
    let (node, open) = (Node::start(&[]), Node::start(&[("WEIR_SECRET", "")]));
    let good = sign(SECRET, &json!({"sub": "hls-control"}));
    let status = |node: &Node, token: &str| {
        Client::connect_with(node.port, "/ws/control/hls", b"", &[("x-control-auth-token", token)], None).err()
    };
    let wrong = [
        sign("other", &json!({"sub": "hls-control"})),
        sign(SECRET, &json!({"sub": "rtmp-control"})),
        sign(SECRET, &json!({"sub": "hls-control", "exp": 5})),
        String::new(),
    ];
    assert_eq!(wrong.map(|token| status(&node, &token)), [Some(Some(401)); 4]);
    assert_eq!(
        [status(&node, &good), status(&open, &good), status(&open, "")],
        [None, Some(Some(401)), Some(Some(401))]
    );
    assert_eq!(request("GET", node.port, "/commands/capacity", &[("authorization", "Bearer ")]).status, 401);
}
