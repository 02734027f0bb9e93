//! The writing end of a feed.

use std::{
    future::poll_fn,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
    time::{Duration, Instant},
};

use weir_media::{Micros, Stamp, timed::TimedInsert};
use weir_protocol::{Epoch, Payload, Position, fragments::Fragment, rules::Terms};

use super::{
    batch::Batch,
    buffer::Feed,
    inserts::Inserts,
    item::Item,
    retention::MAX_ITEMS,
    state::{Pace, wake},
    tail::Tail,
};
use crate::{budget::OverBudget, workers::Workers};

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum WriteError {
    #[error("the stream has another source now")]
    Revoked,
    #[error(transparent)]
    OverBudget(#[from] OverBudget),
}

/// The right to write to a feed, until the next producer is made.
#[derive(Clone)]
pub(crate) struct Producer {
    feed: Arc<Feed>,
    number: u64,
}

impl Feed {
    pub fn producer(self: &Arc<Self>) -> Producer {
        let mut state = self.state.lock();
        state.writer += 1;
        state.promised = 0;
        self.shared.are_reads_merged.store(false, Relaxed);
        Producer { feed: self.clone(), number: state.writer }
    }

    pub fn revoke_producer(&self) {
        self.state.lock().writer += 1;
    }
}

impl Producer {
    /// The newest position that the feed has held, from any producer.
    pub fn newest(&self) -> Option<Position> {
        self.feed.state.lock().newest
    }

    /// Where a new link must start, so that the feed's readers miss nothing. `None` if it may start anywhere.
    pub fn resume_point(&self) -> Option<Position> {
        let state = self.feed.state.lock();
        state.newest.or((!state.readers.is_empty()).then_some(Position::BEFORE_ALL))
    }

    pub fn holds(&self, fragment: &Fragment) -> bool {
        let items = self.feed.state.lock().items.clone();
        items.iter().any(|item| *item.payload.data() == fragment.data)
    }

    /// Says that the next `count` items are old, so that a viewer who asks for few does not get them all.
    pub fn promise_backlog(&self, count: u64) {
        let mut state = self.feed.state.lock();
        if state.writer == self.number {
            state.promised = state.end_index() + count.min(MAX_ITEMS as u64);
        }
    }

    /// Returns once any reader has asked for a keyframe since the last time. Safe to cancel.
    pub async fn keyframe_wanted(&self) {
        poll_fn(|cx| {
            self.feed.producer_waker.register(cx.waker());
            if self.feed.wants_keyframe.swap(false, Relaxed) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// How long the source's bytes may wait in its socket, if they may. The caller must then let them.
    pub fn merge_reads(&self) -> Option<Duration> {
        let has_reader = |is_wanted: fn(Pace) -> bool| self.feed.state.lock().has_reader(is_wanted);
        let wait = self.feed.storage.load.read_wait(|| has_reader(|_| true));
        let wait = wait.filter(|_| !has_reader(|pace| pace == Pace::Prompt));
        self.feed.shared.are_reads_merged.store(wait.is_some(), Relaxed);
        wait
    }

    /// Keeps the whole live window for a job that has yet to begin.
    pub fn expect_job(&self) {
        self.feed.state.lock().sought_at = Some(Instant::now());
    }

    /// When [`Producer::end_batch`] must be called, unless more is written first.
    pub fn batch_due(&self) -> Option<Instant> {
        self.feed.state.lock().batch.due
    }

    pub fn end_batch(&self) {
        let mut state = self.feed.state.lock();
        state.batch = Batch::default();
        wake(state, |slot| slot.wants_item);
    }

    pub fn set_terms(&self, epoch: Epoch, terms: Terms) {
        self.feed.set_terms(epoch, terms.into());
    }

    pub fn tail(&self, target: Micros) -> Option<Tail> {
        self.feed.tail(target)
    }

    /// An item at or before the newest position is a repeat, and is dropped.
    pub fn write(&self, position: Position, stamp: Stamp, payload: Payload) -> Result<(), WriteError> {
        self.write_with(position, stamp, payload, Vec::new())
    }

    pub fn write_with(
        &self,
        position: Position,
        stamp: Stamp,
        payload: Payload,
        inserts: Vec<TimedInsert>,
    ) -> Result<(), WriteError> {
        let item = Item::new(position, stamp, payload, &self.feed.storage)?.with_inserts(inserts)?;
        self.push(self.share(item), true)
    }

    pub fn inserts(&self) -> &Inserts {
        &self.feed.inserts
    }

    /// For a converter, which may make many items of one, and so may repeat a position.
    pub fn append(&self, item: Item) -> Result<(), WriteError> {
        self.forward(self.share(item))
    }

    /// Shares another feed's item, with all that has been made of it.
    pub fn forward(&self, item: Arc<Item>) -> Result<(), WriteError> {
        self.push(item, false)
    }

    pub fn filled(&self) {
        let mut state = self.feed.state.lock();
        state.is_filling = false;
        wake(state, |_| true);
    }

    pub fn note(&self, notes: &[String]) {
        let mut state = self.feed.state.lock();
        if *state.notes.1 != *notes {
            state.notes = (state.notes.0 + 1, notes.into());
            wake(state, |slot| slot.wants_item);
        }
    }

    fn share(&self, item: Item) -> Arc<Item> {
        let zero_copy_readers = self.feed.state.lock().zero_copy_readers;
        item.share(&self.feed.storage, zero_copy_readers)
    }

    fn push(&self, item: Arc<Item>, is_streams_own: bool) -> Result<(), WriteError> {
        let now = Instant::now();
        let mut state = self.feed.state.lock();
        if state.writer != self.number {
            return Err(WriteError::Revoked);
        }
        if is_streams_own && Some(item.position) <= state.newest {
            return Ok(());
        }
        state.newest = Some(item.position);
        state.bytes += item.len();
        state.worker = Workers::current();
        state.note_keyframes(&item, now);
        let Feed { shared, storage, .. } = &*self.feed;
        if is_streams_own {
            shared.allowance.store(state.allowance(storage, now), Relaxed);
        }
        // Frames reach viewers through a converter, whose feed holds them back.
        let wait = storage.load.write_wait().filter(|_| !is_streams_own && !shared.are_reads_merged.load(Relaxed));
        let ends_batch = state.batch.add(&item, wait, now);
        state.items.push_back(item);
        let allowance = shared.allowance.load(Relaxed);
        let evicted = state.evict_while(|state, oldest| {
            state.is_surplus(oldest, storage, now) || state.is_past_allowance(oldest, allowance, storage, now)
        });
        wake(state, |slot| {
            slot.wants_item && (ends_batch || !matches!(slot.reader.pace(), Some(Pace::Batched | Pace::Forward)))
        });
        drop(evicted);
        Ok(())
    }
}
