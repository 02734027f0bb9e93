//! Takes and keeps a [`BorderClaim`].

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::sleep,
};
use weir_cluster::{BorderClaim, Event, Table};
use weir_protocol::Instance;

use crate::{clock, context::NodeContext};

/// For this long, two nodes may cross with the same thing.
const CHECK_EVERY: Duration = Duration::from_secs(2);

pub(crate) enum Contest {
    Won(Crossing),
    Lost(BorderClaim),
}

/// This node's turn to cross. Dropping it frees the claim.
pub(crate) struct Crossing {
    node: Arc<NodeContext>,
    key: String,
    claim: BorderClaim,
}

fn is_fit(node: &NodeContext, holder: Instance) -> bool {
    node.cluster.member(holder).is_some_and(|member| !member.draining)
}

impl Crossing {
    /// Without the directory, every node crosses for itself.
    pub async fn contest(node: &Arc<NodeContext>, key: &str, failed: Option<BorderClaim>) -> Contest {
        let claim = BorderClaim { node: node.instance, since: clock::now().unix_micros };
        // Made first, so that a caller who gives up meanwhile leaves no claim behind.
        let own = Self { node: node.clone(), key: key.into(), claim };
        own.offer(failed).await.map_or(Contest::Won(own), Contest::Lost)
    }

    /// Returns when another node has the claim.
    pub async fn lost(&self) {
        loop {
            sleep(CHECK_EVERY).await;
            if self.offer(None).await.is_some() {
                return;
            }
        }
    }

    /// Returns the claim that is in the way.
    async fn offer(&self, failed: Option<BorderClaim>) -> Option<BorderClaim> {
        let contest = |held| Some(self.claim.contest(held, failed, |holder| is_fit(&self.node, holder)));
        let held = self.node.cluster.update(Table::Borders, &self.key, contest).await;
        held.ok().flatten().filter(|held| *held != self.claim)
    }
}

impl Drop for Crossing {
    fn drop(&mut self) {
        let (node, key, claim) = (self.node.clone(), std::mem::take(&mut self.key), self.claim);
        self.node.workers.control.spawn(async move { free(&node, &key, claim).await });
    }
}

/// If this fails, the claim is taken from a node that does not serve.
async fn free(node: &NodeContext, key: &str, claim: BorderClaim) {
    let _ = node.cluster.update(Table::Borders, key, |held| held.filter(|held: &BorderClaim| *held != claim)).await;
}

/// Clears the claims of nodes that have left.
pub(super) async fn keep_sweeping(node: Arc<NodeContext>, mut events: Receiver<Event>) {
    loop {
        match events.recv().await {
            Ok(Event::Left(_) | Event::Resynced) | Err(RecvError::Lagged(_)) => {}
            Ok(_) => continue,
            Err(RecvError::Closed) => return,
        }
        if node.cluster.peers().iter().any(|peer| peer.instance < node.instance) {
            continue;
        }
        for (key, claim) in node.cluster.entries::<BorderClaim>(Table::Borders).await.unwrap_or_default() {
            if node.cluster.member(claim.node).is_none() {
                free(&node, &key, claim).await;
            }
        }
    }
}
