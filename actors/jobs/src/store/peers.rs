//! Fetches a file from the node that has it, where each node has a data folder of its own.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::timeout;
use weir_cluster::{Cluster, Member};
use weir_protocol::{Instance, auth::NodePass, fragments::NODE_PASS_HEADER};

use weir_core::{clock, socket::http_client};

use super::files::MAX_FILE_BYTES;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const BODY_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REMEMBERED: usize = 10_000;

pub(super) struct Peers {
    cluster: Cluster,
    /// The node that last had a file of each folder, which is asked first.
    holders: Mutex<HashMap<String, Instance>>,
}

impl Peers {
    pub fn new(cluster: Cluster) -> Self {
        Self { cluster, holders: Mutex::default() }
    }

    pub async fn get(&self, name: &str) -> Option<Bytes> {
        let folder = name.rsplit_once('/')?.0;
        let holder = self.holders.lock().get(folder).copied();
        let (first, others): (Vec<_>, _) =
            self.cluster.peers().into_iter().partition(|peer| Some(peer.instance) == holder);
        for peers in [first, others] {
            let mut answers: FuturesUnordered<_> =
                peers.into_iter().map(async |peer| Some((fetch(&peer, name).await?, peer.instance))).collect();
            while let Some(answer) = answers.next().await {
                let Some((data, holder)) = answer else { continue };
                let mut holders = self.holders.lock();
                if holders.len() >= MAX_REMEMBERED {
                    holders.clear();
                }
                holders.insert(folder.into(), holder);
                return Some(data);
            }
        }
        None
    }
}

async fn fetch(peer: &Member, name: &str) -> Option<Bytes> {
    let mut url: url::Url = peer.url.replacen("ws", "http", 1).parse().ok()?;
    url.path_segments_mut().ok()?.clear().extend(name.split('/'));
    let request = http_client()
        .get(url.as_str())
        .insert_header((NODE_PASS_HEADER, NodePass::sign(&peer.key, clock::unix_seconds())?));
    let mut response =
        timeout(ANSWER_TIMEOUT, request.send()).await.ok()?.ok().filter(|response| response.status().is_success())?;
    timeout(BODY_TIMEOUT, response.body().limit(MAX_FILE_BYTES)).await.ok()?.ok()
}
