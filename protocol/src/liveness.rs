//! When to send a heartbeat, and when to give up on a peer.

use std::time::{Duration, Instant};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Keepalive {
    /// Send a heartbeat after sending nothing for this long.
    pub heartbeat: Duration,
    /// Give up after hearing nothing for this long.
    pub silence: Duration,
}

impl Keepalive {
    pub const CLIENT: Self = Self::seconds(30, 60);
    /// A relay must notice a dead link while the other end's buffer still covers the gap.
    pub const RELAY_CHILD: Self = Self::seconds(3, 3);
    /// For a stream from another site. It leaves a second to cross again, so that a node which hangs is replaced within 3 s.
    pub const RELAY_IMPORTER: Self = Self::seconds(3, 2);
    pub const RELAY_PARENT: Self = Self { heartbeat: Duration::from_millis(500), silence: Duration::from_secs(10) };

    /// For a client that may be silent for this long.
    pub fn client(silence: Duration) -> Self {
        Self { heartbeat: silence / 2, silence }
    }

    const fn seconds(heartbeat: u64, silence: u64) -> Self {
        Self { heartbeat: Duration::from_secs(heartbeat), silence: Duration::from_secs(silence) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Due {
    Heartbeat,
    Dead,
}

#[derive(Debug)]
pub struct Liveness {
    pub keepalive: Keepalive,
    heard: Instant,
    sent: Instant,
}

impl Liveness {
    pub fn new(keepalive: Keepalive, now: Instant) -> Self {
        Self { keepalive, heard: now, sent: now }
    }

    pub fn heard(&mut self, now: Instant) {
        self.heard = now;
    }

    pub fn sent(&mut self, now: Instant) {
        self.sent = now;
    }

    pub fn deadline(&self) -> Instant {
        (self.heard + self.keepalive.silence).min(self.sent + self.keepalive.heartbeat)
    }

    /// A heartbeat is reported once: the caller is taken to have sent it.
    pub fn due(&mut self, now: Instant) -> Option<Due> {
        if now >= self.heard + self.keepalive.silence {
            Some(Due::Dead)
        } else if now >= self.sent + self.keepalive.heartbeat {
            self.sent = now;
            Some(Due::Heartbeat)
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_client_gets_a_heartbeat_at_30_s_and_is_dead_at_60_s() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut liveness = Liveness::new(Keepalive::CLIENT, start);
        assert_eq!((liveness.due(at(29)), liveness.deadline()), (None, at(30)));
        assert_eq!(liveness.due(at(30)), Some(Due::Heartbeat));
        assert_eq!((liveness.due(at(59)), liveness.deadline()), (None, at(60)));
        assert_eq!(liveness.due(at(60)), Some(Due::Dead));
    }

    #[test]
    fn traffic_puts_both_off() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut liveness = Liveness::new(Keepalive::CLIENT, start);
        liveness.heard(at(50));
        liveness.sent(at(55));
        assert_eq!((liveness.due(at(84)), liveness.deadline()), (None, at(85)));
    }
}
