//! A stream's bounded buffer: one [`Producer`] writes, and each viewer reads through a [`Cursor`].

mod cursor;
mod item;
mod producer;
mod retention;
mod spool;

use std::{
    collections::VecDeque,
    sync::{Arc, atomic::AtomicBool},
    task::Waker,
    time::{Duration, Instant},
};

pub use cursor::{Cursor, Next, Start};
use futures_util::task::AtomicWaker;
pub use item::Item;
use parking_lot::{Mutex, MutexGuard};
pub use producer::{Producer, WriteError};
use slab::Slab;
pub(crate) use spool::is_worth_spooling;
pub use spool::{Spool, Spooled};
use weir_media::Micros;
use weir_protocol::{
    Epoch, Instance, Payload, Position, Shape,
    fragments::RelayRequest,
    ownership::{Ending, Role},
};

use crate::{budget::Budget, convert::Derived};

/// What all feeds of a node share.
#[derive(Clone)]
pub struct Storage {
    pub(crate) budget: Arc<Budget>,
    pub(crate) spool: Option<Arc<Spool>>,
    /// Buffered items that a new viewer gets first.
    pub(crate) initial: usize,
    pub(crate) window: Duration,
}

/// Where a feed's items come from.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SourceInfo {
    pub epoch: Option<Epoch>,
    pub is_source: bool,
    /// The nodes from the source down to this one. Empty while a relay has no link.
    pub path: Vec<Instance>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    /// `zero_copy` tells whether its socket can send from the spool.
    Viewer {
        zero_copy: bool,
    },
    Relay(RelayRequest),
    Converter,
}

impl Reader {
    pub fn is_handover(self) -> bool {
        matches!(self, Self::Relay(request) if request.handover)
    }
}

#[derive(Debug, Clone)]
pub struct Snapshot {
    pub role: Role,
    pub lineage: SourceInfo,
    /// Unknown until the first item.
    pub shape: Option<Shape>,
    pub viewers: usize,
    pub relays: usize,
    pub bits_per_second: u64,
    pub buffered_bytes: usize,
}

pub struct Feed {
    state: Mutex<State>,
    storage: Storage,
    budget_key: usize,
    wants_keyframe: AtomicBool,
    producer_waker: AtomicWaker,
    pub(crate) derived: Derived,
}

struct State {
    items: VecDeque<Arc<Item>>,
    /// The index of `items[0]`. Indexes count the items that this feed has held, unlike positions.
    first: u64,
    bytes: usize,
    /// The index that the feed will have reached once a relay's backlog is in.
    promised: u64,
    newest: Option<Position>,
    /// Only the producer with this number may write.
    writer: u64,
    /// Viewers still sending an item before this index must give up.
    shed_before: u64,
    /// The index before which RTP cannot be decoded any more, and the time of its last keyframe.
    useful_from: u64,
    last_keyframe: Micros,
    /// A converter has not reached the live edge yet.
    is_filling: bool,
    /// With a version.
    notes: (u64, Arc<[String]>),
    ending: Option<Ending>,
    failure: Option<Arc<str>>,
    role: Role,
    lineage: SourceInfo,
    lineage_version: u64,
    readers: Slab<Slot>,
    zero_copy_readers: usize,
    /// Audio frames since all readers were last woken.
    waiting_audio: usize,
    vacated_at: Instant,
}

struct Slot {
    reader: Reader,
    waker: Option<Waker>,
    /// A reader whose socket is full has no use for news of another item.
    wants_item: bool,
    /// It is not woken for audio that a picture will soon follow.
    lets_audio_wait: bool,
}

impl State {
    fn end_index(&self) -> u64 {
        self.first + self.items.len() as u64
    }

    /// Where the feed ends, or will once a relay's backlog is in.
    fn live_edge(&self) -> u64 {
        self.end_index().max(self.promised)
    }

