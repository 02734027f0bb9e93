//! What a node counts. Every label has a fixed set of values; none holds a client's text.

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};

pub type Label = [(&'static str, &'static str); 1];

macro_rules! refusals {
    ($($variant:ident = $label:literal),*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Refusal {
            $($variant),*
        }

        impl Refusal {
            const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label),*
                }
            }
        }
    };
}
refusals!(
    Auth = "auth",
    Protocol = "protocol",
    Memory = "memory",
    AddressConnections = "address_connections",
    AddressRate = "address_rate",
    Capacity = "capacity",
    Draining = "draining",
    NeverConnected = "never_connected",
    Unreachable = "unreachable"
);

/// The core's counters, and those of parts that register none themselves.
#[derive(Default)]
pub struct Metrics {
    pub sent_to_viewers: Counter,
    pub(crate) sent_to_relays: Counter,
    pub received_from_publishers: Counter,
    pub(crate) received_from_relays: Counter,
    pub(crate) skipped: Counter,
    pub stalled: Counter,
    pub(crate) relay_links: Counter,
    pub(crate) relay_failures: Counter,
    pub(crate) relay_missed: Counter,
    pub(crate) takeovers: Counter,
    pub(crate) converters: Gauge,
    pub(crate) conversion_failures: Counter,
    pub(crate) jwks_failures: Counter,
    pub(crate) key_server_failures: Counter,
    pub(crate) play_verification_failures: Counter,
    pub(crate) stream_event_failures: Counter,
    pub webhook_failures: Counter,
    pub events_dropped: Counter,
    pub encoder_restarts: Counter,
    refusals: Family<Label, Counter>,
}

impl Metrics {
    pub fn refuse(&self, refusal: Refusal) {
        self.refusals.get_or_create(&[("reason", refusal.label())]).inc();
    }

    pub fn bytes_sent(&self) -> u64 {
        self.sent_to_viewers.get() + self.sent_to_relays.get()
    }

    pub fn bytes_received(&self) -> u64 {
        self.received_from_publishers.get() + self.received_from_relays.get()
    }

    pub fn register(&self, registry: &mut Registry) {
        let sent = [("viewer", &self.sent_to_viewers), ("relay", &self.sent_to_relays)];
        registry.register("sent_bytes", "Media sent", counters("to", &sent));
        let received = [("publisher", &self.received_from_publishers), ("relay", &self.received_from_relays)];
        registry.register("received_bytes", "Media received", counters("from", &received));
        for (name, help, counter) in [
            ("skipped_items", "Items that a slow reader missed", &self.skipped),
            ("stalled_sessions", "Sessions dropped because they stopped reading", &self.stalled),
            ("relay_connects", "Relay links opened by this node", &self.relay_links),
            ("relay_failures", "Relay links that broke or could not be opened", &self.relay_failures),
            ("relay_missed_items", "Items that a relay could not get back after a break", &self.relay_missed),
            ("takeovers", "Publishers replaced by another", &self.takeovers),
            ("conversion_failures", "Converters that gave up, or lost their ffmpeg", &self.conversion_failures),
            ("jwks_failures", "Times that the public keys could not be fetched or read", &self.jwks_failures),
            ("key_server_failures", "Times that the CPIX server gave no usable key", &self.key_server_failures),
            (
                "play_verification_failures",
                "Viewers on whom the application gave no verdict",
                &self.play_verification_failures,
            ),
            ("stream_event_failures", "Stream events that the application did not take", &self.stream_event_failures),
            ("webhook_failures", "Calls that the application did not take", &self.webhook_failures),
            ("events_dropped", "Events that were given up", &self.events_dropped),
            ("encoder_restarts", "Times that the built-in encoder started ffmpeg again", &self.encoder_restarts),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("converters", "Running converters", self.converters.clone());
        // A series that first appears above zero hides that rise from `rate()`.
        Refusal::ALL.iter().for_each(|refusal| _ = self.refusals.get_or_create(&[("reason", refusal.label())]));
        registry.register("refusals", "Clients turned away", self.refusals.clone());
    }
}

pub fn gauge(value: usize) -> ConstGauge {
    ConstGauge::new(value as i64)
}

fn counters(name: &'static str, values: &[(&'static str, &Counter)]) -> Family<Label, Counter> {
    let family = Family::<Label, Counter>::default();
    values.iter().for_each(|(label, value)| _ = family.get_or_create(&[(name, label)]).inc_by(value.get()));
    family
}
