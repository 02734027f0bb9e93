use weir_testkit::*;

#[test]
fn a_thousand_viewers_arriving_at_once_cost_one_relay_and_one_lookup() {
    raise_descriptor_limit();
    let redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    let mut publisher = a.push("a");
    let mut viewers = (0..1000).map(|_| b.connect()).collect::<Vec<_>>();
    let scripts = redis.calls("evalsha");
    let start = std::time::Instant::now();
    viewers.iter_mut().for_each(|viewer| viewer.ask("PULL", "a", ""));
    viewers.iter_mut().for_each(|viewer| drop(viewer.expect("OK")));
    publisher.put(1);
    viewers.iter_mut().for_each(|viewer| viewer.expect_fragments([1]));

    // The lookup runs twice, since Redis does not have its script yet.
    let calls = redis.calls("evalsha") - scripts;
    let renewals = start.elapsed().as_secs() + 2;
    assert!(calls <= 2 + renewals, "{calls} calls");
    assert_eq!((b.metric("relay_connects_total"), a.metric("relays{direction=\"out\"}")), (1, 1));
}

#[test]
fn ten_thousand_idle_streams_add_no_redis_traffic_and_are_back_soon_after_a_restart() {
    raise_descriptor_limit();
    let mut redis = Redis::start();
    let [a, b] = Node::cluster(&redis, &[]);
    // Measured in renewals rather than in time, so that a slow machine changes nothing.
    let commands_per_renewal = |redis: &Redis| {
        let mark = |pings: u64| {
            eventually("renewals", || a.metric("redis_calls_total") + b.metric("redis_calls_total") >= pings);
            redis.commands()
        };
        let calls = a.metric("redis_calls_total") + b.metric("redis_calls_total");
        let before = mark(calls + 1);
        (mark(calls + 7) - before) as f64 / 6.0
    };
    let empty = commands_per_renewal(&redis);
    let start = std::time::Instant::now();
    let mut publishers = Vec::new();
    for number in 0..10_000 {
        publishers.push(a.push(&format!("idle/{number}")).into_raw());
        // On a slow machine, the first would fall silent before the last has connected.
        if publishers.len() % 5000 == 0 {
            publishers.iter_mut().for_each(Raw::heartbeat);
        }
    }
    let calls = a.metric("redis_calls_total");
    let since = std::time::Instant::now();
    let full = commands_per_renewal(&redis);
    assert!(full <= empty + 3.0, "{empty} commands a renewal without streams, {full} with");
    assert!(a.metric("redis_calls_total") - calls <= since.elapsed().as_secs() / 2 + 1);
    assert_eq!(a.metric("streams{role=\"source\"}"), 10_000, "after {:?}", start.elapsed());
    assert_eq!(b.items("streams?search=/9999").len(), 1);

    redis.restart();
    within(seconds(5), "the claims to be back", || redis.query::<u64>(&["HLEN", "weir:{weir}:records"]) == 10_000);
}

/// Limit: Streams whose events wait, per node
#[test]
fn events_of_ten_thousand_streams_wait_and_further_ones_are_counted() {
    raise_descriptor_limit();
    let nowhere = format!("http://127.0.0.1:{}/", free_port());
    let node = Node::start(&[("WEIR_EVENT_CALLBACK_URL", &nowhere), ("WEIR_ENCODING", "off")]);
    let mut server = Control::connect(&node, "rtmp", &[]);
    let key = channel_key("one");
    let mut publish = || {
        let stream = loop {
            // The last publish may still hold the channel.
            let answer = server.request("one", &key).hear_within(PATIENCE).unwrap();
            if answer["type"] == "PUBLISH-ACCEPT" {
                break answer;
            }
        };
        server.say_of("PUBLISH-END", &stream, "");
    };
    (0..10_000).for_each(|_| publish());
    eventually("the backlog", || node.metric("event_backlog") == 10_000);
    assert_eq!(node.metric("events_dropped_total"), 0);
    publish();
    eventually("a dropped event", || node.metric("events_dropped_total") == 1);
}
