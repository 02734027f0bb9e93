//! The cluster's bans: a replicated table, from which each node's gate is kept current.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};
use weir_cluster::{Replicated, TableFull};
use weir_core::{
    access::{
        Gate,
        bans::{Bans, Target},
    },
    clock,
    context::NodeContext,
    stream::Streams,
    task,
};
use weir_protocol::digest;

const MAX_BANS: usize = 50_000;
/// Every request is matched against each of them.
const MAX_PATTERNS: usize = 100;
const STREAM_CHECK_INTERVAL: Duration = Duration::from_millis(500);
const SYNC_CHECK_INTERVAL: Duration = Duration::from_millis(10);
/// Changes that come faster than this are taken up together.
const REBUILD_PAUSE: Duration = Duration::from_millis(250);
/// Bans that have run out are dropped from memory this often.
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

#[derive(Clone, Serialize, Deserialize)]
pub struct Ban {
    pub target: Target,
    pub reason: Option<String>,
    pub created: SystemTime,
    pub expires: SystemTime,
}

impl Ban {
    /// The same for every ban of one target. Each is a row of its own whose name starts with this, so that a shorter
    /// one never replaces a longer, whichever nodes take them.
    pub fn id(&self) -> String {
        digest(&json!(self.target).to_string())
    }

    fn end_millis(&self) -> u64 {
        self.expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
    }

    fn add_to(self, bans: &mut Bans) {
        let until = self.end_millis();
        bans.insert(self.target, until);
    }
}

#[derive(Clone)]
pub struct BanList {
    table: Replicated,
    gate: Arc<Gate>,
}

impl BanList {
    pub fn start(node: &Arc<NodeContext>, gate: Arc<Gate>, streams: Streams) -> Self {
        let list = Self { table: Replicated::start(&node.cluster, "bans", &node.settings.data_dir, MAX_BANS), gate };
        list.rebuild();
        task::spawn(list.clone().follow(node.clone()));
        task::spawn(list.clone().keep_ending(streams));
        list
    }

    pub fn table(&self) -> &Replicated {
        &self.table
    }

    /// The longest of each target.
    pub fn all(&self) -> Vec<Ban> {
        let mut bans: Vec<_> = self.stored().collect();
        bans.sort_by_key(|ban| ban.expires);
        BTreeMap::from_iter(bans.into_iter().map(|ban| (ban.id(), ban))).into_values().collect()
    }

    /// Returns the ban that is in force on this node then, which is an earlier one if that lasts longer.
    pub async fn add(&self, ban: Ban) -> Result<Ban, TableFull> {
        let earlier = self.table.starting_with(&ban.id());
        let longest = earlier.iter().filter_map(|(_, row)| Ban::deserialize(&**row).ok()).max_by_key(|ban| ban.expires);
        let ban = match longest {
            Some(longest) if longest.end_millis() >= ban.end_millis() => longest,
            None if matches!(ban.target, Target::Streams(_))
                && self.gate.bans.read().pattern_count() >= MAX_PATTERNS =>
            {
                return Err(TableFull(MAX_PATTERNS));
            }
            _ => {
                self.table.put(&format!("{}-{:x}", ban.id(), ban.end_millis()), json!(ban), Some(ban.expires)).await?;
                for (shorter, _) in earlier {
                    self.table.delete(&shorter).await;
                }
                ban
            }
        };
        ban.clone().add_to(&mut self.gate.bans.write());
        Ok(ban)
    }

    /// Returns whether there was such a ban.
    pub async fn lift(&self, id: &str) -> bool {
        let mut existed = false;
        for (name, _) in self.table.starting_with(id) {
            existed |= name.split('-').next() == Some(id) && self.table.delete(&name).await;
        }
        self.rebuild_off_thread().await;
        existed
    }

    fn stored(&self) -> impl Iterator<Item = Ban> {
        self.table.all().into_iter().filter_map(|(_, ban)| Ban::deserialize(&*ban).ok())
    }

    /// Ends the banned streams whose source is here. A pulled source or a backup has no session that a ban would close.
    async fn keep_ending(self, streams: Streams) {
        let mut seen = BTreeSet::new();
        loop {
            sleep(STREAM_CHECK_INTERVAL).await;
            let mut banned = BTreeSet::new();
            if self.gate.bans.read().has_streams() {
                let now = clock::unix_millis();
                streams.scan(None, |stream, snapshot| {
                    if snapshot.role.is_local() && self.gate.bans.read().forbid_stream(stream, now) {
                        banned.insert(stream.clone());
                    }
                    true
                });
            }
            // Only at the second look, so that clients are first told of the ban.
            for stream in banned.intersection(&seen) {
                streams.terminate(stream);
            }
            seen = banned;
        }
    }

    async fn follow(self, node: Arc<NodeContext>) {
        // A directory that has come back empty has the bans and the other nodes only once it is settled.
        while !(self.table.is_synced()
            && node.rules.is_synced()
            && node.key_salts.table().is_synced()
            && node.cluster.is_settled())
        {
            sleep(SYNC_CHECK_INTERVAL).await;
        }
        let mut changes = self.table.changes();
        loop {
            self.rebuild_off_thread().await;
            let _ = node.informed.set(());
            sleep(REBUILD_PAUSE).await;
            let _ = timeout(PURGE_INTERVAL, changes.changed()).await;
        }
    }

    async fn rebuild_off_thread(&self) {
        let list = self.clone();
        let _ = spawn_blocking(move || list.rebuild()).await;
    }

    fn rebuild(&self) {
        let mut bans = Bans::default();
        self.stored().for_each(|ban| ban.add_to(&mut bans));
        // The old ones are freed after the lock, which every request takes.
        let _old = mem::replace(&mut *self.gate.bans.write(), bans);
    }
}
