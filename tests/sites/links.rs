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
