//! A node's counters and its state, as Prometheus reads them.

use std::fmt;

use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::ConstCounter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        info::Info,
    },
    registry::Registry,
};
use weir_core::{
    clock,
    metrics::{Label, gauge},
    session::SessionRole,
    task::Alive,
};

use super::Admin;

fn gauges(name: &'static str, values: &[(&'static str, usize)]) -> Family<Label, Gauge> {
    let family = Family::<Label, Gauge>::default();
    values.iter().for_each(|(label, value)| _ = family.get_or_create(&[(name, label)]).set(*value as i64));
    family
}

/// The OpenMetrics text for this node.
pub fn render(admin: &Admin) -> Result<String, fmt::Error> {
    let node = &admin.node;
    let cluster = node.cluster.stats();
    let (sources, relayed) = admin.streams.count();
    let sessions = |role| admin.sessions.count(role);

    let mut registry = Registry::with_prefix("weir");
    registry.register("build", "The running version", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register("draining", "Whether this node is draining", gauge(node.drain.has_begun().into()));
    registry.register("viewers", "Connected viewers", gauge(admin.sessions.count_viewers()));
    registry.register("publishers", "Connected publishers", gauge(sessions(SessionRole::Publisher)));
    registry.register("streams", "Streams on this node", gauges("role", &[("source", sources), ("relay", relayed)]));
    let relays = [("in", relayed), ("out", admin.sessions.count_relays())];
    registry.register("relays", "Relay links", gauges("direction", &relays));
    node.metrics.register(&mut registry);
    admin.faces.iter().for_each(|face| face.register_metrics(&mut registry));
    registry.register("event_backlog", "Streams whose events wait for the application", gauge(admin.outbox.backlog()));
    registry.register("tasks", "Actors and other tasks that are alive", gauge(Alive::count()));
    registry.register("buffer_bytes", "Memory budget in use", gauge(node.budget().used()));
    registry.register("buffer_limit_bytes", "The memory budget", gauge(node.budget().limit));
    registry.register(
        "cluster_nodes",
        "Nodes that this one knows, itself included",
        gauge(node.cluster.peers().len() + 1),
    );
    let differing = node.agreement.current().differences.len();
    registry.register(
        "differing_settings",
        "Settings in which this node must agree with others, and does not",
        gauge(differing),
    );
    registry.register("unreachable_sites", "Other sites that are out of reach", gauge(node.sites.stand_ins().len()));
    let expiries = Family::<Label, Gauge>::default();
    for (listener, certificate) in [("public", &admin.certificate), ("admin", &admin.admin_certificate)] {
        if let Some(time) = certificate.as_ref().and_then(|certificate| certificate.expires_at()) {
            expiries.get_or_create(&[("listener", listener)]).set(time);
        }
    }
    registry.register("certificate_expiry_timestamp_seconds", "When the certificate in use expires", expiries);
    let offset = ConstGauge::new(clock::offset_seconds());
    registry.register("clock_offset_seconds", "How far this machine's clock is ahead of Redis's", offset);
    registry.register("redis_up", "Whether the directory answers", gauge(cluster.connected.into()));
    registry.register("redis_calls", "Calls to the directory", ConstCounter::new(cluster.calls));
    registry.register("redis_failures", "Calls to the directory that failed", ConstCounter::new(cluster.failures));
    let mut text = String::new();
    encode(&mut text, &registry).map(|()| text)
}
