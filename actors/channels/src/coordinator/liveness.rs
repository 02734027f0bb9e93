//! Whether another node is dead. A node that has only lost the directory still has its publishers.

use std::time::Instant;

use weir_cluster::Member;
use weir_core::peers::{IsAlive, Peers};
use weir_protocol::Instance;

use super::state::Coordinator;

const PROBE_TRIES: usize = 2;

impl Coordinator {
    pub(super) fn is_unlisted(&self, node: Instance) -> bool {
        self.node.cluster.member(node).is_none()
    }

    /// It is not in the directory, although it has had the time to join again.
    pub(super) fn is_gone(&self, node: Instance) -> bool {
        self.is_unlisted(node) && self.state.lock().uptime.is_settled(Instant::now())
    }
}

/// Asks a node without the directory.
pub(super) async fn answers_directly(peers: &Peers, member: Option<&Member>) -> bool {
    let Some(member) = member else { return false };
    for _ in 0..PROBE_TRIES {
        if peers.ask_member(member, &IsAlive).await.is_ok() {
            return true;
        }
    }
    false
}
