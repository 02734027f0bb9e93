//! Lets viewers wait for a stream that does not exist yet, without polling the directory.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;
use weir_protocol::StreamId;

#[derive(Default, Clone)]
pub(super) struct SourceWatches(Arc<Mutex<HashMap<StreamId, Watched>>>);

#[derive(Default)]
struct Watched {
    changes: watch::Sender<()>,
    /// How many of the watches are for viewers.
    audience: usize,
}

pub struct SourceWatch {
    watches: SourceWatches,
    id: StreamId,
    changes: watch::Receiver<()>,
    is_audience: bool,
}

impl SourceWatches {
    /// Call it before looking the stream up, so that a start in between is not missed.
    pub fn watch(&self, id: &StreamId, is_audience: bool) -> SourceWatch {
        let mut all = self.0.lock();
        let watched = all.entry(id.clone()).or_default();
        watched.audience += usize::from(is_audience);
        SourceWatch { watches: self.clone(), id: id.clone(), changes: watched.changes.subscribe(), is_audience }
    }

    pub(super) fn has_audience(&self, id: &StreamId) -> bool {
        self.0.lock().get(id).is_some_and(|watched| watched.audience > 0)
    }

    pub(super) fn announce(&self, id: &StreamId) {
        self.0.lock().get(id).into_iter().for_each(|watched| watched.changes.send_replace(()));
    }

    pub(super) fn announce_all(&self) {
        self.0.lock().values().for_each(|watched| watched.changes.send_replace(()));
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
        let mut all = self.watches.0.lock();
        // The receiver is given up under the lock, so that the last two to leave cannot each see the other.
        self.changes = watch::channel(()).1;
        let Some(watched) = all.get_mut(&self.id) else { return };
        watched.audience -= usize::from(self.is_audience);
        if watched.changes.is_closed() {
            all.remove(&self.id);
        }
    }
}
