//! Lets viewers wait for a stream that does not exist yet, without polling the directory.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;
use weir_protocol::StreamId;

#[derive(Default, Clone)]
pub(super) struct SourceWatches(Arc<Mutex<HashMap<StreamId, watch::Sender<()>>>>);

pub struct SourceWatch {
    watches: SourceWatches,
    id: StreamId,
    changes: watch::Receiver<()>,
}

impl SourceWatches {
    /// Call it before looking the stream up, so that a start in between is not missed.
    pub fn watch(&self, id: &StreamId) -> SourceWatch {
        SourceWatch {
            watches: self.clone(),
            id: id.clone(),
            changes: self.0.lock().entry(id.clone()).or_default().subscribe(),
        }
    }

    pub(super) fn contains(&self, id: &StreamId) -> bool {
        self.0.lock().contains_key(id)
    }

    pub(super) fn announce(&self, id: &StreamId) {
        self.0.lock().get(id).into_iter().for_each(|changes| changes.send_replace(()));
    }

    pub(super) fn announce_all(&self) {
        self.0.lock().values().for_each(|changes| changes.send_replace(()));
    }
}

impl SourceWatch {
    /// Returns when the stream may have a source.
    pub async fn wait(&mut self) {
        // The sender lives as long as this receiver.
        let _ = self.changes.changed().await;
    }
}

impl Drop for SourceWatch {
    fn drop(&mut self) {
        let mut watched = self.watches.0.lock();
        // The receiver is given up under the lock, so that the last two to leave cannot each see the other.
        self.changes = watch::channel(()).1;
        if watched.get(&self.id).is_some_and(watch::Sender::is_closed) {
            watched.remove(&self.id);
        }
    }
}
