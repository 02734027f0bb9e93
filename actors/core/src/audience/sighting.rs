//! What a node tells an HLS viewer's home.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};
use weir_protocol::{Digest, StreamId, auth::Identity, cmcd::Figures};

/// Further viewers are served, but neither counted nor listed.
pub(super) const MAX_VIEWERS: usize = 100_000;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub viewer: Digest,
    pub stream: StreamId,
    pub address: IpAddr,
    pub identity: Option<Arc<Identity>>,
    pub started: SystemTime,
    /// How long ago its last request was. Unlike a time, this needs no agreement of the nodes' clocks.
    pub idle: Duration,
    /// After this long without a request, it has left.
    pub idle_timeout: Duration,
    /// Since the last report.
    pub bytes: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub playback: Option<Box<Figures>>,
}
