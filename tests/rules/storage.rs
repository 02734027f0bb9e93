//! Storage that does not last.

use serde_json::json;
use weir_testkit::*;

use super::*;

const FLEETING: (&str, &str) = ("WEIR_STORAGE_LASTS", "false");
const REMEDY: &str = "accept the loss with storage.ephemeral";

#[test]
fn settings_and_rules_that_would_record_to_it_are_refused_unless_the_loss_is_accepted() {
    let rule = json!({"match": "*", "record": true});
    for (name, value) in [("WEIR_CHANNEL_RECORD", "true"), ("WEIR_RULES", &json!([rule]).to_string())] {
        let config = |more: &[(&str, &str)]| {
            weir().arg("config").envs([FLEETING, (name, value)]).envs(more.iter().copied()).output().unwrap()
        };
        assert!(String::from_utf8(config(&[]).stderr).unwrap().contains(REMEDY), "{name}");
        assert!(config(&[("WEIR_S3_BUCKET", "media")]).status.success());
    }
    let refused = Node::start(&[FLEETING]).try_put_rule("all", &rule);
    assert!(refused.status == 409 && refused.body.contains(REMEDY), "{}", refused.body);

    let node = Node::start(&[FLEETING, ("WEIR_STORAGE_EPHEMERAL", "true")]);
    node.put_rule("all", rule);
    let _publisher = feed(&node, "a", &piece(0, 5));
    await_duration(&node, "a", 2.0);
}

#[test]
fn a_rule_from_another_node_fails_with_the_remedy_and_the_stream_plays_on() {
    let redis = Redis::start();
    let [other] = Node::cluster(&redis, &[]);
    let [node] = Node::cluster(&redis, &[FLEETING]);
    other.put_rule("all", json!({"match": "*", "record": true}));
    let _publisher = feed(&node, "a", &piece(0, 5));
    await_job(&node, "record", |job| job["last_error"].as_str().is_some_and(|error| error.contains(REMEDY)));
    assert!(!node.playlist("a").paths.is_empty() && node.items("recordings").is_empty());
}

#[test]
fn a_publish_that_the_application_wants_recorded_plays_unrecorded() {
    let application = Application::start("x-record: true\r\n");
    let node = Node::start(&[&application.variables()[..], &[FLEETING, ("WEIR_ENCODER_CAPACITY", "auto")]].concat());
    let url = format!("rtmp://127.0.0.1:{}/a/good", node.rtmp_port);
    let source = piece(0, 60);
    let _streamer = Process::spawn(command().args(["-re", "-i"]).arg(source).args(["-c", "copy", "-f", "flv", &url]));
    eventually("the refusal", || node.process.output().contains(REMEDY));
    assert!(!node.playlist("a").paths.is_empty() && node.items("recordings").is_empty());
    assert!(application.events().iter().all(|event| !event.values().any(|value| value == "HLS-VOD")));
}
