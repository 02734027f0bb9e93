//! Serves an encoder's files from any node, also where each node has a data folder of its own.

use std::{collections::HashMap, io, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::time::timeout;
use weir_cluster::Member;
use weir_protocol::{
    Instance,
    auth::{NodePass, PlayGrant},
    fragments::NODE_PASS_HEADER,
};

use super::{MAX_FILE_BYTES, Place};
use crate::{Node, budget::Charge, clock, socket::http_client};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const BODY_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_REMEMBERED: usize = 10_000;

/// The node that last had a file of each folder, which is asked first.
#[derive(Default)]
pub(crate) struct Holders(Mutex<HashMap<String, Instance>>);

/// A file on its way to a client.
struct Paid(Bytes, #[expect(dead_code, reason = "it is given back when dropped")] [Charge; 2]);

impl AsRef<[u8]> for Paid {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Node {
    /// `name` is in the folder of the grant's stream. Other nodes are asked unless `is_for_node`.
    pub async fn file(&self, _: &PlayGrant, name: &str, is_for_node: bool) -> io::Result<Option<Bytes>> {
        let found = match self.store.get(name.into()).await? {
            None if !is_for_node && matches!(self.store.0, Place::Folder(_)) => self.ask_peers(name).await,
            found => found,
        };
        let Some(data) = found else { return Ok(None) };
        let charge = |budget| Charge::new(budget, data.len()).map_err(|_| io::ErrorKind::OutOfMemory);
        let charges = [charge(&self.downloads)?, charge(&self.storage.budget)?];
        self.metrics.sent_to_viewers.inc_by(if is_for_node { 0 } else { data.len() as u64 });
        Ok(Some(Bytes::from_owner(Paid(data, charges))))
    }

    async fn ask_peers(&self, name: &str) -> Option<Bytes> {
        let folder = name.rsplit_once('/')?.0;
        let holder = self.holders.0.lock().get(folder).copied();
        let (first, others): (Vec<_>, _) =
            self.cluster.peers().into_iter().partition(|peer| Some(peer.instance) == holder);
        for peers in [first, others] {
            let mut answers: FuturesUnordered<_> =
                peers.into_iter().map(async |peer| Some((fetch(&peer, name).await?, peer.instance))).collect();
            while let Some(answer) = answers.next().await {
                let Some((data, holder)) = answer else { continue };
                let mut holders = self.holders.0.lock();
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
