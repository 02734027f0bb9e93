//! Which data folders of the cluster hold recordings or previews, so that one whose node is away is missed.
//!
//! A folder has a random id, since a node's name may change while its disk stays, and nodes may share a folder.

use std::{collections::BTreeSet, path::PathBuf, sync::OnceLock};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use weir_cluster::{Replicated, TableFull};
use weir_core::{context::NodeContext, library::Holding};
use weir_protocol::recordings::RecordingId;

pub(super) const ID_FILE: &str = ".folder-id";
const MAX_FOLDERS: usize = 10_000;
const MAX_DELETIONS: usize = 50_000;

pub(super) struct Folders {
    /// From a folder's id to its [`Folder`].
    pub holders: Replicated,
    /// A row `{folder}/{recording}` waits until that folder's node has deleted the recording.
    pub deletions: Replicated,
    /// Unset if this node stores in a bucket, or in a folder whose loss was accepted.
    pub data_dir: Option<PathBuf>,
    id: OnceLock<String>,
    pub node_name: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Folder {
    #[serde(skip)]
    pub id: String,
    pub node: String,
    pub holdings: Vec<Holding>,
}

impl Folder {
    pub fn has(&self, holding: Holding) -> bool {
        self.holdings.contains(&holding)
    }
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

    /// `None` until this node's folder has held a recording or a preview.
    pub async fn own_id(&self) -> Option<String> {
        if let Some(id) = self.id.get() {
            return Some(id.clone());
        }
        let id = tokio::fs::read_to_string(self.data_dir.as_ref()?.join(ID_FILE)).await.ok()?;
        (!id.is_empty()).then(|| self.id.get_or_init(|| id).clone())
    }

    /// The listed folders that are not among these.
    pub fn absent(&self, present: &BTreeSet<String>) -> Vec<Folder> {
        let others = self.holders.all().into_iter().filter(|(id, _)| !present.contains(id));
        others.filter_map(|(id, row)| Some(Folder { id, ..Folder::deserialize(&*row).ok()? })).collect()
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
