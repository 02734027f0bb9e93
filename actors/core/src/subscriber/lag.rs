//! How far a viewer has fallen back because its link is slower than the stream.

use std::time::{Duration, Instant};

use weir_media::Micros;

/// Only time spent waiting for the socket counts, so a viewer that pauses or seeks back stays where it chose to be.
pub(super) struct Lag {
    limit: Micros,
    /// That time, less the media that was sent in it.
    behind: Micros,
    blocked_at: Option<Instant>,
    newest: Option<Micros>,
}

impl Lag {
    pub fn new(limit: Duration) -> Self {
        Self { limit: limit.as_micros() as Micros, behind: 0, blocked_at: None, newest: None }
    }

    pub fn note_socket(&mut self, is_sending: bool) {
        if is_sending {
            self.blocked_at.get_or_insert_with(Instant::now);
        } else if let Some(since) = self.blocked_at.take() {
            self.behind += since.elapsed().as_micros() as Micros;
        }
    }

    /// The viewer is at the live edge, or has chosen a new place.
    pub fn reset(&mut self) {
        self.behind = 0;
        self.newest = None;
    }

    /// Takes the time of the item that is to be sent next.
    pub fn is_too_far(&mut self, time: Micros) -> bool {
        let before = self.newest.unwrap_or(time);
        self.newest = Some(time.max(before));
        // The kernel takes media in bursts, so a burst earns credit for the wait that follows it.
        self.behind = self.behind.saturating_sub(time.saturating_sub(before).max(0)).max(-self.limit);
        self.behind > self.limit
    }
}

#[cfg(test)]
mod tests {
    use weir_media::SECOND;

    use super::*;

    /// The first item that is skipped, if each lasts a second and takes this long to send.
    fn first_skip(millis_to_send: u64) -> Option<Micros> {
        let mut lag = Lag::new(Duration::from_secs(15));
        (0..100).find(|second| {
            let is_too_far = lag.is_too_far(second * SECOND);
            lag.blocked_at = Some(Instant::now() - Duration::from_millis(millis_to_send));
            lag.note_socket(false);
            is_too_far
        })
    }

    #[test]
    fn only_a_link_that_is_slower_than_the_stream_builds_up_lag() {
        assert_eq!([900, 3000].map(first_skip), [None, Some(8)]);
    }
}
