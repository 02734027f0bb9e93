//! The cluster's bans: a replicated table, from which each node's gate is kept current.

use std::{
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
    context::NodeContext,
    task,
};
use weir_protocol::digest;

const MAX_BANS: usize = 50_000;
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
    /// A target has one ban, so banning it again replaces that.
    pub fn id(&self) -> String {
        digest(&json!(self.target).to_string())
    }

    fn add_to(self, bans: &mut Bans) {
        bans.insert(self.target, self.expires.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64);
    }
}

#[derive(Clone)]
pub struct BanList {
    table: Replicated,
    gate: Arc<Gate>,
}

impl BanList {
    pub fn start(node: &NodeContext, gate: Arc<Gate>) -> Self {
        let list = Self { table: Replicated::start(&node.cluster, "bans", &node.settings.data_dir, MAX_BANS), gate };
        list.rebuild();
        task::spawn(list.clone().follow());
        list
    }

    pub fn all(&self) -> Vec<Ban> {
        self.table.all().iter().filter_map(|(_, ban)| Ban::deserialize(&**ban).ok()).collect()
    }

    /// It holds on this node when this returns.
    pub async fn add(&self, ban: &Ban) -> Result<(), TableFull> {
        self.table.put(&ban.id(), json!(ban), Some(ban.expires)).await?;
        ban.clone().add_to(&mut self.gate.bans.write());
        Ok(())
    }

    /// Returns whether there was such a ban.
    pub async fn lift(&self, id: &str) -> bool {
        let existed = self.table.delete(id).await;
        self.rebuild_off_thread().await;
        existed
    }

    async fn follow(self) {
        let mut changes = self.table.changes();
        loop {
            self.rebuild_off_thread().await;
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
        self.all().into_iter().for_each(|ban| ban.add_to(&mut bans));
        // The old ones are freed after the lock, which every request takes.
        let _old = mem::replace(&mut *self.gate.bans.write(), bans);
    }
}
