//! Finds the node that has the most of a stream's last source, when that source's own node does not answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use weir_protocol::{Instance, StreamId};

use crate::{context::NodeContext, feed::Tail, peers::Question};

#[derive(Serialize, Deserialize)]
pub(crate) struct TailOf(pub StreamId);

impl Question for TailOf {
    const NAME: &'static str = "tail";
    type Answer = Option<Tail>;

    /// The publisher waits meanwhile.
    fn timeout(&self) -> Duration {
        Duration::from_millis(150)
    }
}

/// A node that is slow to answer is passed over, since the publisher cannot wait for its buffer either.
pub(super) async fn longest_tail(node: &NodeContext, id: &StreamId) -> Option<(Instance, Tail)> {
    let question = TailOf(id.clone());
    let (tails, _slow) = node.peers.ask_those(|peer| peer.instance != node.instance, &question).await.into_parts();
    tails.into_iter().filter_map(|(peer, tail)| Some((peer.instance, tail?))).max_by_key(|(_, tail)| tail.newest)
}
