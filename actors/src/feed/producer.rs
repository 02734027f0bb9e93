use std::{
    future::poll_fn,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
};

use weir_protocol::{Payload, Position, fragments::Fragment};

use super::{EXTRA_BYTES, EXTRA_ITEMS, Feed, Item, extra_age, wake};
use crate::budget::OverBudget;

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub enum WriteError {
    #[error("the stream has another source now")]
    Revoked,
    #[error(transparent)]
    OverBudget(#[from] OverBudget),
}

/// The right to write to a feed, until the next producer is made.
#[derive(Clone)]
pub struct Producer {
    feed: Arc<Feed>,
    number: u64,
}

impl Feed {
    pub fn producer(self: &Arc<Self>) -> Producer {
        let mut state = self.state.lock();
        state.writer += 1;
        state.promised = 0;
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
            state.promised = state.end_index() + count.min(EXTRA_ITEMS as u64);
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

    /// An item at or before the newest position is a repeat, and is dropped.
    pub fn write(&self, position: Position, payload: Payload) -> Result<(), WriteError> {
        let Feed { state, storage, .. } = &*self.feed;
        let zero_copy_readers = state.lock().zero_copy_readers;
        let item = Arc::new(Item::new(position, payload, storage, zero_copy_readers)?);
        let now = item.arrived;

        let mut state = state.lock();
        if state.writer != self.number {
            return Err(WriteError::Revoked);
        }
        if Some(position) <= state.newest {
            return Ok(());
        }
        state.newest = Some(position);
        state.bytes += item.len();
        state.items.push_back(item);
        let evicted = state.evict_while(|state, oldest| {
            let is_surplus = state.bytes > EXTRA_BYTES
                || state.items.len() > EXTRA_ITEMS
                || now > oldest.arrived + extra_age(oldest.payload.shape());
            // Two, so that a viewer who is still sending one item finds the next.
            is_surplus && state.items.len() > storage.initial.max(2)
        });
        wake(state, |slot| slot.wants_item);
        drop(evicted);
        Ok(())
    }
}
