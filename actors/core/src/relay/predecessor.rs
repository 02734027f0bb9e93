//! Finds the node that has the most of a stream's last source, when that source's own node does not answer.

use std::time::Duration;

use futures_util::{StreamExt, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::time::sleep;
use weir_cluster::Cluster;
use weir_protocol::{Instance, StreamId};

use crate::feed::Tail;

/// The publisher waits meanwhile.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(150);

/// It is answered with an optional [`Tail`].
#[derive(Serialize, Deserialize)]
pub(crate) struct TailQuestion {
    pub tail_of: String,
}

pub(super) async fn longest_tail(cluster: &Cluster, id: &StreamId) -> Option<(Instance, Tail)> {
    let question = json!(TailQuestion { tail_of: id.as_str().into() });
    // One question each, so that a dead node does not hold up the answers of the others.
    let ask = async |peer: weir_cluster::Member| {
        let instance = peer.instance;
        let answer = cluster.ask(vec![peer], question.clone()).await.answered.pop()?;
        Some((instance, Tail::deserialize(answer).ok()?))
    };
    let asking: FuturesUnordered<_> = cluster.peers().into_iter().map(ask).collect();
    let answers: Vec<_> = asking.take_until(sleep(ANSWER_TIMEOUT)).collect().await;
    answers.into_iter().flatten().max_by_key(|(_, tail)| tail.newest)
}
