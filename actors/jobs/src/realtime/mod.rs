//! The job that has an encoder make a rendition for WebRTC viewers who cannot play a stream's own video.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use weir_core::{context::NodeContext, demands::REALTIME_JOB, peers::Question};
use weir_protocol::{
    StreamId,
    control::{Product, Profile},
    jobs::{Need, Task},
};

use crate::scheduler::{Job, JobKind};

const CHECK_INTERVAL: Duration = Duration::from_millis(1500);
/// So that a viewer who reloads the page finds the job running.
const IDLE_CHECKS: usize = 3;

/// Asks a node whether one of its viewers needs the stream's rendition.
#[derive(Serialize, Deserialize)]
struct NeedsRealtime(StreamId);

impl Question for NeedsRealtime {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "needs-realtime";
    type Answer = bool;
}

pub struct Realtime(Arc<NodeContext>);

fn is_demanded(node: &NodeContext, stream: &StreamId) -> bool {
    node.demands.get(REALTIME_JOB, stream, "").is_some()
}

impl Realtime {
    pub fn start(node: Arc<NodeContext>) -> Self {
        node.peers.answer(&node, async |node, NeedsRealtime(stream)| Ok(is_demanded(&node, &stream)));
        Self(node)
    }

    /// The node that last had a viewer is asked first, so that a watched job costs one question at a time.
    async fn unwatched(&self, stream: &StreamId) {
        let (peers, question) = (&self.0.peers, NeedsRealtime(stream.clone()));
        let mut watcher = self.0.instance;
        let mut idle_checks = 0;
        while idle_checks < IDLE_CHECKS {
            sleep(CHECK_INTERVAL).await;
            idle_checks += 1;
            if peers.ask(watcher, &question).await.is_ok_and(|is_needed| is_needed) {
                idle_checks = 0;
                continue;
            }
            // A node that does not answer asks for the job again if it still needs it.
            let (answers, _) = peers.ask_all(&question).await.into_parts();
            if let Some((node, _)) = answers.into_iter().find(|(_, is_needed)| *is_needed) {
                (watcher, idle_checks) = (node.instance, 0);
            }
        }
    }
}

#[async_trait(?Send)]
impl JobKind for Realtime {
    fn name(&self) -> &'static str {
        REALTIME_JOB
    }

    fn is_demanded(&self) -> bool {
        true
    }

    fn is_wanted_in_any_site(&self, _: &str) -> bool {
        true
    }

    fn need(&self, _: &str) -> Need {
        Need::Encoder(Task::Realtime)
    }

    /// However it ends, viewers go back to the stream itself, and ask again if they still need to.
    async fn run(&self, job: &Job) -> Result<(), String> {
        let is_last = async {
            tokio::select! {
                _ = job.stopped() => true,
                () = self.unwatched(&job.stream) => true,
            }
        };
        job.encode(Product::Realtime, Profile::parse("", "", ""), is_last).await
    }
}
