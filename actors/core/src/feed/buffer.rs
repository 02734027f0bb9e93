//! The feed itself, as its stream and the memory budget see it.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize},
    },
    time::{Duration, Instant},
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use weir_media::{Codec, Sounds, Tracks, ts};
use weir_protocol::{
    Epoch, Instance, Payload, Position, Shape,
    ownership::{Ending, Role},
    rules::Terms,
};

use super::{
    inserts::Inserts,
    state::{Reader, Slot, SourceInfo, State, wake},
    storage::Storage,
};
use crate::budget::Reclaim;

/// What a face wants of a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Fragments,
    /// With audio in this codec, if one is named and the node can convert it. `Mp3` stands for MP3 or AAC, which
    /// is what other audio then becomes.
    Frames(Option<Codec>),
    /// The video tracks of a ladder become layers.
    Rtp {
        is_ladder: bool,
        sounds: Sounds,
    },
}

#[derive(Debug, Clone)]
pub struct Snapshot {
    pub role: Role,
    pub source_info: SourceInfo,
    /// Those of the present source, if it has any.
    pub terms: Option<Arc<Terms>>,
    /// Unknown until the first item.
    pub shape: Option<Shape>,
    pub relays: usize,
    /// Whether a viewer or another node reads it.
    pub has_audience: bool,
    pub bits_per_second: u64,
    pub buffered_bytes: usize,
    /// When the item after the newest was due. Unset while there is none.
    pub next_due: Option<Instant>,
}

/// What a stream's own feed decides for its converters' feeds too.
pub(super) struct Shared {
    /// Frames have waited in the source's socket, and so do not wait again.
    pub are_reads_merged: AtomicBool,
    /// The bytes of its past that the stream may keep.
    pub allowance: AtomicUsize,
}

pub(crate) struct Feed {
    pub(super) shared: Arc<Shared>,
    pub(super) state: Mutex<State>,
    pub(super) storage: Storage,
    budget_key: usize,
    pub(super) wants_keyframe: AtomicBool,
    pub(super) producer_waker: AtomicWaker,
    pub inserts: Inserts,
    /// The feeds that converters make of this one.
    pub derived: Mutex<Vec<(Form, Weak<Feed>)>>,
}

impl Feed {
    pub fn new(storage: &Storage) -> Arc<Self> {
        Self::sharing(storage, Shared { are_reads_merged: false.into(), allowance: usize::MAX.into() }.into())
    }

    fn sharing(storage: &Storage, shared: Arc<Shared>) -> Arc<Self> {
        Arc::new_cyclic(|feed: &Weak<Self>| Self {
            shared,
            state: Mutex::new(State::new()),
            storage: storage.clone(),
            budget_key: storage.budget.register(feed.clone()),
            wants_keyframe: AtomicBool::new(false),
            producer_waker: AtomicWaker::new(),
            inserts: Inserts::default(),
            derived: Mutex::default(),
        })
    }

    /// For a converter of this feed. Readers that want the newest items wait until it has caught up.
    pub fn filling(&self) -> Arc<Self> {
        let feed = Self::sharing(&self.storage, self.shared.clone());
        feed.state.lock().is_filling = true;
        feed
    }

    pub fn fail(&self, reason: &str) {
        self.state.lock().failure = Some(reason.into());
        self.end(Ending::Over);
    }

    /// The worker that writes it, if one does.
    pub fn worker(&self) -> Option<usize> {
        self.state.lock().worker
    }

    pub fn role(&self) -> Role {
        self.state.lock().role
    }

    pub fn ending(&self) -> Option<Ending> {
        self.state.lock().ending
    }

    /// The shape of the newest item.
    pub fn shape(&self) -> Option<Shape> {
        self.state.lock().items.back().map(|item| item.payload.shape())
    }

    pub fn oldest(&self) -> Option<Position> {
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

    pub fn describe(&self, role: Role, source_info: SourceInfo) {
        let mut state = self.state.lock();
        state.role = role;
        if state.source_info != source_info {
            state.source_info = source_info;
            state.source_version += 1;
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
        Snapshot {
            role: state.role,
            source_info: state.source_info.clone(),
            terms: state.role.epoch().and_then(|epoch| state.terms.get(&epoch).cloned()),
            relays: state.readers.iter().filter(|(_, slot)| matches!(slot.reader, Reader::Relay(_))).count(),
            has_audience: state
                .readers
                .iter()
                .any(|(_, slot)| matches!(slot.reader, Reader::Viewer { .. } | Reader::Relay(_))),
            shape: state.items.back().map(|item| item.payload.shape()),
            bits_per_second: state.bits_per_second(),
            buffered_bytes: state.bytes,
            next_due: state.items.back().map(|item| item.arrived + item.payload.fragment_duration()),
        }
    }

    /// Why tracks of the source do not reach viewers, on any face or on one that is being read here.
    pub fn left_out(&self) -> Vec<String> {
        let derived: Vec<_> = self.derived.lock().iter().filter_map(|(_, feed)| feed.upgrade()).collect();
        let mut notes = BTreeSet::new();
        for feed in derived.iter().map(|feed| &**feed).chain([self]) {
            let state = feed.state.lock();
            notes.extend(state.notes.1.iter().cloned());
            let carried = state.readers.iter().filter_map(|(_, slot)| slot.carried.as_ref());
            notes.extend(carried.flat_map(Tracks::notes).cloned());
            match state.items.back().map(|item| &item.payload) {
                Some(Payload::Frame(sample)) => notes.extend(sample.tracks.notes().iter().cloned()),
                Some(Payload::Fragment(fragment)) => notes.extend(ts::left_out(&fragment.data)),
                _ => {}
            }
        }
        notes.into_iter().collect()
    }
}

impl Reclaim for Feed {
    fn buffered_bytes(&self) -> usize {
        self.state.lock().charged_bytes()
    }

    fn trim(&self, bytes: usize, keep: usize) {
        let evicted =
            self.state.lock().evict_while(|state, _| state.items.len() > keep && state.charged_bytes() > bytes);
        drop(evicted);
    }

    fn shed_stalled(&self) {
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
        self.storage.budget.unregister(self.budget_key);
    }
}
