//! Calls from node to node over HTTP, for what grows with viewers and so must stay out of Redis.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::timeout;
use weir_cluster::{Cluster, Member};
use weir_protocol::{Digest, Instance, auth::NodePass, fragments::NODE_PASS_HEADER};

use crate::{clock, socket::http_client};

/// A call is a `POST` to this path and its topic.
pub const PATH: &str = "/cluster/";
pub const MAX_BODY_BYTES: usize = 32 << 20;
pub const CALL_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a node that failed a call is nobody's home.
const PASS_OVER: Duration = Duration::from_secs(10);

pub struct Peers {
    cluster: Cluster,
    failed_at: Mutex<HashMap<Instance, Instant>>,
}

/// The nodes that keep cluster-wide counts. Every node picks the same one for a key, without asking.
pub struct Homes {
    me: Instance,
    /// In order.
    pub nodes: Vec<Instance>,
}

impl Homes {
    /// `None` if it is this node. When a node comes or goes, only its own keys move.
    pub fn of(&self, key: Digest) -> Option<Instance> {
        let rank = |node: &Instance| Digest::of(&[&key.0.to_be_bytes(), &node.0.to_be_bytes()]);
        self.nodes.iter().copied().max_by_key(rank).filter(|node| *node != self.me)
    }
}

impl Peers {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, failed_at: Mutex::default() }
    }

    pub fn homes(&self) -> Homes {
        let me = self.cluster.me();
        let mut failed_at = self.failed_at.lock();
        failed_at.retain(|_, time| time.elapsed() < PASS_OVER);
        let is_fit = |node: &Member| !node.draining && !failed_at.contains_key(&node.instance);
        let mut homes = Homes { me: me.instance, nodes: Vec::new() };
        homes.nodes.extend(self.cluster.peers().into_iter().chain([me]).filter(is_fit).map(|node| node.instance));
        homes.nodes.sort();
        homes
    }

    /// `None` if the node did not answer in time, or is of a version without the topic.
    pub async fn call<T: DeserializeOwned>(
        &self,
        node: Instance,
        topic: &str,
        body: &impl Serialize,
        limit: Duration,
    ) -> Option<T> {
        let member = self.cluster.member(node)?;
        let calling = async {
            let url = url::Url::parse(&member.url.replacen("ws", "http", 1)).ok()?.join(PATH).ok()?.join(topic).ok()?;
            let pass = NodePass::sign(&member.key, clock::unix_seconds())?;
            // The client's pool would keep an idle connection for good, also to a node that is gone.
            let request = http_client().post(url.as_str()).insert_header((NODE_PASS_HEADER, pass)).force_close();
            let mut response = request.send_json(body).await.ok().filter(|response| response.status().is_success())?;
            response.json().limit(MAX_BODY_BYTES).await.ok()
        };
        let answer = timeout(limit, calling).await.ok().flatten();
        if answer.is_none() {
            self.failed_at.lock().insert(node, Instant::now());
            crate::throttled!(debug, node = member.id, topic, "a node did not answer a call");
        }
        answer
    }
}
