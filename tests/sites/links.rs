//! Links that must not come up, and what is said of them.

use weir_testkit::*;

use super::*;

fn site(name: &str, secret: &str, peer: &Node, more: &[(&str, &str)]) -> Node {
    let own = [("WEIR_SITE_NAME", name), ("WEIR_SITE_SECRET", secret), ("WEIR_SITE_PEERS", &peer.url())];
    Node::start(&[&own, more].concat())
}

#[track_caller]
fn expect_named(node: &Node, words: &str) {
    eventually(words, || node.api("sites").to_string().contains(words) && node.process.output().contains(words));
}

#[test]
fn a_wrong_secret_a_taken_name_and_a_differing_setting_are_named() {
    let eu =
        Node::start(&[("WEIR_SITE_NAME", "eu"), ("WEIR_SITE_SECRET", "new"), ("WEIR_SITE_SECRET_PREVIOUS", "old")]);
    let mut publisher = eu.push("a");
    publisher.put(0);

    let stranger = site("us", "wrong", &eu, &[]);
    expect_named(&stranger, "site.secret");
    eventually("the refusal", || eu.process.output().contains("site.secret"));
    assert_eq!(miss(&stranger, "a"), Some(1013));

    let twin = site("eu", "new", &eu, &[]);
    expect_named(&twin, "two sites are named");
    assert_eq!(miss(&twin, "a"), Some(1013));

    // It would let anyone play, and so has the other site check its viewers.
    let open = site("us", "old", &eu, &[("WEIR_PUBLIC_PLAY", "true")]);
    expect_named(&open, "public_play");
    await_stream(&open, "a");
    open.pull("a").expect_fragments([0]);
    let mut viewer = open.connect();
    viewer.say("PULL:stream=a&auth=");
    viewer.expect("E");
}

#[test]
fn a_link_without_tls_is_refused_unless_it_stays_on_the_machine() {
    let mut serve = weir();
    serve.arg("serve").envs([
        ("WEIR_SITE_NAME", "eu"),
        ("WEIR_SITE_SECRET", "s"),
        ("WEIR_SITE_PEERS", "ws://us.invalid/"),
    ]);
    let mut node = Process::spawn(serve.env("WEIR_LISTEN", format!("127.0.0.1:{}", free_port())));
    assert!(!node.exit_within(PATIENCE).success());
    eventually("the reason", || node.output().contains("WEIR_SITE_ALLOW_PLAIN"));
}

#[test]
fn a_link_over_tls_is_made_only_to_a_trusted_certificate() {
    let (certificate, port) = (Certificate::issue(), free_port());
    let eu = Node::start_tls(&certificate, port, &[("WEIR_SITE_NAME", "eu"), ("WEIR_SITE_SECRET", "s")]);
    let mut publisher = eu.push("a");
    publisher.put(0);
    let peer = ("WEIR_SITE_PEERS", &*format!("https://127.0.0.1:{port}"));
    let trusting = site("us", "s", &eu, &[peer, ("SSL_CERT_FILE", &certificate.authority_file)]);
    await_stream(&trusting, "a");
    trusting.pull("a").expect_fragments([0]);
    expect_named(&site("asia", "s", &eu, &[peer]), "certificate");
}

#[test]
fn a_slow_link_costs_bounded_memory_and_holds_up_nobody_at_home() {
    const MIB: usize = 1 << 20;
    const COUNT: u64 = 300;
    let [eu, us] = Site::network([("eu", 2), ("us", 1)], &[("WEIR_MEMORY_BUDGET", "64MiB")]);
    let mut publisher = eu.nodes[0].push("a");
    await_stream(&us.nodes[0], "a");
    let (mut at_home, mut abroad) = (Vec::from_iter(eu.nodes.iter().map(|node| node.pull("a"))), us.nodes[0].pull("a"));
    publisher.put(0);
    at_home.iter_mut().chain([&mut abroad]).for_each(|viewer| viewer.expect_fragments([0]));

    eu.door.narrow(Some(100_000));
    let peaks = || eu.nodes.iter().chain(&us.nodes).map(|node| node.process.peak_bytes() as usize);
    let (before, sent) = (Vec::from_iter(peaks()), eu.door.sent());
    // If the link held anyone up, these would take most of an hour.
    for number in 1..=COUNT {
        publisher.put_bytes(&numbered(number, MIB));
        at_home.iter_mut().for_each(|viewer| viewer.expect_fragments([number]));
    }
    assert!(eu.door.sent() - sent < 30 * MIB, "the link was not slow");
    for (before, after) in before.into_iter().zip(peaks()) {
        assert!(after - before < 64 * MIB, "a node grew from {before} to {after} bytes");
    }

    eu.door.narrow(None);
    let mut seen = vec![0];
    while seen.last() != Some(&COUNT) {
        seen.push(abroad.take());
    }
    assert!(seen.is_sorted_by(|a, b| a < b) && seen.len() < 100, "{seen:?}");
    assert!(us.nodes[0].metric("relay_missed_items_total") > 0);
}
