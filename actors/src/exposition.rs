//! A node's counters and its state, as Prometheus reads them.

use std::fmt;

use prometheus_client::{
    encoding::text::encode,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        info::Info,
    },
    registry::Registry,
};

use crate::{
    Node,
    metrics::{Label, Refusal},
    sessions::SessionRole,
    task::Alive,
};

fn gauges(name: &'static str, values: &[(&'static str, usize)]) -> Family<Label, Gauge> {
    let family = Family::<Label, Gauge>::default();
    values.iter().for_each(|(label, value)| _ = family.get_or_create(&[(name, label)]).set(*value as i64));
    family
}

fn counters(name: &'static str, values: &[(&'static str, &Counter)]) -> Family<Label, Counter> {
    let family = Family::<Label, Counter>::default();
    values.iter().for_each(|(label, value)| _ = family.get_or_create(&[(name, label)]).inc_by(value.get()));
    family
}

/// The OpenMetrics text for this node.
pub fn render(node: &Node) -> Result<String, fmt::Error> {
    let metrics = &node.metrics;
    let cluster = node.cluster.stats();
    let (sources, relayed) = node.streams.count();
    let gauge = |value: usize| ConstGauge::new(value as i64);
    let sessions = |role| node.sessions.count(role);
    // A series that first appears above zero hides that rise from `rate()`.
    Refusal::ALL.iter().for_each(|refusal| _ = metrics.refusals.get_or_create(&[("reason", refusal.label())]));

    let mut registry = Registry::with_prefix("weir");
    registry.register("build", "The running version", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register("draining", "Whether this node is draining", gauge(node.is_draining().into()));
    registry.register("viewers", "Connected viewers", gauge(sessions(SessionRole::Viewer)));
    registry.register("publishers", "Connected publishers", gauge(sessions(SessionRole::Publisher)));
    registry.register("streams", "Streams on this node", gauges("role", &[("source", sources), ("relay", relayed)]));
    registry.register(
        "relays",
        "Relay links",
        gauges("direction", &[("in", relayed), ("out", sessions(SessionRole::Relay))]),
    );
    let sent = [("viewer", &metrics.sent_to_viewers), ("relay", &metrics.sent_to_relays)];
    registry.register("sent_bytes", "Media sent", counters("to", &sent));
    let received = [("publisher", &metrics.received_from_publishers), ("relay", &metrics.received_from_relays)];
    registry.register("received_bytes", "Media received", counters("from", &received));
    for (name, help, counter) in [
        ("skipped_items", "Items that a slow reader missed", &metrics.skipped),
        ("stalled_sessions", "Sessions dropped because they stopped reading", &metrics.stalled),
        ("relay_connects", "Relay links opened by this node", &metrics.relay_links),
        ("relay_failures", "Relay links that broke or could not be opened", &metrics.relay_failures),
        ("relay_missed_items", "Items that a relay could not get back after a break", &metrics.relay_missed),
        ("takeovers", "Publishers replaced by another", &metrics.takeovers),
        ("conversion_failures", "Converters that gave up, or lost their ffmpeg", &metrics.conversion_failures),
        ("hls_requests", "Requests for live playlists and segments", &metrics.hls_requests),
        ("publishes_denied", "Publishes on a channel that were denied", &metrics.publishes_denied),
        ("jobs_moved", "Jobs given to another encoder after theirs was lost", &metrics.jobs_moved),
        ("job_failures", "Jobs that an encoder closed with an error", &metrics.job_failures),
        ("webhook_failures", "Calls that the application did not take", &metrics.webhook_failures),
        ("events_dropped", "Events that were given up", &metrics.events_dropped),
        ("rtc_resent_packets", "Packets sent to WebRTC viewers again", &metrics.rtc_resent),
        ("rtc_keyframe_requests", "Keyframes asked of WebRTC publishers", &metrics.rtc_keyframe_requests),
        ("rtc_lost_packets", "Packets of WebRTC publishers that never came", &metrics.rtc_lost),
        ("rtc_dropped_datagrams", "Datagrams of no peer, or past a peer's queue", &metrics.rtc_dropped),
    ] {
        registry.register(name, help, counter.clone());
    }
    registry.register(
        "rtc_peers",
        "WebRTC connections, those being set up too",
        gauge(node.rtc.get().map_or(0, |port| port.peers())),
    );
    registry.register("converters", "Running converters", metrics.converters.clone());
    let report = node.local_report();
    for (name, help, value) in [
        ("channels", "Live channels whose streaming server is connected here", report.channels.len()),
        ("streaming_servers", "Connected streaming servers", report.servers.len()),
        ("encoders", "Connected encoders", report.encoders.len()),
        (
            "encoder_capacity",
            "Jobs that those with a limit can take",
            report.encoders.iter().filter_map(|encoder| encoder.capacity).map(|jobs| jobs as usize).sum(),
        ),
        ("jobs", "Their jobs", report.jobs.len()),
        ("event_backlog", "Streams whose events wait for the application", node.streams_with_events()),
    ] {
        registry.register(name, help, gauge(value));
    }
    registry.register("tasks", "Actors and other tasks that are alive", gauge(Alive::count()));
    registry.register("refusals", "Clients turned away", metrics.refusals.clone());
    registry.register("buffer_bytes", "Memory budget in use", gauge(node.buffered_bytes()));
    registry.register("buffer_limit_bytes", "The memory budget", gauge(node.storage.budget.limit));
    registry.register(
        "cluster_nodes",
        "Nodes that this one knows, itself included",
        gauge(node.cluster.peers().len() + 1),
    );
    registry.register("redis_up", "Whether the directory answers", gauge(cluster.connected.into()));
    registry.register("redis_calls", "Calls to the directory", ConstCounter::new(cluster.calls));
    registry.register("redis_failures", "Calls to the directory that failed", ConstCounter::new(cluster.failures));
    let mut text = String::new();
    encode(&mut text, &registry).map(|()| text)
}
