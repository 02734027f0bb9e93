//! When a job starts ffmpeg again.

use std::time::{Duration, Instant};

use weir_protocol::Backoff;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// A job that would have to wait this long fails, so that it is listed with its reason and tried on another encoder.
const HOPELESS_PAUSE: Duration = Duration::from_secs(4);

pub(super) struct Restarts {
    backoff: Backoff,
    due: Instant,
}

impl Restarts {
    pub fn new() -> Self {
        Self { backoff: Backoff::new(FIRST_PAUSE, HOPELESS_PAUSE), due: Instant::now() }
    }

    pub fn is_due(&self) -> bool {
        Instant::now() >= self.due
    }

    /// Counts a failure.
    pub fn allow_another(&mut self) -> bool {
        let pause = self.backoff.pause_after(self.due.elapsed());
        self.due = Instant::now() + pause;
        pause < HOPELESS_PAUSE
    }
}
