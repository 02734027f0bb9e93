//! Which frames wait for the next, so that several take one wake-up and one system call for each viewer.

use weir_media::Kind;

use super::item::Item;

const MAX_SOUNDS: usize = 4;
/// From this many readers on, every other picture waits too. That costs one picture of delay, and saves a third of the CPU.
pub(super) const CROWD: usize = 100;

/// The frames that wait.
#[derive(Default)]
pub(super) struct Batch {
    sounds: usize,
    has_picture: bool,
}

impl Batch {
    /// Returns whether the batch must go out now. A frame waits only where another track will soon send one too.
    pub fn add(&mut self, item: &Item, readers: usize) -> bool {
        let can_wait = item.sample().is_some_and(|sample| {
            let has = |kind| sample.tracks.first(kind).is_some();
            match sample.track().kind() {
                Kind::Audio => {
                    self.sounds += 1;
                    has(Kind::Video) && self.sounds <= MAX_SOUNDS
                }
                Kind::Video => !std::mem::replace(&mut self.has_picture, true) && readers >= CROWD && has(Kind::Audio),
                Kind::Meta => false,
            }
        });
        if !can_wait {
            *self = Self::default();
        }
        !can_wait
    }
}
