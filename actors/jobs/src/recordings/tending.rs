//! Keeps the cluster told of what this node's folder holds.

use std::{fs, io, path::Path, sync::Arc, time::Duration};

use serde::Deserialize;
use serde_json::json;
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};
use weir_cluster::Replicated;
use weir_core::{library::Holding, random};

use super::{
    folders::{Folder, Folders, ID_FILE},
    query::Query,
    reader::Recordings,
};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(30);

impl Recordings {
    /// Keeps this node's folder listed while it holds recordings or previews, and makes the deletions that it has missed.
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

    /// Returns whether the folder holds any. `is_named` tells that its row has had this node's name, so that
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
        let mut holdings = Vec::new();
        if !self.catalog.heads(&Query { limit: Some(1), ..Query::default() }).await?.is_empty() {
            holdings.push(Holding::Recordings);
        }
        if !self.store.folders("img-preview").await?.is_empty() {
            holdings.push(Holding::Previews);
        }
        let holds_any = !holdings.is_empty();
        let id = match id {
            Some(id) => id,
            None if holds_any => {
                let data_dir = data_dir.to_owned();
                spawn_blocking(move || make_id(&data_dir)).await??
            }
            None => return Ok(false),
        };
        match holders.get(&id).and_then(|row| Folder::deserialize(&*row).ok()) {
            _ if !holds_any => drop(holders.delete(&id).await),
            Some(row) if row.holdings == holdings && (*is_named || row.node == *node_name) => *is_named = true,
            _ => {
                let row = Folder { id, node: node_name.clone(), holdings };
                holders.put(&row.id, json!(row), None).await.map_err(io::Error::other)?;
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
