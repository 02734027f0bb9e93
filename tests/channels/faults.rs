//! Faults of Redis and of encoders, none of which may end a broadcast.

use std::time::Duration;

use weir_testkit::*;

const MOMENT: Duration = Duration::from_millis(200);
const OUTPUT: &str = "Stream-Type: HLS-VOD\nResolution: 2x2-1\nIndex-file:";

/// The settings of a node whose only encoders are those of the test.
fn scripted(application: &Application) -> Vec<(&str, &str)> {
    [&application.variables()[..], &[NO_ENCODER]].concat()
}

/// A node whose way to Redis can be broken.
fn behind_proxy(redis: &Redis, application: &Application, delay: Duration) -> (Proxy, Node) {
    let link = Proxy::start(&[redis.port]);
    link.delay(delay);
    let url = format!("redis://127.0.0.1:{}", link.port);
    (link, Node::start(&[&scripted(application)[..], &[("WEIR_REDIS_URL", &url)]].concat()))
}

fn resuming_encoder(node: &Node) -> Control {
    let before = node.metric("encoders");
    let mut encoder = Control::connect(node, "hls", &[]);
    encoder.0.say("REGISTER\nCapacity: 0\nResumes: True");
    eventually("the encoder", || node.metric("encoders") > before);
    encoder
}

#[test]
fn a_redis_that_pauses_for_longer_than_a_lease_closes_nothing() {
    let application = Application::start("");
    let redis = Redis::start();
    let nodes: [Node; 3] = Node::cluster(&redis, &scripted(&application));
    let mut server = Control::connect(&nodes[0], "rtmp", &[]);
    let mut encoder = Control::encoder(&nodes[1], 1);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let job = encoder.expect("ENCODE-START");
    redis.process.signal(Signal::STOP);
    encoder.say_of("STREAM-AVAILABLE", &job, &format!("{OUTPUT} meanwhile"));
    assert_eq!(encoder.hear_within(seconds(12)), None);
    redis.process.signal(Signal::CONT);
    application.expect(1, "meanwhile");
    assert_eq!([encoder.hear_within(seconds(13)), server.hear_within(MOMENT)], [None, None]);
    // A node that takes the others for gone may deliver the one event again.
    assert_eq!(application.events(), application.expect(1, "meanwhile"));
    assert_eq!(nodes[2].items("jobs").len(), 1);
}

#[test]
fn a_redis_that_answers_in_600_ms_is_up() {
    let application = Application::start("");
    let redis = Redis::start();
    let [other] = Node::cluster(&redis, &scripted(&application));
    let mut encoder = Control::encoder(&other, 1);
    let (_link, node) = behind_proxy(&redis, &application, Duration::from_millis(600));
    eventually("the node to join", || node.metric("redis_up") == 1 && node.metric("cluster_nodes") == 2);
    let mut server = Control::connect(&node, "rtmp", &[("x-reports-silence", "true")]);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    encoder.expect("ENCODE-START");
}

#[test]
fn a_channel_that_starts_without_redis_is_encoded_on_a_node_that_is_known() {
    let application = Application::start("");
    let mut redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &scripted(&application));
    let mut encoder = Control::encoder(&b, 1);
    redis.process.kill();
    let mut server = Control::connect(&a, "rtmp", &[("x-reports-silence", "true")]);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    encoder.expect("ENCODE-START");
}

#[test]
fn a_job_that_moved_stops_on_its_old_encoder_whose_output_is_refused() {
    let application = Application::start("");
    let redis = Redis::start();
    let port = free_port();
    let way_to_a = Proxy::start(&[port]);
    let own = [("WEIR_REDIS_URL", &redis.url()[..]), ("WEIR_ADVERTISE_URL", &way_to_a.url())];
    let a = Node::start_on(port, &[&application.variables()[..], &own].concat());
    let (link, b) = behind_proxy(&redis, &application, Duration::ZERO);
    let mut old = resuming_encoder(&b);
    let mut server = Control::connect(&a, "rtmp", &[]);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let job = old.expect("ENCODE-START");
    let mut new = resuming_encoder(&a);
    link.route_to(&[]);
    link.cut();
    way_to_a.route_to(&[]);
    assert_eq!(new.hear_within(2 * PATIENCE).unwrap()["Stream-ID"], job["Stream-ID"]);
    old.say_of("STREAM-AVAILABLE", &job, &format!("{OUTPUT} fenced"));
    link.route_to(&[redis.port]);
    way_to_a.route_to(&[port]);
    assert_eq!(old.expect("ENCODE-STOP")["Grace-Period"], "0");
    old.say_of("STREAM-CLOSED", &job, "");
    eventually("one job", || b.metric("jobs") == 0 && b.items("jobs").len() == 1);
    new.say_of("STREAM-AVAILABLE", &job, &format!("{OUTPUT} current"));
    application.expect(1, "current");
    assert_eq!((application.events().len(), server.hear_within(MOMENT)), (1, None));
}

