//! What applications have sent for a stream, until its source's next item comes.

use std::{
    mem,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use parking_lot::Mutex;
use weir_media::timed::Insert;

const MAX_WAITING: usize = 256;

#[derive(Default)]
pub(crate) struct Inserts {
    waiting: Mutex<Vec<(Insert, Instant)>>,
    /// It spares each frame the lock.
    has_any: AtomicBool,
}

impl Inserts {
    /// Returns false if there is no room.
    pub fn push(&self, insert: Insert) -> bool {
        let mut waiting = self.waiting.lock();
        let has_room = waiting.len() < MAX_WAITING;
        waiting.extend(has_room.then(|| (insert, Instant::now())));
        self.has_any.store(true, Relaxed);
        has_room
    }

    /// Each with when it came.
    pub fn take(&self) -> Vec<(Insert, Instant)> {
        if !self.has_any.load(Relaxed) {
            return Vec::new();
        }
        let mut waiting = self.waiting.lock();
        self.has_any.store(false, Relaxed);
        mem::take(&mut *waiting)
    }
}
