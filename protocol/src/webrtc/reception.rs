//! Which of one track's packets have come, and which to ask for again.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rtc::rtcp::reception_report::ReceptionReport;
use weir_media::rtp::{Kind, SyncPoint};

use super::extend;

/// A wider gap is mended sooner by a keyframe.
const MAX_MISSING: usize = 512;
const FIRST_RETRY: Duration = Duration::from_millis(40);
/// By then viewers have given up on the packet too.
const GIVE_UP_AFTER: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    Newest,
    Late,
    Repeat,
}

struct Missing {
    since: Instant,
    ask_at: Instant,
}

pub(super) struct Reception {
    pub ssrc: u32,
    pub sync: Option<(SyncPoint, Instant)>,
    /// Packets that are lost for good, since this was last reset.
    pub given_up: u64,
    kind: Kind,
    first: u64,
    highest: u64,
    missing: BTreeMap<u64, Missing>,
    /// Without repaired packets, so that the publisher learns of the path's real loss.
    received: u64,
    reported: (u64, u64),
    last: Option<(Instant, u32)>,
    jitter: f64,
}

impl Reception {
    pub fn new(kind: Kind, ssrc: u32, sequence: u16) -> Self {
        // One cycle in, so that a packet from just before the first has a number too.
        let first = (1 << 16) + u64::from(sequence);
        Self {
            ssrc,
            sync: None,
            given_up: 0,
            kind,
            first,
            highest: first - 1,
            missing: BTreeMap::new(),
            received: 0,
            reported: (0, 0),
            last: None,
            jitter: 0.0,
        }
    }

    pub fn arrive(&mut self, sequence: u16, timestamp: u32, is_repair: bool, now: Instant) -> Arrival {
        let number = extend(sequence, self.highest);
        if number <= self.highest {
            let was_missing = self.missing.remove(&number).is_some();
            self.received += u64::from(was_missing && !is_repair);
            return if was_missing { Arrival::Late } else { Arrival::Repeat };
        }
        if self.missing.len() + (number - self.highest) as usize > MAX_MISSING {
            self.given_up += std::mem::take(&mut self.missing).len() as u64 + (number - self.highest - 1);
        } else {
            self.missing.extend((self.highest + 1..number).map(|lost| (lost, Missing { since: now, ask_at: now })));
        }
        self.highest = number;
        self.received += 1;
        if let Some((then, before)) = self.last.replace((now, timestamp)) {
            let transit = (now - then).as_secs_f64() * f64::from(self.kind.clock_rate())
                - f64::from(timestamp.wrapping_sub(before) as i32);
            self.jitter += (transit.abs() - self.jitter) / 16.0;
        }
        Arrival::Newest
    }

    /// The numbers to ask for now. Each is asked for at growing intervals, since the round trip is not known.
    pub fn due_requests(&mut self, now: Instant) -> Vec<u16> {
        let before = self.missing.len();
        self.missing.retain(|_, missing| now < missing.since + GIVE_UP_AFTER);
        self.given_up += (before - self.missing.len()) as u64;
        let ask = |(number, missing): (&u64, &mut Missing)| {
            missing.ask_at = now + FIRST_RETRY + (now - missing.since) / 2;
            *number as u16
        };
        self.missing.iter_mut().filter(|(_, missing)| missing.ask_at <= now).map(ask).collect()
    }

    pub fn report(&mut self, now: Instant) -> ReceptionReport {
        let expected = self.highest + 1 - self.first;
        let (expected_before, received_before) = std::mem::replace(&mut self.reported, (expected, self.received));
        let newly_expected = expected - expected_before;
        let newly_received = self.received - received_before;
        ReceptionReport {
            ssrc: self.ssrc,
            fraction_lost: (newly_expected.saturating_sub(newly_received) * 255)
                .checked_div(newly_expected)
                .unwrap_or(0) as u8,
            total_lost: expected.saturating_sub(self.received).min(0x7f_ffff) as u32,
            last_sequence_number: (self.highest - (1 << 16)) as u32,
            jitter: self.jitter as u32,
            last_sender_report: self.sync.map_or(0, |(sync, _)| (sync.ntp >> 16) as u32),
            delay: self.sync.map_or(0, |(_, heard)| ((now - heard).as_secs_f64() * 65_536.0) as u32),
        }
    }
}
