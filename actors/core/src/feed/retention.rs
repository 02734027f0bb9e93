//! What a feed keeps, and where its live window begins.

use std::time::{Duration, Instant};

use weir_media::{Micros, SECOND, rtp::Kind};
use weir_protocol::{Payload, Shape};

use super::{
    item::Item,
    state::{Pace, State},
    storage::Storage,
};

// Whatever the window, a feed keeps this much for those who lag or resume.
const EXTRA_BYTES: usize = 16 << 20;
const EXTRA_ITEMS: usize = 4096;
/// Bounds a window whose source has a clock that stands still.
pub(super) const MAX_ITEMS: usize = 1 << 17;
/// A WebRTC source sends keyframes only when asked. After this long without one, older packets are not kept.
const STALE_KEYFRAME: Micros = 5 * SECOND;
/// Kept whatever the allowance, so that a new viewer can begin at once.
const LEAST_AGE: Duration = Duration::from_secs(2);
/// Other tracks' frames of a keyframe's time may have come this much before it.
const INTERLEAVING: Duration = Duration::from_secs(1);

fn extra_age(shape: Shape) -> Duration {
    Duration::from_secs(if shape == Shape::Fragments { 30 } else { 5 })
}

impl State {
    /// Call it before the item is added.
    pub(super) fn note_keyframes(&mut self, item: &Item, now: Instant) {
        let is_entry = match &item.payload {
            Payload::Fragment(_) => true,
            Payload::Frame(sample) => sample.is_entry(),
            Payload::Rtp(batch) => batch.kind == Kind::Video && batch.has_keyframe,
        };
        if is_entry {
            self.entry_arrived = Some(now);
        }
        let Payload::Rtp(batch) = &item.payload else { return };
        if item.origin != Shape::Rtp {
            // A converter's source makes no keyframe on request, so a new viewer needs all since the last.
            if batch.kind == Kind::Video && batch.has_keyframe {
                self.useful_from = self.end_index();
            }
        } else if batch.kind == Kind::Video {
            if item.stamp.time - self.last_keyframe > STALE_KEYFRAME {
                self.useful_from = self.end_index();
            }
            self.last_keyframe = if batch.has_keyframe { item.stamp.time } else { self.last_keyframe };
        }
    }

    pub(super) fn is_surplus(&self, oldest: &Item, storage: &Storage, now: Instant) -> bool {
        let behind = self.items.back().map_or(0, |newest| newest.span().1) - oldest.span().1;
        let is_in_window = self.first >= self.useful_from
            && behind <= storage.window.as_micros() as Micros
            && now <= oldest.arrived + 2 * storage.window
            && self.bytes <= storage.budget.limit / 8
            && self.items.len() <= MAX_ITEMS;
        let is_extra = self.bytes <= EXTRA_BYTES
            && self.items.len() <= EXTRA_ITEMS
            && now <= oldest.arrived + extra_age(oldest.payload.shape());
        // Two, so that a viewer who is still sending one item finds the next.
        !is_in_window && !is_extra && self.items.len() > storage.initial.max(2)
    }

    /// The bytes of its past that a stream may keep. Those whose past no reader can use share an eighth of the budget.
    pub(super) fn allowance(&mut self, storage: &Storage, now: Instant) -> usize {
        if self.has_reader(|pace| pace != Pace::Forward) {
            self.sought_at = Some(now);
        }
        // A reader that has gone may be replaced, and the next one then fills in from the window.
        if self.sought_at.is_some_and(|at| now <= at + storage.window) {
            self.unsought = None;
            return usize::MAX;
        }
        let unsought = &storage.load.unsought;
        self.unsought.get_or_insert_with(|| unsought.join());
        storage.budget.limit / 8 / unsought.count()
    }

    pub(super) fn is_past_allowance(&self, oldest: &Item, allowance: usize, storage: &Storage, now: Instant) -> bool {
        self.charged_bytes() > allowance
            && self.items.len() > storage.initial.max(2)
            && oldest.arrived + LEAST_AGE < now
            && self.entry_arrived.is_none_or(|entry| oldest.arrived + INTERLEAVING < entry)
            && self.readers.iter().all(|(_, slot)| slot.next.is_none_or(|next| next != self.first))
    }

    /// The index at which the live window begins.
    pub(super) fn window_start(&self, storage: &Storage) -> u64 {
        let edge = self.items.back().map_or(0, |newest| newest.span().1) - storage.window.as_micros() as Micros;
        let outside = self.items.iter().take_while(|item| item.span().1 < edge).count();
        (self.first + outside as u64).max(self.useful_from)
    }
}
