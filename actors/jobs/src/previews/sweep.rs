//! Deletes the previews that are past their retention.

use std::io;

use serde_json::Value;
use weir_protocol::StreamId;

use crate::store::{Pick, Store};

/// Version 0.2.0 wrote a stream's name into this file, and not into each index.
const NAME_FILE: &str = "/stream.json";

/// Deletes each stream's previews from before its `cutoff`, in milliseconds since 1970.
pub(crate) async fn sweep(store: &Store, cutoff: impl Fn(&StreamId) -> Option<u64>) -> io::Result<()> {
    for name in store.folders("img-preview").await? {
        let folder = format!("img-preview/{name}");
        let stream = if name.contains('.') { owner(store, &folder).await? } else { name.parse().ok() };
        let Some((cutoff, stream)) = stream.as_ref().and_then(&cutoff).zip(stream) else { continue };
        let files = store.list(&folder, "", |_| Pick::Take).await?;
        let is_all_due = files.iter().all(|file| file.modified < cutoff);
        // What names the stream is listed after its pictures, so a sweep that is broken off leaves none without it.
        let due =
            files.into_iter().filter(|file| is_all_due || file.modified < cutoff && !file.name.ends_with(NAME_FILE));
        let mut deleted = 0;
        for file in due {
            store.remove(file.name).await?;
            deleted += 1;
        }
        if deleted > 0 {
            tracing::info!(?stream, files = deleted, "retention deleted previews");
        }
        if is_all_due {
            store.remove_if_empty(&folder).await;
            store.note_index_change();
        }
    }
    Ok(())
}

/// The stream of a folder that is named by a digest.
async fn owner(store: &Store, folder: &str) -> io::Result<Option<StreamId>> {
    for file in store
        .list(folder, "", |name| if name.ends_with(".json") { Pick::Take } else { Pick::Skip })
        .await?
        .into_iter()
        .rev()
    {
        let text = store.get(file.name, &mut |_| Ok(())).await?.unwrap_or_default();
        let value: Value = serde_json::from_slice(&text).unwrap_or_default();
        if let Some(name) = value.as_str().or(value["stream"].as_str()) {
            return Ok(name.parse().ok());
        }
    }
    Ok(None)
}
