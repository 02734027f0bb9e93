//! Keeps a copy of every sheet in the bucket, so that usage outlasts all nodes and their disks.
//!
//! A copy is `usage/{period}-{node}-{version}.json`. So a listing tells what is new, and no upload replaces a later one.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{sync::Mutex, time::sleep};
use weir_core::context::NodeContext;
use weir_jobs::store::{Pick, Store};

use super::{
    archive::{Archive, DAMAGED},
    sheet::{Row, Sheet, SheetId},
};

const FOLDER: &str = "usage";
const UPLOAD_INTERVAL: Duration = Duration::from_secs(10);
/// The pause between listings doubles from the first to the longest. A node's predecessor uploads once more as it exits.
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const CONCURRENT_READS: usize = 16;

pub(super) struct BucketCopy {
    node: Arc<NodeContext>,
    store: Store,
    archive: Arc<Archive>,
    /// The latest version of each sheet that the bucket is known to have.
    stored: Mutex<BTreeMap<SheetId, u64>>,
    has_fetched: AtomicBool,
}

impl BucketCopy {
    /// `None` without a bucket, or if no usage is kept.
    pub fn of(node: &Arc<NodeContext>, store: Store, archive: Arc<Archive>) -> Option<Self> {
        let is_wanted = node.settings.s3_bucket.is_some() && !node.settings.usage_retention.0.is_zero();
        is_wanted.then(|| Self {
            node: node.clone(),
            store,
            archive,
            stored: Mutex::default(),
            has_fetched: false.into(),
        })
    }

    /// Whether this node has had the bucket's sheets.
    pub fn has_fetched(&self) -> bool {
        self.has_fetched.load(Relaxed)
    }

    pub async fn run(&self) {
        let fetching = async {
            let mut pause = FIRST_PAUSE;
            loop {
                if let Err(error) = self.fetch().await {
                    tracing::warn!(%error, "cannot read the usage in the bucket; its key must be allowed to list");
                    pause = pause.min(4 * FIRST_PAUSE);
                }
                sleep(pause).await;
                pause = LONGEST_PAUSE.min(2 * pause);
            }
        };
        let uploading = async {
            loop {
                sleep(UPLOAD_INTERVAL).await;
                self.upload().await;
            }
        };
        tokio::join!(fetching, uploading);
    }

    /// For a node that is about to exit.
    pub async fn finish(&self) {
        self.upload().await;
        self.store.flush(FOLDER).await;
    }

    /// Sends this node's sheets, and those of nodes that are gone.
    async fn upload(&self) {
        let mut stored = self.stored.lock().await;
        let is_gone =
            |node| self.has_fetched() && self.node.cluster.member(node).is_none() && self.node.sites.of(node).is_none();
        for (id, version) in self.archive.with(Archive::versions).await {
            let held = stored.get(&id).copied();
            if version <= held.unwrap_or(DAMAGED) || id.node != self.node.instance && !is_gone(id.node) {
                continue;
            }
            let Some(sheet) = self.archive.with(move |archive| archive.whole_copy(id)).await else { continue };
            if self.store.put(name(id, sheet.version), sheet.rows.into()).await {
                stored.insert(id, sheet.version);
                if let Some(earlier) = held.filter(|held| *held < sheet.version) {
                    self.store.delete(name(id, earlier)).await;
                }
            }
        }
    }

    /// Takes what this node lacks, and deletes what is outdated or past its retention.
    async fn fetch(&self) -> io::Result<()> {
        let listed = self.store.list(FOLDER, "", |_| Pick::Take).await?;
        let mut copies: Vec<_> = listed.iter().filter_map(|file| parse_name(&file.name)).collect();
        copies.sort();
        let latest = BTreeMap::from_iter(copies.iter().copied());
        let mut missing = latest.clone();
        let lacking = self.archive.with(|archive| {
            missing.retain(|id, version| archive.lacks(*id, *version));
            missing
        });
        let copying = stream::iter(lacking.await).map(Ok);
        copying.try_for_each_concurrent(CONCURRENT_READS, |(id, version)| self.copy(id, version)).await?;
        let may_expire = !self.node.agreement.differs_in("usage.retention");
        let mut stored = self.stored.lock().await;
        for (id, version) in copies {
            if version < latest[&id] || may_expire && self.archive.has_expired(id.period) {
                self.store.delete(name(id, version)).await;
            } else {
                stored.entry(id).and_modify(|held| *held = version.max(*held)).or_insert(version);
            }
        }
        stored.retain(|id, _| !self.archive.has_expired(id.period));
        self.has_fetched.store(true, Relaxed);
        Ok(())
    }

    async fn copy(&self, id: SheetId, version: u64) -> io::Result<()> {
        let file = self.store.get(name(id, version), &mut |_| Ok(())).await?;
        // A later version has just replaced it, which the next listing finds.
        let file = file.ok_or(io::ErrorKind::NotFound)?;
        let keep = move |archive: &Archive| {
            let rows =
                String::from_utf8(file.into()).ok().filter(|rows| serde_json::from_str::<Vec<Row>>(rows).is_ok());
            rows.map(|rows| archive.keep(&Sheet { id, version, rows }))
        };
        self.archive.with(keep).await.ok_or_else(|| io::Error::other(format!("{} is damaged", name(id, version))))
    }
}

fn name(id: SheetId, version: u64) -> String {
    format!("{FOLDER}/{}-{}-{version}.json", id.period, id.node)
}

fn parse_name(name: &str) -> Option<(SheetId, u64)> {
    let mut parts = name.strip_prefix(FOLDER)?.strip_prefix('/')?.strip_suffix(".json")?.splitn(3, '-');
    let id = SheetId { period: parts.next()?.parse().ok()?, node: parts.next()?.parse().ok()? };
    Some((id, parts.next()?.parse().ok()?))
}
