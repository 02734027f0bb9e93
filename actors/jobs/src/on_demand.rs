//! Sources that are pulled only while somebody watches.

use std::time::Duration;

use tokio::time::{Instant, sleep};
use weir_protocol::StreamId;

use crate::scheduler::JobEnv;

pub(crate) const DEMAND_CHECK_INTERVAL: Duration = Duration::from_millis(500);

/// Returns when the stream is pulled on demand, and has had no viewer for a while.
pub(crate) async fn unwatched(env: &JobEnv, stream: &StreamId) {
    let mut wanted_at = Instant::now();
    while wanted_at.elapsed() < env.node.settings.source_idle.0 {
        sleep(DEMAND_CHECK_INTERVAL).await;
        if env.streams.is_wanted(stream) || !env.node.rules.policy(stream).is_on_demand() {
            wanted_at = Instant::now();
        }
    }
}
