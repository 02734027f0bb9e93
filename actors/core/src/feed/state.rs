//! What a feed holds under its lock.

use std::{collections::BTreeMap, collections::VecDeque, sync::Arc, task::Waker, time::Instant};

use parking_lot::MutexGuard;
use slab::Slab;
use weir_media::{Micros, Tracks};
use weir_protocol::{
    Epoch, Instance, Payload, Position,
    fragments::RelayRequest,
    ownership::{Ending, Role},
    rules::Terms,
};

use super::{
    batch::Batch,
    item::{Item, OVERHEAD},
    load::Counted,
};

/// Where a feed's items come from.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SourceInfo {
    pub epoch: Option<Epoch>,
    pub is_source: bool,
    /// The nodes from the source down to this one. Empty while a relay has no link.
    pub path: Vec<Instance>,
}

/// How a viewer or a job takes its items.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pace {
    /// Each as it comes.
    Prompt,
    /// It is woken only at the end of each [`Batch`].
    Batched,
    /// In batches too, and it cannot go back before the last keyframe.
    Forward,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reader {
    /// `zero_copy` tells whether its socket can send with `sendfile`.
    Viewer {
        zero_copy: bool,
        pace: Pace,
    },
    Relay(RelayRequest),
    Converter,
    /// It reads as a viewer does, but is no audience.
    Job(Pace),
}

impl Reader {
    pub fn is_handover(self) -> bool {
        matches!(self, Self::Relay(request) if request.handover)
    }

    /// `None` for a converter, which asks nothing for itself: its readers each have a place in the source's feed too.
    pub(super) fn pace(self) -> Option<Pace> {
        match self {
            Self::Viewer { pace, .. } | Self::Job(pace) => Some(pace),
            Self::Relay(_) => Some(Pace::Prompt),
            Self::Converter => None,
        }
    }

    pub(super) fn is_zero_copy(self) -> bool {
        matches!(self, Self::Viewer { zero_copy: true, .. })
    }
}

pub(super) struct State {
    pub items: VecDeque<Arc<Item>>,
    /// The index of `items[0]`. Indexes count the items that this feed has held, unlike positions.
    pub first: u64,
    pub bytes: usize,
    /// The index that the feed will have reached once a relay's backlog is in.
    pub promised: u64,
    pub newest: Option<Position>,
    /// Only the producer with this number may write.
    pub writer: u64,
    /// Viewers still sending an item before this index must give up.
    pub shed_before: u64,
    /// The index before which RTP cannot be decoded any more, and the time of its last keyframe.
    pub useful_from: u64,
    pub last_keyframe: Micros,
    /// When the newest item came at which a viewer can begin.
    pub entry_arrived: Option<Instant>,
    /// When it last had a reader that can use its past.
    pub sought_at: Option<Instant>,
    pub unsought: Option<Counted>,
    /// The worker that writes it.
    pub worker: Option<usize>,
    /// A converter has not reached the live edge yet.
    pub is_filling: bool,
    /// The tracks that a converter leaves out, and a number that rises when they change.
    pub notes: (u64, Arc<[String]>),
    pub ending: Option<Ending>,
    pub failure: Option<Arc<str>>,
    pub role: Role,
    pub source_info: SourceInfo,
    pub source_version: u64,
    pub terms: BTreeMap<Epoch, Arc<Terms>>,
    pub readers: Slab<Slot>,
    pub zero_copy_readers: usize,
    /// What has come since all readers were last woken.
    pub batch: Batch,
    pub vacated_at: Instant,
}

pub(super) struct Slot {
    pub reader: Reader,
    pub waker: Option<Waker>,
    /// A reader whose socket is full is not woken for a new item.
    pub wants_item: bool,
    /// The index at which it last waited. Unset while it reads a converter's feed instead.
    pub next: Option<u64>,
    /// Set if its face takes only some of the tracks.
    pub carried: Option<Tracks>,
}

impl State {
    pub fn new() -> Self {
        Self {
            items: VecDeque::new(),
            first: 0,
            bytes: 0,
            promised: 0,
            newest: None,
            writer: 0,
            shed_before: 0,
            useful_from: 0,
            last_keyframe: 0,
            entry_arrived: None,
            sought_at: None,
            unsought: None,
            worker: None,
            is_filling: false,
            notes: Default::default(),
            ending: None,
            failure: None,
            role: Role::Vacant,
            source_info: SourceInfo::default(),
            source_version: 0,
            terms: BTreeMap::new(),
            readers: Slab::new(),
            zero_copy_readers: 0,
            batch: Batch::default(),
            vacated_at: Instant::now(),
        }
    }

    pub fn has_reader(&self, is_wanted: impl Fn(Pace) -> bool) -> bool {
        self.readers.iter().filter_map(|(_, slot)| slot.reader.pace()).any(is_wanted)
    }

    pub fn charged_bytes(&self) -> usize {
        self.bytes + self.items.len() * OVERHEAD
    }

    pub fn end_index(&self) -> u64 {
        self.first + self.items.len() as u64
    }

    /// Where the feed ends, or will once a relay's backlog is in.
    pub fn live_edge(&self) -> u64 {
        self.end_index().max(self.promised)
    }

    /// Fragments are measured by their declared durations, and other items by their times.
    pub fn bits_per_second(&self) -> u64 {
        const MEASURED_FRAGMENTS: usize = 10;
        let timed = |item: &Arc<Item>| match &item.payload {
            Payload::Fragment(fragment) => Some((fragment.data.len(), fragment.duration)),
            Payload::Frame(_) | Payload::Rtp(_) => None,
        };
        let fragments = self.items.iter().rev().take(MEASURED_FRAGMENTS).map_while(timed);
        let arrived =
            || Some((self.bytes, ((self.items.back()?.span().1 - self.items.front()?.span().0) as f64 / 1e6).max(1.0)));
        let measured = fragments.reduce(|sum, next| (sum.0 + next.0, sum.1 + next.1)).or_else(arrived);
        measured.map_or(0, |(bytes, seconds)| (bytes as f64 * 8.0 / seconds) as u64)
    }

    /// Returns the items, so that the caller can free them after unlocking.
    pub fn evict_while(&mut self, condition: impl Fn(&Self, &Item) -> bool) -> Vec<Arc<Item>> {
        let mut evicted = Vec::new();
        while self.items.front().is_some_and(|oldest| condition(self, oldest)) {
            evicted.extend(self.items.pop_front().inspect(|item| self.bytes -= item.len()));
            self.first += 1;
        }
        evicted
    }
}

/// Wakes after unlocking, since every woken reader takes the lock at once.
pub(super) fn wake(mut state: MutexGuard<'_, State>, select: impl Fn(&Slot) -> bool) {
    let slots = state.readers.iter_mut().filter(|(_, slot)| select(slot));
    let wakers: Vec<Waker> = slots.filter_map(|(_, slot)| slot.waker.take()).collect();
    drop(state);
    wakers.into_iter().for_each(Waker::wake);
}
