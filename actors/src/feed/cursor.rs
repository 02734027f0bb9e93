use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
    time::Instant,
};

use weir_protocol::{Position, custody::Ending};

use super::{Feed, Item, Lineage, Reader, Slot};

#[derive(Debug, Clone, Copy, Default)]
pub struct Start {
    /// Resume after this position. It wins over `most`.
    pub after: Option<Position>,
    /// At most this many buffered items.
    pub most: Option<usize>,
}

pub enum Next {
    Item(Arc<Item>),
    /// The reader fell off the buffer and missed this many items.
    Skipped(u64),
    Moved(Lineage),
    /// The node needs back the memory of the item that the reader is stuck in.
    Shed,
    Ended(Ending),
}

pub struct Cursor {
    feed: Arc<Feed>,
    key: usize,
    next: u64,
    /// A resuming reader may be ahead of this node.
    after: Option<Position>,
    /// A handover stops at what was buffered when it began.
    stop: Option<u64>,
    lineage_version: u64,
    /// How many buffered items lay ahead at the start.
    pub backlog: u64,
}

impl Feed {
    pub fn cursor(self: &Arc<Self>, reader: Reader, start: Start) -> Cursor {
        let mut state = self.state.lock();
        let live_edge = state.end_index().max(state.promised);
        let wanted = start.most.unwrap_or(usize::MAX).min(self.storage.initial) as u64;
        let next = match start.after {
            Some(after) => state.first + state.items.partition_point(|item| item.position <= after) as u64,
            None => live_edge.saturating_sub(wanted).max(state.first),
        };
        state.zero_copy_readers += usize::from(reader == Reader::Viewer { zero_copy: true });
        Cursor {
            feed: self.clone(),
            key: state.readers.insert(Slot { reader, waker: None, wants_item: false }),
            next,
            after: start.after,
            stop: reader.is_handover().then(|| state.end_index()),
            lineage_version: state.lineage_version,
            backlog: live_edge - next,
        }
    }
}

impl Cursor {
    /// Requests merge until the producer takes them up.
    pub fn request_keyframe(&self) {
        self.feed.wants_keyframe.store(true, Relaxed);
        self.feed.producer_waker.wake();
    }

    /// `is_sending` tells that the reader's socket has not taken the last item whole yet.
    pub fn poll(&mut self, cx: &mut Context<'_>, is_sending: bool) -> Poll<Next> {
        let mut state = self.feed.state.lock();
        if self.lineage_version != state.lineage_version && self.stop.is_none() {
            self.lineage_version = state.lineage_version;
            return Poll::Ready(Next::Moved(state.lineage.clone()));
        }
        if is_sending && self.next <= state.shed_before && state.shed_before > 0 {
            return Poll::Ready(Next::Shed);
        }
        if !is_sending {
            if self.next < state.first {
                // A viewer that was too slow is best off at the live edge. A relay keeps all it can for its own viewers.
                let is_viewer = matches!(state.readers[self.key].reader, Reader::Viewer { .. });
                let resume = if is_viewer { state.end_index().saturating_sub(1).max(state.first) } else { state.first };
                let skipped = resume - self.next;
                self.next = resume;
                return Poll::Ready(Next::Skipped(skipped));
            }
            if self.stop.is_some_and(|stop| self.next >= stop) {
                return Poll::Ready(Next::Ended(Ending::Over));
            }
            while let Some(item) = state.items.get((self.next - state.first) as usize) {
                self.next += 1;
                if Some(item.position) > self.after {
                    return Poll::Ready(Next::Item(item.clone()));
                }
            }
            if let Some(ending) = state.ending {
                return Poll::Ready(Next::Ended(ending));
            }
        }
        let slot = &mut state.readers[self.key];
        slot.wants_item = !is_sending;
        slot.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        Poll::Pending
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.feed.state.lock();
        let slot = state.readers.remove(self.key);
        state.zero_copy_readers -= usize::from(slot.reader == Reader::Viewer { zero_copy: true });
        if state.readers.is_empty() {
            state.readers.shrink_to_fit();
            state.vacated_at = Instant::now();
        }
    }
}
