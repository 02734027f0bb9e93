//! How busy a node is, and so how long frames may wait. A quiet node is quick, and a busy one cheap.

use std::{sync::Arc, time::Duration};

const WAIT_PER_CLIENT: Duration = Duration::from_millis(1);
/// Three pictures then share a write, and the median one is less than 50 ms late.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// With fewer sources, reading costs too little to be worth any delay.
const MANY_SOURCES: usize = 32;
const UNWATCHED_WAIT: Duration = Duration::from_millis(250);

/// Counts the [`Counted`] that are alive.
#[derive(Default)]
pub(crate) struct Tally(Arc<()>);

pub(crate) struct Counted(#[expect(dead_code, reason = "the count is that of the references")] Arc<()>);

impl Tally {
    pub fn join(&self) -> Counted {
        Counted(self.0.clone())
    }

    pub fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

#[derive(Default)]
pub(crate) struct Load {
    /// `live.batch`
    pub(super) fixed: Option<Duration>,
    pub sources: Tally,
    pub batched_readers: Tally,
    /// Streams whose past no reader can use.
    pub(super) unsought: Tally,
}

impl Load {
    /// How long a frame may wait for others to be sent with. `None` if not even a sound may wait for its picture.
    pub(super) fn write_wait(&self) -> Option<Duration> {
        match self.fixed {
            Some(fixed) => Some(fixed).filter(|fixed| !fixed.is_zero()),
            None => {
                let clients = self.sources.count() + self.batched_readers.count();
                Some(LONGEST_WAIT.min(WAIT_PER_CLIENT * u32::try_from(clients).unwrap_or(u32::MAX)))
            }
        }
    }

    /// How long a source's bytes may wait in its socket, if they may.
    pub(super) fn read_wait(&self, is_watched: impl FnOnce() -> bool) -> Option<Duration> {
        let wait = self.write_wait()?;
        match self.fixed {
            Some(_) => Some(wait),
            None if self.sources.count() < MANY_SOURCES => None,
            // A write goes out as a picture comes, but a read at any time. This gives both the same median delay.
            None if is_watched() => Some(wait * 4 / 5),
            None => Some(UNWATCHED_WAIT),
        }
    }
}
