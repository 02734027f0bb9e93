//! Which data folders of the cluster hold recordings, so that one whose node is away is missed.
//!
//! A folder has a random id, since a node's name may change while its disk stays, and nodes may share a folder.

use std::{
    collections::BTreeSet,
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use serde_json::{Value, json};
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};
use weir_cluster::{Replicated, TableFull};
use weir_core::{context::NodeContext, random};
use weir_protocol::recordings::RecordingId;

use super::{query::Query, reader::Recordings};

const ID_FILE: &str = ".folder-id";
const MAX_FOLDERS: usize = 10_000;
const MAX_DELETIONS: usize = 50_000;
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(30);

pub(super) struct Folders {
    /// From a folder's id to the name of its node.
    holders: Replicated,
    /// A row `{folder}/{recording}` waits until that folder's node has deleted the recording.
    deletions: Replicated,
    /// Unset if this node stores in a bucket, or in a folder whose loss was accepted.
    data_dir: Option<PathBuf>,
    id: OnceLock<String>,
    node_name: String,
}

pub(super) struct Folder {
    pub id: String,
    pub node: String,
}

impl Folders {
    pub fn start(node: &NodeContext) -> Self {
        let settings = &node.settings;
        Self {
            holders: Replicated::start(&node.cluster, "folders", &settings.data_dir, MAX_FOLDERS),
            deletions: Replicated::start(&node.cluster, "deletions", &settings.data_dir, MAX_DELETIONS),
            data_dir: (settings.s3_bucket.is_none() && settings.storage_lasts).then(|| settings.data_dir.clone()),
            id: OnceLock::new(),
            node_name: node.cluster.me().id,
        }
    }

    /// False while this node may not know of all folders.
    pub fn are_known(&self) -> bool {
        self.holders.is_synced()
    }

    /// `None` until this node's folder has held a recording.
    pub async fn own_id(&self) -> Option<String> {
        if let Some(id) = self.id.get() {
            return Some(id.clone());
        }
        let id = tokio::fs::read_to_string(self.data_dir.as_ref()?.join(ID_FILE)).await.ok()?;
        (!id.is_empty()).then(|| self.id.get_or_init(|| id).clone())
    }

    /// The folders with recordings that are not among these.
    pub fn absent(&self, present: &BTreeSet<String>) -> Vec<Folder> {
        let others = self.holders.all().into_iter().filter(|(id, _)| !present.contains(id));
        others.map(|(id, node)| Folder { id, node: node.as_str().unwrap_or_default().into() }).collect()
    }

    pub async fn forget(&self, folder: &Folder) {
        self.holders.delete(&folder.id).await;
    }

    pub async fn delete_later(&self, folder: &Folder, recording: &RecordingId) -> Result<(), TableFull> {
        self.deletions.put(&format!("{}/{recording}", folder.id), Value::Bool(true), None).await
    }

    pub fn is_to_be_deleted(&self, folder: Option<&str>, recording: &RecordingId) -> bool {
        folder.is_some_and(|folder| self.deletions.get(&format!("{folder}/{recording}")).is_some())
    }
}

impl Recordings {
    /// Keeps this node's folder listed while it holds recordings, and makes the deletions that it has missed.
    pub(super) async fn tend_folder(self: Arc<Self>) {
        let Some(data_dir) = &self.folders.data_dir else { return };
        let mut index = self.store.index_changes();
        let [mut holders, mut deletions] = [&self.folders.holders, &self.folders.deletions].map(Replicated::changes);
        let mut is_named = false;
        loop {
            let tended = self.tend(data_dir, &mut is_named).await;
            let change = async {
                tokio::select! {
                    _ = index.changed() => {}
                    _ = holders.changed() => {}
                    _ = deletions.changed() => {}
                }
            };
            match tended {
                // The first recording is made known at once.
                Ok(false) => change.await,
                Ok(true) => drop(tokio::join!(change, sleep(SHORTEST_PAUSE))),
                Err(error) => {
                    weir_core::throttled!(warn, %error, "cannot tell the cluster what the data folder holds");
                    let _ = tokio::join!(timeout(RETRY_AFTER, change), sleep(SHORTEST_PAUSE));
                }
            }
        }
    }

    /// Returns whether the folder holds a recording. `is_named` tells that its row has had this node's name, so that
    /// nodes which share it do not keep writing theirs.
    async fn tend(&self, data_dir: &Path, is_named: &mut bool) -> io::Result<bool> {
        let Folders { holders, deletions, node_name, .. } = &self.folders;
        let id = self.folders.own_id().await;
        for (name, _) in id.iter().flat_map(|id| deletions.starting_with(&format!("{id}/"))) {
            if let Some(recording) = name.split_once('/').and_then(|(_, recording)| recording.parse().ok()) {
                self.delete_here(&recording).await?;
                tracing::info!(%recording, "a recording that was deleted while this node was away is deleted here too");
            }
            deletions.delete(&name).await;
        }
        let holds_any = !self.catalog.heads(&Query { limit: Some(1), ..Query::default() }).await?.is_empty();
        let id = match id {
            Some(id) => id,
            None if holds_any => {
                let data_dir = data_dir.to_owned();
                spawn_blocking(move || make_id(&data_dir)).await??
            }
            None => return Ok(false),
        };
        match holders.get(&id) {
            _ if !holds_any => drop(holders.delete(&id).await),
            Some(name) if *is_named || *name == json!(node_name) => *is_named = true,
            _ => {
                holders.put(&id, json!(node_name), None).await.map_err(io::Error::other)?;
                *is_named = true;
            }
        }
        Ok(holds_any)
    }
}

/// Of nodes that share the folder, the first one's id stays. This blocks.
fn make_id(data_dir: &Path) -> io::Result<String> {
    let id = random::text(12);
    let (draft, file) = (data_dir.join(format!("{ID_FILE}-{id}")), data_dir.join(ID_FILE));
    fs::write(&draft, &id)?;
    let is_placed = fs::hard_link(&draft, &file).is_ok() || fs::metadata(&file).is_ok_and(|file| file.len() > 0);
    // Some file systems have no links.
    if is_placed { fs::remove_file(&draft) } else { fs::rename(&draft, &file) }?;
    fs::read_to_string(file)
}
