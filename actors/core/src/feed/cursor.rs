//! A reader's place in a feed.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
    time::Instant,
};

use weir_media::{Bitrates, Micros, SECOND, Tracks};
use weir_protocol::{Position, Shape, ownership::Ending, ws_frames::Window};

use super::{
    buffer::Feed,
    item::Item,
    retention::MAX_ITEMS,
    state::{Reader, Slot, SourceInfo, State},
    storage::Storage,
};

const INTERLEAVING: Micros = 10 * SECOND;
const MAX_RECENT: usize = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub struct Start {
    /// Resume after this position. It wins over the rest.
    pub after: Option<Position>,
    /// At most this many buffered items.
    pub most: Option<usize>,
    /// The whole live window.
    pub window: bool,
}

impl Start {
    pub const WINDOW: Self = Self { after: None, most: None, window: true };
    pub const NEWEST: Self = Self { after: None, most: Some(1), window: false };

    fn index(self, state: &State, storage: &Storage) -> u64 {
        let wanted =
            self.most.unwrap_or(usize::MAX).min(storage.initial.max(self.most.map_or(0, |most| most.min(1)))) as u64;
        let newest = state.live_edge().saturating_sub(wanted).max(state.first);
        match self.after {
            Some(after) if after == Position::BEFORE_ALL && self.window => {
                state.useful_from.min(newest).max(state.first)
            }
            Some(after) => state.first + state.items.partition_point(|item| item.position <= after) as u64,
            None if self.window => state.window_start(storage).min(newest),
            None => newest,
        }
    }
}

pub(crate) enum Next {
    Item(Arc<Item>),
    /// The reader fell off the buffer and missed this many items.
    Skipped(u64),
    SourceChanged(SourceInfo),
    /// Which tracks a converter now leaves out, and why.
    Notes(Arc<[String]>),
    /// The node needs back the memory of the item that the reader is stuck in.
    Shed,
    Ended(Ending),
    /// The stream cannot be converted, for this reason.
    Failed(Arc<str>),
}

pub(crate) struct Cursor {
    pub feed: Arc<Feed>,
    key: usize,
    next: u64,
    /// Set while a converter is still working through its backlog. The start is found once it has finished.
    start: Option<Start>,
    /// A resuming reader may be ahead of this node.
    after: Option<Position>,
    /// Whether it has been counted what a resuming viewer missed.
    has_resumed: bool,
    /// A handover stops at what was buffered when it began.
    stop: Option<u64>,
    source_version: u64,
    notes_version: u64,
    /// How many buffered items lay ahead at the start.
    pub backlog: u64,
}

impl Feed {
    /// Requests merge until the producer takes them up.
    pub fn request_keyframe(&self) {
        self.wants_keyframe.store(true, Relaxed);
        self.producer_waker.wake();
    }

    pub fn cursor(self: &Arc<Self>, reader: Reader, start: Start) -> Cursor {
        let mut state = self.state.lock();
        let next = start.index(&state, &self.storage);
        state.zero_copy_readers += usize::from(reader.is_zero_copy());
        Cursor {
            feed: self.clone(),
            key: state.readers.insert(Slot { reader, waker: None, wants_item: false, next: Some(next), carried: None }),
            next,
            start: Some(start).filter(|start| state.is_filling && !start.window),
            after: start.after,
            has_resumed: false,
            stop: reader.is_handover().then(|| state.end_index()),
            source_version: state.source_version,
            notes_version: 0,
            backlog: state.live_edge() - next,
        }
    }
}

impl Cursor {
    pub fn request_keyframe(&self) {
        self.feed.request_keyframe();
    }

    /// Says that it takes no items for now, so none need be kept for it.
    pub fn rest(&self) {
        self.feed.state.lock().readers[self.key].next = None;
    }

    /// `is_sending` tells that the reader's socket has not taken the last item whole yet.
    pub fn poll(&mut self, cx: &mut Context<'_>, is_sending: bool) -> Poll<Next> {
        let mut state = self.feed.state.lock();
        if self.source_version != state.source_version && self.stop.is_none() {
            self.source_version = state.source_version;
            return Poll::Ready(Next::SourceChanged(state.source_info.clone()));
        }
        if let Some(start) = self.start.take_if(|_| !state.is_filling) {
            self.next = start.index(&state, &self.feed.storage);
        }
        if is_sending && self.next <= state.shed_before && state.shed_before > 0 {
            return Poll::Ready(Next::Shed);
        }
        if !is_sending && self.start.is_none() {
            if self.notes_version != state.notes.0 {
                self.notes_version = state.notes.0;
                return Poll::Ready(Next::Notes(state.notes.1.clone()));
            }
            let is_viewer = matches!(state.readers[self.key].reader, Reader::Viewer { .. } | Reader::Job(_));
            if self.next < state.first {
                // A viewer that was too slow is best off at the live edge. A relay keeps all it can for its own viewers.
                let resume = if is_viewer { state.end_index().saturating_sub(1).max(state.first) } else { state.first };
                let skipped = resume - self.next;
                self.next = resume;
                self.has_resumed = true;
                return Poll::Ready(Next::Skipped(skipped));
            }
            if self.stop.is_some_and(|stop| self.next >= stop) {
                return Poll::Ready(Next::Ended(Ending::Over));
            }
            while let Some(item) = state.items.get((self.next - state.first) as usize) {
                let is_new = Some(item.position) > self.after;
                let is_fragment = item.payload.shape() == Shape::Fragments;
                if is_viewer
                    && is_new
                    && is_fragment
                    && !std::mem::replace(&mut self.has_resumed, true)
                    && let Some(left_off) = self.after.filter(|after| after.epoch == item.position.epoch)
                    && let missed @ 1.. = item.position.gap_since(left_off)
                {
                    // The client chose the position, so the count is capped.
                    return Poll::Ready(Next::Skipped(missed.min(MAX_ITEMS as u64)));
                }
                self.next += 1;
                // A viewer's position counts fragments, so it says nothing of the frames that they are made of.
                if is_new || is_viewer && !is_fragment {
                    return Poll::Ready(Next::Item(item.clone()));
                }
            }
            if let Some(ending) = state.ending {
                return Poll::Ready(state.failure.clone().map_or(Next::Ended(ending), Next::Failed));
            }
        }
        let slot = &mut state.readers[self.key];
        slot.next = Some(self.next);
        slot.wait(cx, !is_sending);
        Poll::Pending
    }

