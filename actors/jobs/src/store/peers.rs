//! Fetches a file from the node that has it, where each node has a data folder of its own.

use std::{
    collections::HashMap,
    io,
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use weir_cluster::{Cluster, Member};
use weir_core::{
    context::NodeContext,
    peers::{ANSWER_TIMEOUT, Blob, Peers, Question},
};
use weir_protocol::Instance;

use super::files::MAX_FILE_BYTES;

/// For what may take a node a while, such as a list, a deletion or a large file.
pub(crate) const WORK_TIMEOUT: Duration = Duration::from_secs(20);
/// A node looks at this many files at once.
const FEW_FILES: usize = 32;
const MISS_LIFETIME: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 10_000;
/// A search of all nodes that finds nothing uses up this much time, and they may run this far ahead of the clock.
const MISS_COST: Duration = Duration::from_millis(100);
const MISS_ALLOWANCE: Duration = Duration::from_secs(10);

/// The size of each of these files in a node's data folder, if it is there.
#[derive(Serialize, Deserialize)]
pub(crate) struct FileSizes(pub Vec<String>);

impl Question for FileSizes {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "file-sizes";
    type Answer = Vec<Option<u64>>;

    fn timeout(&self) -> Duration {
        if self.0.len() > FEW_FILES { WORK_TIMEOUT } else { ANSWER_TIMEOUT }
    }
}

/// A file in a node's data folder, or a range of it.
#[derive(Serialize, Deserialize)]
pub(crate) struct ReadFile(pub String, pub Option<Range<u64>>);

impl Question for ReadFile {
    const NAME: &'static str = "file";
    type Answer = Blob;

    fn timeout(&self) -> Duration {
        WORK_TIMEOUT
    }
}

/// Finds files on other nodes, and bounds how often clients can make it ask them all.
pub(crate) struct Finder {
    cluster: Cluster,
    peers: Peers,
    /// The node that last had a file of each folder, which is asked first.
    holders: Mutex<HashMap<String, Instance>>,
    misses_paid_until: Mutex<Instant>,
    /// When each search last found nothing.
    misses: Mutex<HashMap<String, Instant>>,
}

impl Finder {
    pub fn new(node: &NodeContext) -> Self {
        Self {
            cluster: node.cluster.clone(),
            peers: node.peers.clone(),
            holders: Mutex::default(),
            misses: Mutex::default(),
            misses_paid_until: Instant::now().into(),
        }
    }

    /// The nodes of every site that may have a file.
    pub fn others(&self) -> Vec<Member> {
        self.peers.others::<FileSizes>()
    }

    /// `reserve` is told the file's size before it is read, and may refuse it.
    pub async fn get(
        &self,
        name: &str,
        reserve: &mut impl FnMut(usize) -> io::Result<()>,
    ) -> io::Result<Option<Bytes>> {
        let folder = name.rsplit_once('/').unwrap_or_default().0;
        let holder = self.holders.lock().get(folder).copied();
        let (first, others): (Vec<_>, Vec<_>) =
            self.others().into_iter().partition(|peer| Some(peer.instance) == holder);
        let found = match self.find(first, name).await {
            from_first @ (Ok(None) | Err(_)) if !others.is_empty() => {
                self.search(name, async { self.find(others, name).await?.map_or(from_first, |found| Ok(Some(found))) })
                    .await?
            }
            from_first => from_first?,
        };
        let Some((holder, size)) = found else { return Ok(None) };
        self.remember(folder, holder);
        reserve(usize::try_from(size).ok().filter(|size| *size <= MAX_FILE_BYTES).ok_or(io::ErrorKind::FileTooLarge)?)?;
        let Blob(data) = self.peers.ask(holder, &ReadFile(name.into(), None)).await?;
        // A playlist may have grown meanwhile.
        reserve(data.len()).map(|()| Some(data))
    }

    /// The first node that has the file, and its size. If none has, one that does not answer is an error.
    async fn find(&self, nodes: Vec<Member>, name: &str) -> io::Result<Option<(Instance, u64)>> {
        let question = FileSizes(vec![name.into()]);
        let mut answers: FuturesUnordered<_> =
            nodes.iter().map(async |node| (node, self.peers.ask_member(node, &question).await)).collect();
        let mut heard = vec![self.cluster.me().id];
        let mut silent = Vec::new();
        while let Some((node, answer)) = answers.next().await {
            match answer.map(|sizes| sizes.first().copied().flatten()) {
                Ok(Some(size)) => return Ok(Some((node.instance, size))),
                Ok(None) => heard.push(node.id.clone()),
                Err(unanswered) => silent.push((node, unanswered)),
            }
        }
        // A restarted node's earlier run holds its lease for a few seconds more.
        silent.into_iter().find(|(node, _)| !heard.contains(&node.id)).map_or(Ok(None), |(_, why)| Err(why.into()))
    }

    /// Runs a search of all nodes that a client has asked for, unless it has just failed, or too many others have.
    pub async fn search<T>(
        &self,
        name: &str,
        search: impl Future<Output = io::Result<Option<T>>>,
    ) -> io::Result<Option<T>> {
        if self.misses.lock().get(name).is_some_and(|missed| missed.elapsed() < MISS_LIFETIME) {
            return Ok(None);
        }
        self.pay_for_miss()?;
        let found = search.await?;
        if found.is_some() {
            *self.misses_paid_until.lock() -= MISS_COST;
        } else {
            // The allowance bounds how many are this recent.
            let mut misses = self.misses.lock();
            misses.retain(|_, missed| missed.elapsed() < MISS_LIFETIME);
            misses.insert(name.into(), Instant::now());
        }
        Ok(found)
    }

    fn pay_for_miss(&self) -> io::Result<()> {
        let now = Instant::now();
        let mut paid_until = self.misses_paid_until.lock();
        if *paid_until >= now + MISS_ALLOWANCE {
            return Err(io::ErrorKind::QuotaExceeded.into());
        }
        *paid_until = now.max(*paid_until) + MISS_COST;
        Ok(())
    }

    fn remember(&self, folder: &str, holder: Instance) {
        let mut holders = self.holders.lock();
        if holders.len() >= MAX_REMEMBERED {
            holders.clear();
        }
        holders.insert(folder.into(), holder);
    }
}
