//! What a node counts. Every label has a fixed set of values; none holds a client's text.

use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};

pub(crate) type Label = [(&'static str, &'static str); 1];

macro_rules! refusals {
    ($($variant:ident = $label:literal),*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Refusal {
            $($variant),*
        }

        impl Refusal {
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),*];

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

#[derive(Default)]
pub struct Metrics {
    pub(crate) sent_to_viewers: Counter,
    pub(crate) sent_to_relays: Counter,
    pub(crate) received_from_publishers: Counter,
    pub(crate) received_from_relays: Counter,
    pub(crate) skipped: Counter,
    pub stalled: Counter,
    pub(crate) relay_links: Counter,
    pub(crate) relay_failures: Counter,
    pub(crate) relay_missed: Counter,
    pub(crate) takeovers: Counter,
    pub(crate) rtc_resent: Counter,
    pub(crate) rtc_keyframe_requests: Counter,
    pub(crate) rtc_dropped: Counter,
    pub(crate) rtc_lost: Counter,
    pub(crate) converters: Gauge,
    pub(crate) conversion_failures: Counter,
    pub(crate) hls_requests: Counter,
    pub(crate) publishes_denied: Counter,
    pub(crate) jobs_moved: Counter,
    pub(crate) job_failures: Counter,
    pub(crate) webhook_failures: Counter,
    pub(crate) events_dropped: Counter,
    pub(crate) refusals: Family<Label, Counter>,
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
}
