//! What guards a stream holds in every site.

use serde_json::json;
use weir_testkit::*;

use super::*;
use crate::{
    accounts::{ask, token_with},
    channels::keys::publish,
};

#[test]
fn a_token_limits_its_viewers_in_all_sites_together_and_in_each_while_they_are_apart() {
    let [eu, us] = Site::network([("eu", 2), ("us", 1)], &[]);
    let (here, there) = (&eu.nodes[0], &us.nodes[0]);
    let _publishers = [here.push("a"), there.push("b")];
    await_stream(there, "a");
    await_stream(here, "b");
    // So many that each site counts some.
    let token = |id| token_with(json!({"play": ["a", "b"], "jti": id, "max_viewers": 1}));
    let tokens = Vec::from_iter((0..12).map(token));
    let is_full = |node, token| ask(node, "PULL", "b", token).is_err_and(|why| why.contains("as many viewers"));
    let mut viewers = Vec::from_iter(tokens.iter().map(|token| ask(here, "PULL", "a", token).unwrap()));
    assert!(tokens.iter().all(|token| is_full(there, token)));
    let mut seat = |node: &Node, stream, token| {
        eventually("a seat", || ask(node, "PULL", stream, token).map(|viewer| viewers.push(viewer)).is_ok());
    };

    eu.close();
    us.close();
    for node in [here, there] {
        eventually("the site to be missed", || node.metric("unreachable_sites") == 1);
    }
    let fresh = token(99);
    seat(here, "a", &fresh);
    seat(there, "b", &fresh);
    eventually("each site's own count", || {
        is_full(there, &fresh) && tokens.iter().all(|token| is_full(&eu.nodes[1], token))
    });

    eu.open();
    us.open();
    Site::await_links(&[&eu, &us]);
    assert!(tokens.iter().all(|token| ask(there, "PULL", "b", token).is_err()));
    drop(viewers);
    eventually("the seats to be free", || ask(there, "PULL", "b", &tokens[0]).is_ok());
}

#[test]
fn a_key_that_is_replaced_in_one_site_is_out_in_the_other() {
    let [eu, us] = Site::network([("eu", 1), ("us", 1)], &[]);
    let (here, there) = (&eu.nodes[0], &us.nodes[0]);
    let (mut thief, is_live) = publish(there, "one", &channel_key("one"));
    assert!(is_live);
    for list in ["channels", "servers", "playback"] {
        let count = |query: &str| here.items(&format!("{list}{query}")).len();
        assert!(count("?site=us") > 0 && count("?site=us") + count("?site=eu") == count(""), "{list}");
    }
    assert!(here.items("channels?site=eu").is_empty());

    let key = here.admin("POST", "/api/v1/channels/one/key").json()["key"].as_str().unwrap().to_owned();
    thief.until_closed();
    assert!(thief.texts.iter().any(|text| text.to_string().contains("key was replaced")), "{:?}", thief.texts);
    eventually("the channel's end", || there.items("channels").is_empty());
    assert!(!publish(there, "one", &channel_key("one")).1 && publish(there, "one", &key).1);
}
