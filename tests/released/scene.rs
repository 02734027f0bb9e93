//! A node with one of everything, so that no list is empty and no key of Redis is missing.

use std::fs;

use serde_json::json;
use weir_testkit::{ffmpeg::*, *};

use super::Version;

pub const COMMANDS_AUTHORIZATION: &str = "Bearer for-commands";

/// The stream `a` is live and watched, and `over` has ended. The channel `one` has a job, and an event that waits.
/// So do the stream events. There is a rule and a ban, which concern none of these.
pub struct Scene {
    pub node: Node,
    pub redis: Redis,
    _application: Application,
    _clients: [Client; 4],
}

impl Scene {
    pub fn start(version: &Version) -> Self {
        let redis = Redis::start();
        let application = Application::start("x-resolutions: 160x90-25\r\nx-record: true\r\n");
        application.set_down(true);
        let own = [
            ("WEIR_REDIS_URL", &*redis.url()),
            ("WEIR_NODE_ID", "released"),
            ("WEIR_COMMANDS_AUTHORIZATION", COMMANDS_AUTHORIZATION),
            ("WEIR_STREAM_EVENTS_URL", &format!("http://127.0.0.1:{}/", free_port())),
            ("WEIR_WEBHOOK_SECRET", "s"),
            ("WEIR_PUBLIC_URL", "https://live.example.com"),
            ("WEIR_PUBLIC_RTMP_URL", "rtmp://live.example.com"),
        ];
        let node = version.start(&[&own[..], &application.variables()].concat());

        node.put_rule("kept", json!({"match": "other/*", "record": true, "retention": "7d"}));
        assert_eq!(node.post("bans", &json!({"sub": "thief", "duration": "1h", "reason": "theft"})).status, 201);
        node.push("over").say("CLOSE");
        let mut publisher = node.push("a");
        let mut viewer = node.pull("a");
        publisher.put_bytes(&fs::read(clip("ts", &format!("{SOURCES} {USUAL} -t 1"))).unwrap());
        viewer.take_bytes();

        let mut server = Control::connect(&node, "rtmp", &[]);
        let mut encoder = Control::encoder(&node, 2);
        server.request("one", "good").expect("PUBLISH-ACCEPT");
        let job = encoder.expect("ENCODE-START");
        let output = "Stream-Type: HLS-LIVE\nResolution: 160x90-25\nIndex-file: hls/one/id/160x90-25/live.m3u8";
        encoder.say_of("STREAM-AVAILABLE", &job, output);
        eventually("the event to wait", || application.refused() > 0);
        eventually("the rendition", || node.items("channels")[0]["renditions"][0].is_string());
        let record = |stream| redis.query::<Option<String>>(&["HGET", "weir:{weir}:records", stream]);
        eventually("the records", || {
            record("a").is_some() && record("over").is_some_and(|text| text.contains("ended"))
        });
        eventually("usage", || !node.items("usage").is_empty());
        Self { node, redis, _application: application, _clients: [publisher, viewer, server.0, encoder.0] }
    }
}
