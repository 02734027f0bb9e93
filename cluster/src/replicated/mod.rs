//! A table of which every node has a whole copy, in memory and on its disk.
//!
//! Of two versions of a row, everyone keeps the later. A change goes to the directory and is announced once, so an idle
//! table costs nothing. A node compares its whole copy with the directory's only when it may have missed something.

mod journal;
mod rows;

use std::{
    path::Path,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::{
    sync::{
        broadcast::{Receiver, error::RecvError},
        watch,
    },
    time::{Instant, sleep, timeout_at},
};

pub use self::rows::Checksums;
use self::{
    journal::Journal,
    rows::{Row, Rows, now_micros, unix_micros},
};
use crate::{Announcement, Cluster, Error, Event, Table, clock};

const PURGE_EVERY: Duration = Duration::from_secs(60);
const SAVE_AGAIN_AFTER: Duration = Duration::from_secs(1);
const CONCURRENT_WRITES: usize = 64;
/// More rows than this from another site are not announced one by one.
const FEW_ROWS: usize = 64;

#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("there may be no more than {0}")]
pub struct TableFull(pub usize);

#[derive(Serialize, Deserialize)]
struct Change {
    replicate: String,
    /// Unset if too much has changed to tell.
    row: Option<(String, Row)>,
}

impl Announcement for Change {}

/// Some rows of a table with their versions, on their way to another node's copy.
#[derive(Serialize, Deserialize)]
pub struct Excerpt(Vec<(String, Row)>);

/// A handle on one table.
#[derive(Clone)]
pub struct Replicated(Arc<Shared>);

pub(crate) struct WeakTable(Weak<Shared>);

impl Cluster {
    /// Every replicated table that this node has started.
    pub fn replicated(&self) -> Vec<Replicated> {
        self.0.replicated.lock().iter().filter_map(|table| table.0.upgrade().map(Replicated)).collect()
    }
}

struct Shared {
    cluster: Cluster,
    table: Table,
    rows: RwLock<Rows>,
    journal: Journal,
    changes: watch::Sender<()>,
    is_synced: AtomicBool,
    /// The directory may have a row that the others were not told of.
    owes_announcement: AtomicBool,
}

impl Replicated {
    /// Reads this node's copy from `data_dir`, which blocks. Call it before the cluster's supervisor runs.
    pub fn start(cluster: &Cluster, name: &'static str, data_dir: &Path, capacity: usize) -> Self {
        let (journal, saved) = Journal::open(data_dir.join(format!(".tables/{name}.jsonl")));
        let mut rows = Rows::new(capacity);
        saved.into_iter().for_each(|(name, row)| _ = rows.merge(&name, &row));
        let table = Self(Arc::new(Shared {
            cluster: cluster.clone(),
            table: Table::Replicated(name),
            rows: rows.into(),
            journal,
            changes: watch::Sender::new(()),
            is_synced: false.into(),
            owes_announcement: false.into(),
        }));
        cluster.0.replicated.lock().push(WeakTable(Arc::downgrade(&table.0)));
        tokio::spawn(table.clone().follow(cluster.events()));
        tokio::spawn(table.clone().keep_saved());
        table
    }

    /// From memory.
    pub fn get(&self, name: &str) -> Option<Arc<Value>> {
        self.0.rows.read().get(name)?.value_at(now_micros()).cloned()
    }

    /// By name.
    pub fn all(&self) -> Vec<(String, Arc<Value>)> {
        let now = now_micros();
        self.0.rows.read().iter().filter_map(|(name, row)| Some((name.clone(), row.value_at(now)?.clone()))).collect()
    }

    /// Those whose names start so.
    pub fn starting_with(&self, prefix: &str) -> Vec<(String, Arc<Value>)> {
        let now = now_micros();
        let rows = self.excerpt(prefix).0.into_iter();
        rows.filter_map(|(name, row)| Some((name, row.value_at(now)?.clone()))).collect()
    }

    /// The rows whose names start so, also the deleted ones.
    pub fn excerpt(&self, prefix: &str) -> Excerpt {
        Excerpt(self.0.rows.read().starting_with(prefix).map(|(name, row)| (name.clone(), row.clone())).collect())
    }

    /// Takes rows that did not come through the directory.
    pub async fn take(&self, excerpt: Excerpt) {
        self.merge(excerpt.0).await;
    }

    pub fn name(&self) -> &'static str {
        self.0.table.name()
    }

    pub fn checksums(&self) -> Checksums {
        self.0.rows.read().checksums()
    }

    /// The rows that a copy with these checksums may lack, and some that it has.
    pub fn beyond(&self, theirs: &Checksums) -> Excerpt {
        Excerpt(self.0.rows.read().beyond(theirs, now_micros()))
    }

    /// Takes rows of another site, and passes them on to this one's directory and nodes.
    pub async fn import(&self, excerpt: Excerpt) {
        let news = self.merge(excerpt.0).await;
        if news.len() > FEW_ROWS {
            // If this fails, the directory's return brings another try.
            let _ = self.sync().await;
            return;
        }
        for (name, row) in news {
            self.spread(name, row).await;
        }
    }

    /// Whether the directory has every change that was made here, and has told the other nodes.
    pub fn is_announced(&self) -> bool {
        !self.0.owes_announcement.load(Relaxed)
    }

    /// Signals each change from any node, but no expiry.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.0.changes.subscribe()
    }

    /// False while this node has only what its disk held, which may be out of date.
    pub fn is_synced(&self) -> bool {
        self.0.is_synced.load(Relaxed)
    }

    /// While the directory is away, the change holds on this node, and reaches the others when it returns.
    pub async fn put(&self, name: &str, value: Value, expires: Option<SystemTime>) -> Result<(), TableFull> {
        self.0.rows.read().check_room(name, now_micros())?;
        self.write(name, Some(value), expires.map(unix_micros)).await;
        Ok(())
    }

    /// Returns whether there was such a row.
    pub async fn delete(&self, name: &str) -> bool {
        let exists = self.get(name).is_some();
        if exists {
            self.write(name, None, Some(0)).await;
        }
        exists
    }

    async fn write(&self, name: &str, value: Option<Value>, expires: Option<u64>) {
        let row = Row::after(self.0.rows.read().get(name), self.0.cluster.me().instance, value, expires);
        self.merge(vec![(name.into(), row.clone())]).await;
        self.spread(name.into(), row).await;
    }

    async fn spread(&self, name: String, row: Row) {
        if self.store(&name, &row).await.is_err() || self.announce(Some((name, row))).await.is_err() {
            self.0.owes_announcement.store(true, Relaxed);
        }
    }

    /// Returns those that were news.
    async fn merge(&self, mut news: Vec<(String, Row)>) -> Vec<(String, Row)> {
        let Shared { rows, journal, changes, .. } = &*self.0;
        news.retain(|(name, row)| rows.write().merge(name, row));
        if !news.is_empty() {
            changes.send_replace(());
            journal.append(news.clone(), rows).await;
        }
        news
    }

    async fn store(&self, name: &str, row: &Row) -> Result<(), Error> {
        let later = |held: Option<Row>| held.filter(|held| held.version > row.version).or_else(|| Some(row.clone()));
        self.0.cluster.update(self.0.table, name, later).await.map(drop)
    }

    async fn announce(&self, row: Option<(String, Row)>) -> Result<(), Error> {
        self.0.cluster.announce(&Change { replicate: self.0.table.name().into(), row }).await
    }

    async fn follow(self, mut events: Receiver<Event>) {
        let mut purge_at = Instant::now() + PURGE_EVERY;
        loop {
            // A failed call makes the node reconnect, which brings it back here.
            let _ = match timeout_at(purge_at, events.recv()).await {
                Err(_) => {
                    purge_at = Instant::now() + PURGE_EVERY;
                    self.purge().await
                }
                Ok(Ok(Event::Announced(announced))) => {
                    match announced.read::<Change>().filter(|change| change.replicate == self.0.table.name()) {
                        Some(Change { row: Some(row), .. }) => {
                            self.merge(vec![row]).await;
                            Ok(())
                        }
                        Some(Change { row: None, .. }) => self.sync().await,
                        None => Ok(()),
                    }
                }
                // A node may have died between storing a row and announcing it.
                Ok(Ok(Event::Resynced | Event::Left(_)) | Err(RecvError::Lagged(_))) => self.sync().await,
                Ok(Ok(_)) => Ok(()),
                Ok(Err(RecvError::Closed)) => return,
            };
        }
    }

    /// Writes what the disk has refused, once it takes it.
    async fn keep_saved(self) {
        loop {
            self.0.journal.failed().await;
            sleep(SAVE_AGAIN_AFTER).await;
            self.0.journal.append(Vec::new(), &self.0.rows).await;
        }
    }

    async fn sync(&self) -> Result<(), Error> {
        let stored = self.0.cluster.entries::<Row>(self.0.table).await?;
        let missing = self.0.rows.read().later_than(&stored);
        self.merge(stored).await;
        self.0.is_synced.store(true, Relaxed);
        self.0.owes_announcement.fetch_or(!missing.is_empty(), Relaxed);
        let store = |(name, row): (String, Row)| {
            let table = self.clone();
            async move { table.store(&name, &row).await }
        };
        stream::iter(missing).map(Ok).try_for_each_concurrent(CONCURRENT_WRITES, store).await?;
        if self.0.owes_announcement.swap(false, Relaxed) {
            self.announce(None).await.inspect_err(|_| self.0.owes_announcement.store(true, Relaxed))?;
        }
        Ok(())
    }

    async fn purge(&self) -> Result<(), Error> {
        if !clock::is_confirmed() || !self.0.rows.read().has_surplus(now_micros()) {
            return Ok(());
        }
        let purged = self.0.rows.write().purge(now_micros());
        for (name, row) in purged {
            let later = |held: Option<Row>| held.filter(|held| held.version > row.version);
            self.0.cluster.update(self.0.table, &name, later).await?;
        }
        Ok(())
    }
}
