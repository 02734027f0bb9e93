//! Gets every sheet to every node. A node sends its own as it changes, and fetches what it has missed.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};
use weir_cluster::Cluster;
use weir_core::peers::{CALL_TIMEOUT, Peers};
use weir_protocol::Instance;

use super::{
    archive::Archive,
    sheet::{Sheet, SheetId},
    viewers::{Count, PeerViewers},
};

const TOPIC: &str = "usage";
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
/// A larger sheet goes at once to only this many nodes. The others fetch it when they next compare.
const LARGE_SHEET_BYTES: usize = 128 << 10;
const LARGE_SHEET_COPIES: usize = 2;
const COMPARE_INTERVAL: Duration = Duration::from_secs(30);
const NEWCOMER_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Call {
    Update { from: Instance, viewers: Vec<Count>, sheet: Option<Sheet> },
    Versions,
    Fetch(SheetId),
}

pub(super) struct Replication {
    pub archive: Arc<Archive>,
    pub viewers: PeerViewers,
    cluster: Cluster,
    peers: Arc<Peers>,
    /// The nodes whose sheets this one has all had.
    compared: Mutex<BTreeSet<Instance>>,
}

impl Replication {
    pub fn new(archive: Arc<Archive>, cluster: Cluster, peers: Arc<Peers>) -> Self {
        Self { archive, viewers: PeerViewers::default(), cluster, peers, compared: Mutex::default() }
    }

    /// `None` if the call is not about usage.
    pub async fn answer(&self, topic: &str, body: &[u8]) -> Option<Value> {
        Some(match (topic == TOPIC).then(|| serde_json::from_slice(body).ok())?? {
            Call::Update { from, viewers, sheet } => {
                self.viewers.note(from, viewers);
                self.archive.with(move |archive| sheet.iter().for_each(|sheet| archive.keep(sheet))).await;
                Value::Null
            }
            Call::Versions => self.archive.with(|archive| json!(archive.versions())).await,
            Call::Fetch(id) => self.archive.with(move |archive| json!(archive.read(id).ok())).await,
        })
    }

    /// `is_final` tells that the sheet will not change again.
    pub async fn send(&self, viewers: Vec<Count>, sheet: Option<Sheet>, is_final: bool) {
        let from = self.cluster.me().instance;
        let is_large = !is_final && sheet.as_ref().is_some_and(|sheet| sheet.rows.len() > LARGE_SHEET_BYTES);
        let brief = Call::Update { from, viewers: viewers.clone(), sheet: None };
        let whole = Call::Update { from, viewers, sheet };
        let mut nodes = self.cluster.peers();
        nodes.sort_by_key(|node| (node.draining, node.instance.0.wrapping_sub(from.0)));
        let calls = nodes.iter().enumerate().map(|(place, node)| {
            let call = if is_large && place >= LARGE_SHEET_COPIES { &brief } else { &whole };
            self.peers.call::<()>(node.instance, TOPIC, call, CALL_TIMEOUT)
        });
        join_all(calls).await;
    }

    /// The nodes that may have sheets which this one has never had.
    pub fn unheard(&self) -> Vec<String> {
        let compared = self.compared.lock();
        self.cluster.peers().into_iter().filter(|node| !compared.contains(&node.instance)).map(|node| node.id).collect()
    }

    /// With each node that joins, and now and then with any.
    pub async fn keep_comparing(&self) {
        let mut tried = BTreeSet::new();
        let mut due = Instant::now() + COMPARE_INTERVAL;
        loop {
            let nodes: Vec<_> = self.cluster.peers().iter().map(|node| node.instance).collect();
            self.compared.lock().retain(|node| nodes.contains(node));
            tried.retain(|node| nodes.contains(node));
            if Instant::now() >= due {
                due = Instant::now() + COMPARE_INTERVAL;
                tried = self.compared.lock().clone();
                fastrand::choice(&nodes).into_iter().for_each(|node| _ = tried.remove(node));
            }
            for node in nodes {
                if tried.insert(node) && self.compare(node).await.is_some() {
                    self.compared.lock().insert(node);
                }
            }
            sleep(NEWCOMER_INTERVAL).await;
        }
    }

    async fn compare(&self, node: Instance) -> Option<()> {
        let mut theirs: Vec<(SheetId, u64)> = self.peers.call(node, TOPIC, &Call::Versions, FETCH_TIMEOUT).await?;
        let missing = self.archive.with(|archive| {
            theirs.retain(|(id, version)| archive.lacks(*id, *version));
            theirs
        });
        for (id, _) in missing.await.into_iter().rev() {
            let sheet: Option<Sheet> = self.peers.call(node, TOPIC, &Call::Fetch(id), FETCH_TIMEOUT).await?;
            self.archive.with(move |archive| sheet.iter().for_each(|sheet| archive.keep(sheet))).await;
        }
        Some(())
    }
}
