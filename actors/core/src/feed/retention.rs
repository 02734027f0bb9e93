//! What a feed keeps, and where its live window begins.

use std::time::{Duration, Instant};

use weir_media::{Micros, SECOND, rtp::Kind};
use weir_protocol::{Payload, Shape};

use super::{item::Item, state::State, storage::Storage};

// Whatever the window, a feed keeps this much for those who lag or resume.
const EXTRA_BYTES: usize = 16 << 20;
const EXTRA_ITEMS: usize = 4096;
/// Bounds a window whose source has a clock that stands still.
pub(super) const MAX_ITEMS: usize = 1 << 17;
/// A WebRTC source sends keyframes only when asked. After this long without one, older packets are not kept.
const STALE_KEYFRAME: Micros = 5 * SECOND;

fn extra_age(shape: Shape) -> Duration {
    Duration::from_secs(if shape == Shape::Fragments { 30 } else { 5 })
}

impl State {
    /// Call it before the item is added.
    pub(super) fn note_keyframes(&mut self, item: &Item) {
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

    /// The index at which the live window begins.
    pub(super) fn window_start(&self, storage: &Storage) -> u64 {
        let edge = self.items.back().map_or(0, |newest| newest.span().1) - storage.window.as_micros() as Micros;
        let outside = self.items.iter().take_while(|item| item.span().1 < edge).count();
        (self.first + outside as u64).max(self.useful_from)
    }
}