    /// Ready when the stream has another source or path, without reading any item.
    pub fn poll_source_changed(&mut self, cx: &mut Context<'_>) -> Poll<SourceInfo> {
        let mut state = self.feed.state.lock();
        if std::mem::replace(&mut self.source_version, state.source_version) != state.source_version {
            return Poll::Ready(state.source_info.clone());
        }
        state.readers[self.key].wait(cx, false);
        Poll::Pending
    }

    /// Ready once the feed has ended, without reading any item.
    pub fn poll_ending(&self, cx: &mut Context<'_>) -> Poll<Ending> {
        let mut state = self.feed.state.lock();
        state.readers[self.key].wait(cx, false);
        state.ending.map_or(Poll::Pending, Poll::Ready)
    }

    /// Whether every item that was there before this node is read.
    pub fn is_caught_up(&self) -> bool {
        let state = self.feed.state.lock();
        !state.is_filling && self.next >= state.live_edge()
    }

    /// Goes to where the newest items of this shape begin, or to the end if the newest are of another.
    pub fn rejoin(&mut self, shape: Option<Shape>) {
        let state = self.feed.state.lock();
        let run = state.items.iter().rev().take_while(|item| Some(item.payload.shape()) == shape).count();
        self.next = state.end_index() - run as u64;
    }

    /// Goes on at the newest item, and returns how many lay before it. `None` if that has been read already.
    pub fn go_live(&mut self) -> Option<u64> {
        let passed = self.feed.state.lock().end_index().checked_sub(self.next + 1)?;
        self.next += passed;
        Some(passed)
    }

    /// Goes on after the newest item, and returns those that it passes, back to the one at which `is_enough` holds.
    pub fn take_recent(&mut self, mut is_enough: impl FnMut(&Item) -> bool) -> Vec<Arc<Item>> {
        let state = self.feed.state.lock();
        let newest_first = state.items.iter().rev().take(MAX_RECENT);
        let count = newest_first.clone().position(|item| is_enough(item)).map_or(MAX_RECENT, |place| place + 1);
        self.next = state.end_index();
        self.start = None;
        newest_first.take(count).rev().cloned().collect()
    }

    /// Has the admin API show the notes of the tracks that this reader's face carries.
    pub fn note_left_out(&self, carried: Tracks) {
        self.feed.state.lock().readers[self.key].carried = Some(carried);
    }

    /// Goes to the last keyframe of `track` at or before `time`, or else to its first. Without a track, any frame will do.
    pub fn seek(&mut self, track: Option<u8>, time: Micros) {
        let state = self.feed.state.lock();
        let is_entry = |item: &Arc<Item>| {
            item.sample()
                .is_some_and(|sample| track.is_none_or(|track| sample.frame.track == track && sample.frame.is_key))
        };
        // Tracks are interleaved only roughly, so the search back starts a little past the time.
        let past = state.items.partition_point(|item| item.span().0 <= time.saturating_add(INTERLEAVING));
        let before = state.items.range(..past).rposition(|item| is_entry(item) && item.span().0 <= time);
        let found = before.or_else(|| state.items.iter().position(is_entry));
        self.next = found.map_or(state.end_index(), |index| state.first + index as u64);
        self.start = None;
    }

    /// Measured over the newest frames.
    pub fn bitrates(&self) -> Bitrates {
        let state = self.feed.state.lock();
        Bitrates::measure(state.items.iter().rev().map_while(|item| Some(&item.sample()?.frame)))
    }

    pub fn window(&self) -> Window {
        let state = self.feed.state.lock();
        let is_entry = |item: &&Arc<Item>| item.sample().is_some_and(|sample| sample.is_entry());
        let (Some(first), Some(last)) = (state.items.iter().find(is_entry).or(state.items.front()), state.items.back())
        else {
            return Window { is_live: true, ..Window::default() };
        };
        let burst = if last.origin == Shape::Fragments { last.stamp.time - last.stamp.start } else { 0 };
        Window {
            begin: first.span().0,
            end: last.span().0,
            is_live: true,
            jitter: burst.clamp(SECOND / 20, 10 * SECOND),
        }
    }
}

impl Slot {
    fn wait(&mut self, cx: &mut Context<'_>, wants_item: bool) {
        self.wants_item = wants_item;
        self.waker.get_or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.feed.state.lock();
        let slot = state.readers.remove(self.key);
        state.zero_copy_readers -= usize::from(slot.reader.is_zero_copy());
        if state.readers.is_empty() {
            state.readers.shrink_to_fit();
            state.vacated_at = Instant::now();
        }
    }
}
