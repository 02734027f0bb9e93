//! Which frames wait for the next, so that several take one wake-up and one system call for each viewer.

use std::time::{Duration, Instant};

use weir_media::Kind;

use super::item::Item;

/// However short the wait, this many sounds wait for a picture.
const MAX_SOUNDS: usize = 4;

/// The frames that wait.
#[derive(Default)]
pub(super) struct Batch {
    began: Option<Instant>,
    sounds: usize,
    /// When it must go out though nothing more has come. Sounds that only wait for their picture are not worth a timer.
    pub due: Option<Instant>,
}

impl Batch {
    /// Returns whether the batch must go out now. A picture waits only if the next will come in time.
    pub fn add(&mut self, item: &Item, wait: Option<Duration>, now: Instant) -> bool {
        let can_wait = item.sample().zip(wait).is_some_and(|(sample, wait)| {
            let due = *self.began.get_or_insert(now) + wait;
            let kind = sample.track().kind();
            let awaits_picture = kind == Kind::Audio && sample.tracks.first(Kind::Video).is_some();
            self.sounds += usize::from(awaits_picture);
            if awaits_picture && self.sounds <= MAX_SOUNDS {
                return true;
            }
            let next = if awaits_picture { 0 } else { sample.frame.duration.unsigned_abs() };
            self.due = Some(due);
            kind != Kind::Meta && Duration::from_micros(next) < due.saturating_duration_since(now)
        });
        if !can_wait {
            *self = Self::default();
        }
        !can_wait
    }
}
