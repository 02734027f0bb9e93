//! How long to wait after a failure: twice as long each time, up to a limit.

use std::time::Duration;

/// A run that has lasted this long ends a series of failures.
const STEADY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

/// That of a job.
impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_secs(1), Duration::from_secs(30))
    }
}

impl Backoff {
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, next: first }
    }

    /// Counts a failure.
    pub fn pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = self.longest.min(pause.saturating_mul(2));
        pause
    }

    /// Counts the failure of a run that lasted this long.
    pub fn pause_after(&mut self, lasted: Duration) -> Duration {
        if lasted >= STEADY_AFTER {
            self.reset();
        }
        self.pause()
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}
