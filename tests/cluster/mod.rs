//! What a cluster promises, shown on real processes and a real Redis.

mod admin;
mod clocks;
mod drain;
mod redis_outage;
mod redis_setups;
mod relay;
mod takeover;
mod upstream;

use weir_testkit::*;

/// Whether a new viewer on `node` gets a fragment of `stream`.
fn finds(node: &Node, stream: &str) -> bool {
    matches!(node.pull(stream).hear(), Heard::Fragment(_))
}

/// A node that other nodes reach only through the proxy.
fn node_behind_proxy(redis: &Redis) -> (Node, Proxy) {
    let port = free_port();
    let proxy = Proxy::start(&[port]);
    (Node::start_on(port, &[("WEIR_REDIS_URL", &redis.url()), ("WEIR_ADVERTISE_URL", &proxy.url())]), proxy)
}
