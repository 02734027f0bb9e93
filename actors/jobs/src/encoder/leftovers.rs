//! Clears the files of publishes that were not recorded, and that an earlier process had no time to delete.

use std::{io, time::Duration};

use tokio::time::sleep;
use weir_core::{channel::minted_at, clock};
use weir_protocol::control::Name;

use crate::store::{Pick, Store};

/// Another encoder may share the storage. Files that it has left unchanged for this long are of no use to a player.
const STILL_FOR: Duration = Duration::from_secs(10);
/// In a bucket, each publish costs a request to look at, so older ones are not.
const BUCKET_REACH: Duration = Duration::from_secs(7 * 86_400);

pub async fn clear_leftovers(store: Store) {
    if let Err(error) = clear(&store).await {
        tracing::warn!(%error, "cannot clear what an earlier run left of unrecorded publishes");
    }
}

async fn clear(store: &Store) -> io::Result<()> {
    let oldest =
        if store.is_local() { 0 } else { clock::unix_millis().saturating_sub(BUCKET_REACH.as_millis() as u64) };
    let mut unrecorded = Vec::new();
    for channel in store.folders("hls").await? {
        for id in store.folders(&format!("hls/{channel}")).await? {
            let folder = format!("hls/{channel}/{id}");
            if id.parse::<Name>().is_ok_and(|id| minted_at(&id).is_some_and(|millis| millis >= oldest))
                && let Some(files) = files_if_unrecorded(store, &folder).await?
            {
                unrecorded.push((folder, files));
            }
        }
    }
    sleep(STILL_FOR).await;
    for (folder, files) in unrecorded {
        if files_if_unrecorded(store, &folder).await? == Some(files) {
            store.remove_folder(&folder).await?;
            tracing::info!(folder, "the files of an unrecorded publish were cleared");
        }
    }
    Ok(())
}

/// Each name with the time of its last change.
async fn files_if_unrecorded(store: &Store, folder: &str) -> io::Result<Option<Vec<(String, u64)>>> {
    let files = store.list(folder, "", |_| Pick::Take).await?;
    let is_recorded =
        files.iter().any(|file| file.name.rsplit('/').next().is_some_and(|name| name.starts_with("vod-")));
    Ok((!is_recorded).then(|| files.into_iter().map(|file| (file.name, file.modified)).collect()))
}
