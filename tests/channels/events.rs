//! Events reach the application at least once and in order, whatever fails.

use weir_testkit::*;

use super::coordinator::cluster;

#[test]
fn events_wait_for_the_application_in_order_and_outlive_the_node_that_raised_them() {
    let application = Application::start("");
    let (_redis, [mut a, b]) = cluster(&application);
    let mut server = Control::connect(&a, "rtmp", &[]);
    let mut encoder = Control::encoder(&b, 0);
    application.set_down(true);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let job = encoder.expect("ENCODE-START");
    for (kind, more) in [("HLS-LIVE", ""), ("HLS-VOD", "Start-Time: 1.5"), ("IMG-PREVIEW", "")] {
        encoder.say_of(
            "STREAM-AVAILABLE",
            &job,
            &format!("Stream-Type: {kind}\nResolution: 2x2-1\nIndex-file: hls/x/{kind}\n{more}"),
        );
    }
    eventually("a first try", || application.refused() > 0);
    server.say_of("PUBLISH-END", &job, "");
    encoder.expect("ENCODE-STOP");
    encoder.say_of("STREAM-CLOSED", &job, "Error-Code: BROKEN\nError-Message: cannot read rtmp://host/one/good");
    eventually("the failure", || b.process.output().contains("BROKEN"));
    let before = application.refused();
    eventually("retries", || application.refused() >= before + 2);
    assert!(!b.process.output().contains("good"), "a key reached the log");
    a.process.kill();
    application.set_down(false);
    application.expect(1, "stream-closed");
    let events = application.events();
    let kinds: Vec<_> =
        events.iter().map(|event| event.get("x-stream-type").unwrap_or(&event["x-event-type"])).collect();
    assert_eq!(kinds, ["HLS-LIVE", "HLS-VOD", "IMG-PREVIEW", "stream-closed"]);
    assert_eq!(
        ["x-streaming-channel", "x-streaming-id", "x-event-type", "x-resolution", "x-index-file", "x-start-time"]
            .map(|name| &events[1][name][..]),
        ["one", &job["Stream-ID"], "stream-available", "2x2-1", "hls/x/HLS-VOD", "1.5"]
    );
    eventually("the backlog to clear", || b.metric("event_backlog") == 0);
}

#[test]
fn events_outlive_a_redis_that_forgets() {
    let application = Application::start("");
    let (mut redis, [node]) = cluster(&application);
    application.set_down(true);
    run(&mut super::streamer(1, &format!("rtmp://127.0.0.1:{}/one/good", node.rtmp_port)));
    eventually("retries", || application.refused() >= 3);
    redis.restart();
    application.set_down(false);
    application.expect(1, "stream-closed");
    assert!(application.events()[0]["x-index-file"].ends_with("/320x180-25/live.m3u8"));
}

#[test]
fn a_lone_node_tells_the_application_after_its_restart_what_it_still_owed() {
    let application = Application::start("");
    let listener = WebServer::start(|_| (500, String::new()));
    let own = [("WEIR_STREAM_EVENTS_URL", &listener.url[..]), ("WEIR_WEBHOOK_SECRET", "s"), ("WEIR_GRACE", "1s")];
    let settings = [&application.variables()[..], &own].concat();
    let mut node = Node::start(&settings);
    application.set_down(true);
    let mut server = Control::connect(&node, "rtmp", &[("x-reports-silence", "true")]);
    let _publisher = node.push("live");
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let kept = || std::fs::read_to_string(node.data.path().join(".tables/outbox.json")).unwrap_or_default();
    eventually("the disk to have both", || kept().contains("stream.started") && kept().contains("one"));
    node.process.signal(Signal::STOP);

    application.set_down(false);
    listener.answer(204, "");
    node.restart();
    let heard = || {
        let taken = listener.calls().into_iter().filter(|call| call.status == 204);
        let mut types: Vec<_> = taken.map(|call| call.json()["type"].as_str().unwrap().to_owned()).collect();
        types.dedup();
        types
    };
    eventually("the start, and the end that the crash was", || heard() == ["stream.started", "stream.ended"]);
    application.expect(1, "stream-closed");
}
