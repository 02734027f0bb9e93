//! When a job starts ffmpeg again.

use std::time::{Duration, Instant};

/// After these, the job fails, so that it is listed with its reason and tried on another encoder.
const PAUSES: [Duration; 3] = [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(4)];
/// A run that has lasted this long ends a series of failures.
const STEADY_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Restarts {
    failures: usize,
    due: Instant,
}

impl Restarts {
    pub fn new() -> Self {
        Self { failures: 0, due: Instant::now() }
    }

    pub fn is_due(&self) -> bool {
        Instant::now() >= self.due
    }

    /// Counts a failure.
    pub fn allow_another(&mut self) -> bool {
        let earlier = if self.due.elapsed() >= STEADY_AFTER { 0 } else { self.failures };
        self.failures = earlier + 1;
        PAUSES.get(earlier).map(|pause| self.due = Instant::now() + *pause).is_some()
    }
}
