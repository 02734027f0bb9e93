//! When another node's silence means something.

use std::time::{Duration, Instant};

/// A node that has been silent for this long, while it could be heard, is taken for lost.
pub const LEASE_TIME: Duration = Duration::from_secs(10);

/// A node that has not looked for this long was frozen, and has heard nothing meanwhile.
const MAX_GAP: Duration = Duration::from_secs(3);

/// How long this node has reached the directory without a break. Silence counts only during that time, so after any
/// outage everyone has a whole lease to speak up.
#[derive(Debug, Clone, Copy, Default)]
pub struct DirectoryUptime {
    /// The first and the last time that it was seen to be up.
    span: Option<(Instant, Instant)>,
}

impl DirectoryUptime {
    /// Call it every second, and with `false` on every reconnection.
    pub fn observe(&mut self, is_up: bool, now: Instant) {
        self.span = is_up.then(|| (self.since(now).unwrap_or(now), now));
    }

    /// Whether every node that reaches the directory has had the time to join it.
    pub fn is_settled(&self, now: Instant) -> bool {
        self.since(now).is_some_and(|since| now >= since + LEASE_TIME)
    }

    fn since(&self, now: Instant) -> Option<Instant> {
        self.span.filter(|(_, last)| now <= *last + MAX_GAP).map(|(first, _)| first)
    }
}
