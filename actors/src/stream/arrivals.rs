//! Lets viewers wait for a stream that does not exist yet, without polling the directory.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::watch;
use weir_protocol::StreamId;

#[derive(Default, Clone)]
pub struct Arrivals(Arc<Mutex<HashMap<StreamId, watch::Sender<()>>>>);

pub struct Arrival {
    arrivals: Arrivals,
    id: StreamId,
    news: watch::Receiver<()>,
}

impl Arrivals {
    /// Call it before looking the stream up, so that a start in between is not missed.
    pub fn expect(&self, id: &StreamId) -> Arrival {
        Arrival {
            arrivals: self.clone(),
            id: id.clone(),
            news: self.0.lock().entry(id.clone()).or_default().subscribe(),
        }
    }

    pub(super) fn announce(&self, id: &StreamId) {
        self.0.lock().get(id).into_iter().for_each(|news| news.send_replace(()));
    }

    pub(super) fn announce_all(&self) {
        self.0.lock().values().for_each(|news| news.send_replace(()));
    }
}

impl Arrival {
    /// Returns when the stream may have a source.
    pub async fn wait(&mut self) {
        // The sender lives as long as this receiver.
        let _ = self.news.changed().await;
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        let mut expected = self.arrivals.0.lock();
        // The receiver is given up under the lock, so that the last two to leave cannot each see the other.
        self.news = watch::channel(()).1;
        if expected.get(&self.id).is_some_and(watch::Sender::is_closed) {
            expected.remove(&self.id);
        }
    }
}
