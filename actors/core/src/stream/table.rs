//! The list of a node's stream actors. Each takes itself off it when it stops.

use std::{collections::BTreeMap, sync::Arc};

use actix::Recipient;
use parking_lot::Mutex;
use weir_protocol::StreamId;

use super::{messages::StreamMessage, source_watch::SourceWatches};
use crate::feed::Feed;

pub(super) struct Entry {
    pub actor: Recipient<StreamMessage>,
    pub feed: Arc<Feed>,
}

#[derive(Default)]
pub(super) struct Table {
    pub entries: Mutex<BTreeMap<StreamId, Entry>>,
    pub watches: SourceWatches,
}

impl Table {
    /// Does nothing if a later actor has the stream by now.
    pub fn remove(&self, id: &StreamId, feed: &Arc<Feed>) {
        let mut entries = self.entries.lock();
        if entries.get(id).is_some_and(|entry| Arc::ptr_eq(&entry.feed, feed)) {
            entries.remove(id);
        }
    }
}
