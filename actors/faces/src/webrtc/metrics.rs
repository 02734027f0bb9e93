//! The face's own counters.

use prometheus_client::{metrics::counter::Counter, registry::Registry};

#[derive(Default)]
pub(super) struct RtcMetrics {
    pub connections: Counter,
    pub layer_switches: Counter,
    pub resent: Counter,
    pub keyframe_requests: Counter,
    pub lost: Counter,
    pub dropped: Counter,
}

impl RtcMetrics {
    pub fn register(&self, registry: &mut Registry) {
        for (name, help, counter) in [
            ("rtc_connections", "WebRTC connections that have been made", &self.connections),
            ("rtc_layer_switches", "Times that a WebRTC viewer was moved to another layer", &self.layer_switches),
            ("rtc_resent_packets", "Packets sent to WebRTC viewers again", &self.resent),
            ("rtc_keyframe_requests", "Keyframes asked of WebRTC publishers", &self.keyframe_requests),
            ("rtc_lost_packets", "Packets of WebRTC publishers that never came", &self.lost),
            ("rtc_dropped_datagrams", "Datagrams of no peer, or past a peer's queue", &self.dropped),
        ] {
            registry.register(name, help, counter.clone());
        }
    }
}