    /// Fragments say how long they are. For the rest, their times tell.
    fn bits_per_second(&self) -> u64 {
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

    /// Returns the items, so that they are freed after the lock.
    fn evict_while(&mut self, condition: impl Fn(&Self, &Item) -> bool) -> Vec<Arc<Item>> {
        let mut evicted = Vec::new();
        while self.items.front().is_some_and(|oldest| condition(self, oldest)) {
            evicted.extend(self.items.pop_front().inspect(|item| self.bytes -= item.len()));
            self.first += 1;
        }
        evicted
    }
}

/// Wakes after unlocking, since every reader's first act is to take the lock.
fn wake(mut state: MutexGuard<'_, State>, select: impl Fn(&Slot) -> bool) {
    let slots = state.readers.iter_mut().filter(|(_, slot)| select(slot));
    let wakers: Vec<Waker> = slots.filter_map(|(_, slot)| slot.waker.take()).collect();
    drop(state);
    wakers.into_iter().for_each(Waker::wake);
}

impl Feed {
    pub fn new(storage: &Storage) -> Arc<Self> {
        let state = State {
            items: VecDeque::new(),
            first: 0,
            bytes: 0,
            promised: 0,
            newest: None,
            writer: 0,
            shed_before: 0,
            useful_from: 0,
            last_keyframe: 0,
            is_filling: false,
            notes: Default::default(),
            ending: None,
            failure: None,
            role: Role::Vacant,
            lineage: SourceInfo::default(),
            lineage_version: 0,
            readers: Slab::new(),
            zero_copy_readers: 0,
            waiting_audio: 0,
            vacated_at: Instant::now(),
        };
        Arc::new_cyclic(|feed| Self {
            state: Mutex::new(state),
            storage: storage.clone(),
            budget_key: storage.budget.watch(feed.clone()),
            wants_keyframe: AtomicBool::new(false),
            producer_waker: AtomicWaker::new(),
            derived: Derived::default(),
        })
    }

    /// For a converter. Readers that want the newest items wait until [`Producer::filled`].
    pub(crate) fn filling(storage: &Storage) -> Arc<Self> {
        let feed = Self::new(storage);
        feed.state.lock().is_filling = true;
        feed
    }

    pub(crate) fn fail(&self, reason: &str) {
        self.state.lock().failure = Some(reason.into());
        self.end(Ending::Over);
    }

    pub(crate) fn ending(&self) -> Option<Ending> {
        self.state.lock().ending
    }

    /// That of the newest item.
    pub(crate) fn shape(&self) -> Option<Shape> {
        self.state.lock().items.back().map(|item| item.payload.shape())
    }

    pub(crate) fn oldest(&self) -> Option<Position> {
        self.state.lock().items.front().map(|item| item.position)
    }

    /// Readers get what is buffered, and then the ending.
    pub fn end(&self, ending: Ending) {
        let mut state = self.state.lock();
        state.writer += 1;
        state.is_filling = false;
        state.ending.get_or_insert(ending);
        wake(state, |_| true);
    }

    pub fn describe(&self, role: Role, lineage: SourceInfo) {
        let mut state = self.state.lock();
        state.role = role;
        if state.lineage != lineage {
            state.lineage = lineage;
            state.lineage_version += 1;
            wake(state, |_| true);
        }
    }

    /// The other nodes that this feed serves under `epoch`.
    pub fn relays(&self, epoch: Epoch) -> Vec<Instance> {
        let relay = |(_, slot): (usize, &Slot)| match slot.reader {
            Reader::Relay(request) if request.epoch == epoch && !request.handover => Some(request.node),
            _ => None,
        };
        self.state.lock().readers.iter().filter_map(relay).collect()
    }

    /// How long the feed has had no reader.
    pub fn idle_time(&self) -> Option<Duration> {
        let state = self.state.lock();
        state.readers.is_empty().then(|| state.vacated_at.elapsed())
    }

    pub fn snapshot(&self) -> Snapshot {
        let state = self.state.lock();
        let count =
            |is_counted: fn(Reader) -> bool| state.readers.iter().filter(|(_, slot)| is_counted(slot.reader)).count();
        Snapshot {
            role: state.role,
            lineage: state.lineage.clone(),
            viewers: count(|reader| matches!(reader, Reader::Viewer { .. })),
            relays: count(|reader| matches!(reader, Reader::Relay(_))),
            shape: state.items.back().map(|item| item.payload.shape()),
            bits_per_second: state.bits_per_second(),
            buffered_bytes: state.bytes,
        }
    }

    pub(crate) fn buffered_bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub(crate) fn trim(&self, keep: usize) {
        let evicted = self.state.lock().evict_while(|state, _| state.items.len() > keep);
        drop(evicted);
    }

    pub(crate) fn trim_to(&self, length: Duration) {
        let is_old = |state: &State, oldest: &Item| {
            let behind = state.items.back().map_or(0, |newest| newest.span().1) - oldest.span().1;
            behind > length.as_micros() as Micros && state.items.len() > self.storage.initial
        };
        let evicted = self.state.lock().evict_while(is_old);
        drop(evicted);
    }

    /// Drops the viewers that are stuck inside an item which the buffer has long let go.
    pub(crate) fn shed_stalled(&self) {
        let mut state = self.state.lock();
        // A viewer that is one item behind is merely busy.
        let before = state.first.saturating_sub(1);
        if before > state.shed_before {
            state.shed_before = before;
            wake(state, |slot| !slot.wants_item);
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.storage.budget.unwatch(self.budget_key);
    }
}

#[cfg(test)]
mod tests;
