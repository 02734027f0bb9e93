//! Holds the first viewers of a source that is pulled only while it is watched.

use std::time::Duration;

use tokio::time::timeout;
use weir_protocol::{StreamId, ownership::Ending};

use crate::{
    feed::Reader,
    stream::{JoinOptions, Joined, Streams},
};

/// Time to connect to a camera, and for its next keyframe.
const START_TIMEOUT: Duration = Duration::from_secs(15);

/// Joins a stream. If it is not live and a viewer may start it, that waits.
pub(super) async fn join(streams: &Streams, id: &StreamId, options: JoinOptions) -> Joined {
    let joined = streams.join(id, options).await;
    let may_start = matches!(options.reader, Reader::Viewer { .. }) && !options.only_source;
    // A site that is cut off pulls for itself.
    let is_absent = |joined: &Joined| match joined {
        Joined::Ended(ending) => *ending == Ending::Over || streams.node().sites.has_gaps(),
        _ => false,
    };
    if !may_start || !is_absent(&joined) || !streams.node().rules.policy(id).is_on_demand() {
        return joined;
    }
    // The scheduler takes the watch for demand.
    let mut source = streams.watch_source(id, true);
    streams.demand().notify_one();
    let started = async {
        loop {
            match streams.join(id, options).await {
                joined if is_absent(&joined) => source.wait().await,
                joined => return joined,
            }
        }
    };
    timeout(START_TIMEOUT, started).await.unwrap_or(Joined::Ended(Ending::Unreachable))
}
