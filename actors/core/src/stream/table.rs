//! The list of a node's stream actors. Each takes itself off it when it stops.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use actix::Recipient;
use parking_lot::Mutex;
use tokio::sync::Notify;
use weir_protocol::StreamId;

use super::{backups::Backups, messages::StreamMessage, source_watch::SourceWatches};
use crate::feed::{Feed, Tail};

/// A player may still hold the playlist of a stream that ended this recently.
const REMEMBER_END_FOR: Duration = Duration::from_secs(60);
const MAX_ENDED: usize = 1024;

pub(super) struct Entry {
    pub actor: Recipient<StreamMessage>,
    pub feed: Arc<Feed>,
}

#[derive(Default)]
pub(super) struct Table {
    pub entries: Mutex<BTreeMap<StreamId, Entry>>,
    pub watches: SourceWatches,
    pub backups: Backups,
    pub demand: Notify,
    ended: Mutex<VecDeque<(StreamId, Instant, Tail)>>,
}

impl Table {
    pub fn note_end(&self, id: &StreamId, mut tail: Tail) {
        tail.previous.end = None;
        let mut ended = self.ended.lock();
        ended.truncate(MAX_ENDED - 1);
        ended.push_front((id.clone(), Instant::now(), tail));
    }

    pub fn ended_tail(&self, id: &StreamId) -> Option<Tail> {
        let ended = self.ended.lock();
        let mut recent = ended.iter().take_while(|(_, at, _)| at.elapsed() < REMEMBER_END_FOR);
        recent.find(|(ended, ..)| ended == id).map(|(.., tail)| tail.clone())
    }

    /// Does nothing if a later actor has the stream by now.
    pub fn remove(&self, id: &StreamId, feed: &Arc<Feed>) {
        let mut entries = self.entries.lock();
        if entries.get(id).is_some_and(|entry| Arc::ptr_eq(&entry.feed, feed)) {
            entries.remove(id);
        }
    }
}
