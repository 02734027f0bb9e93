//! Whether another node is dead. A node that has only lost the directory still has its publishers.

use std::time::{Duration, Instant};

use tokio::time::timeout;
use weir_cluster::Member;
use weir_core::{clock, socket::http_client};
use weir_protocol::{Instance, auth::NodePass, fragments::NODE_PASS_HEADER};

use super::state::Coordinator;

/// It answers only to a pass for this very process, and so not for an earlier one at the same address.
pub(crate) const PROBE_PATH: &str = "/cluster/alive";
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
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
pub(super) async fn answers_directly(member: Option<&Member>) -> bool {
    let probe = async || {
        let member = member?;
        let url = url::Url::parse(&member.url.replacen("ws", "http", 1)).ok()?.join(PROBE_PATH).ok()?;
        let pass = NodePass::sign(&member.key, clock::unix_seconds())?;
        let request = http_client().get(url.as_str()).insert_header((NODE_PASS_HEADER, pass)).force_close();
        Some(timeout(PROBE_TIMEOUT, request.send()).await.ok()?.ok()?.status().as_u16())
    };
    for _ in 0..PROBE_TRIES {
        if probe().await == Some(204) {
            return true;
        }
    }
    false
}
