//! The coordinator's counters.

use prometheus_client::metrics::counter::Counter;

#[derive(Default)]
pub(super) struct ChannelMetrics {
    pub publishes_denied: Counter,
    pub jobs_moved: Counter,
}