#[test]
fn a_channel_whose_node_is_cut_off_from_redis_is_not_reported_closed() {
    let application = Application::start("");
    let redis = Redis::start();
    let [b] = Node::cluster(&redis, &scripted(&application));
    let (link, a) = behind_proxy(&redis, &application, Duration::ZERO);
    let mut server = Control::connect(&a, "rtmp", &[("x-reports-silence", "true")]);
    let _plain = Process::spawn(&mut super::streamer(120, &format!("rtmp://127.0.0.1:{}/plain/good", a.rtmp_port)));
    application.expect(1, "HLS-LIVE");
    let mut encoder = Control::encoder(&b, 1);
    server.request("encoded", "good").expect("PUBLISH-ACCEPT");
    encoder.expect("ENCODE-START");
    link.route_to(&[]);
    link.cut();
    eventually("its lease to end", || b.metric("cluster_nodes") == 1);
    assert_eq!(encoder.hear_within(seconds(6)), None);
    link.route_to(&[redis.port]);
    eventually("it to be back", || b.items("channels").len() == 2);
    assert_eq!((application.events().len(), encoder.hear_within(seconds(3))), (1, None));
}

#[test]
fn a_job_that_fails_is_listed_with_its_reason_and_goes_to_another_encoder() {
    let application = Application::start("");
    let node = Node::start(&scripted(&application));
    let mut broken = Control::encoder(&node, 0);
    let mut server = Control::connect(&node, "rtmp", &[]);
    let stream = server.request("one", "good").expect("PUBLISH-ACCEPT");
    let mut fail = || {
        let job = broken.expect("ENCODE-START");
        broken.say_of("STREAM-CLOSED", &job, "Error-Code: SOURCE_ERROR\nError-Message: no rtmp://host/one/good");
    };
    (0..3).for_each(|_| fail());
    eventually("the reason", || node.items("jobs").iter().any(|job| job["reason"] == "SOURCE_ERROR: no"));
    let mut working = Control::encoder(&node, 0);
    assert_eq!(working.expect("ENCODE-START")["Stream-ID"], stream["Stream-ID"]);
    assert_eq!(
        (server.hear_within(MOMENT), application.events().len(), node.metric("job_failures_total")),
        (None, 0, 3)
    );
}

#[test]
fn a_storm_of_valid_publishes_is_accepted_whole() {
    let application = Application::start("");
    let node = Node::start(&[application.variables()[0], ("WEIR_ENCODING", "off")]);
    let mut server = Control::connect(&node, "rtmp", &[]);
    // These take every turn until they time out.
    (0..256).for_each(|number| _ = server.request(&format!("slow{number}"), "slow"));
    (0..100).for_each(|number| _ = server.request(&format!("c{number}"), "good"));
    let answers = (0..356).map(|_| server.hear_within(PATIENCE).unwrap());
    assert_eq!(answers.filter(|answer| answer["type"] == "PUBLISH-ACCEPT").count(), 100);
}

#[test]
fn a_key_in_the_place_of_the_channel_stays_out_of_the_log() {
    let node = Node::start(&[("WEIR_LOG_LEVEL", "debug")]);
    let key = channel_key("one");
    let mut publisher =
        Process::spawn(&mut super::streamer(16, &format!("rtmp://127.0.0.1:{}/{key}/one", node.rtmp_port)));
    assert!(!publisher.exit_within(PATIENCE).success());
    eventually("the log", || {
        ["a publish was denied", "a session ended"].iter().all(|line| node.process.output().contains(line))
    });
    assert!(!node.process.output().contains(&key));
}

#[test]
fn a_draining_node_sends_its_encoder_away_and_publishes_wait_for_it() {
    let application = Application::start("");
    let redis = Redis::start();
    let settings = [&scripted(&application)[..], &[("WEIR_ENCODING", "on"), ("WEIR_DRAIN_DELAY", "10m")]].concat();
    let [a, b] = Node::cluster(&redis, &settings);
    let mut server = Control::connect(&a, "rtmp", &[("x-reports-silence", "true")]);
    let mut encoder = resuming_encoder(&b);
    server.request("one", "good").expect("PUBLISH-ACCEPT");
    let job = encoder.expect("ENCODE-START");
    b.process.signal(Signal::TERM);
    encoder.expect("ENCODE-STOP");
    assert_eq!(b.metric("encoders"), 1, "the encoder must be left to finish its job");
    encoder.say_of("STREAM-CLOSED", &job, "");
    eventually("the encoder to be sent away", || b.metric("encoders") == 0);

    server.request("two", "good").expect("PUBLISH-ACCEPT");
    let mut encoder = resuming_encoder(&a);
    let mut channels = [(); 2].map(|()| encoder.expect("ENCODE-START")["Stream-Channel"].clone());
    channels.sort();
    assert_eq!(channels, ["one", "two"]);
}

#[test]
fn a_publish_that_reaches_neither_redis_nor_an_encoder_is_accepted() {
    let application = Application::start("");
    let mut redis = Redis::start();
    let [a, mut b] = Node::cluster(&redis, &[&scripted(&application)[..], &[("WEIR_ENCODING", "on")]].concat());
    let _encoder = Control::encoder(&b, 1);
    redis.process.kill();
    b.process.kill();
    Control::connect(&a, "rtmp", &[("x-reports-silence", "true")]).request("one", "good").expect("PUBLISH-ACCEPT");
}
