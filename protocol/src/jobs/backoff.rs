//! How long a job waits after a failure.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A run that has lasted this long ends a series of failures.
const STEADY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    /// Counts the failure of a run that lasted this long.
    pub fn pause_after(&mut self, lasted: Duration) -> Duration {
        let earlier = if lasted >= STEADY_AFTER { 0 } else { self.failures };
        self.failures = earlier.saturating_add(1);
        FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(earlier)).min(LONGEST_PAUSE)
    }
}
