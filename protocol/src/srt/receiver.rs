//! Puts data packets in order, reports those that are missing, and gives up on them after the latency.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
    time::{Duration, Instant},
};

use super::{
    Statistics, WINDOW,
    keys::Keys,
    packet::{Envelope, control, unwrap, wire, words},
};
use crate::Datagrams;

/// libsrt acknowledges every 10 ms. Less often only keeps packets a little longer at the sender, and saves both CPU.
const ACK_INTERVAL: Duration = Duration::from_millis(50);
const MIN_NAK_INTERVAL: Duration = Duration::from_millis(20);
/// As many as fit in a small datagram. The oldest are reported first.
const MAX_NAK_RANGES: usize = 128;
const MAX_OPEN_ACKS: usize = 64;
/// For a reader that is busy for a moment.
const MAX_UNREAD_BYTES: usize = 16 << 20;
const RANGE_FLAG: u32 = 1 << 31;

/// The round-trip time and its variation.
#[derive(Clone, Copy)]
pub(super) struct RoundTrip {
    pub time: Duration,
    variation: Duration,
}

impl RoundTrip {
    /// What both ends assume until it is measured.
    pub const INITIAL: Self = Self { time: Duration::from_millis(100), variation: Duration::from_millis(50) };
}

/// A packet that waits for an earlier one.
struct Early {
    payload: Vec<u8>,
    /// When the packets just before it were first missed.
    missed_at: Instant,
}

pub(super) struct Receiver {
    pub keys: Option<Keys>,
    pub round_trip: Option<RoundTrip>,
    /// Payloads in order. Packets were given up between one run and the next.
    pub runs: Vec<Vec<u8>>,
    latency: Duration,
    next: u64,
    early: BTreeMap<u64, Early>,
    /// Of `runs` and `early`.
    held: usize,
    /// Gaps from here on have not been reported yet.
    unreported: Option<u64>,
    nak_due: Instant,
    ack_due: Instant,
    ack_number: u32,
    /// Each is its number, what it acknowledged, and when.
    open_acks: VecDeque<(u32, u64, Instant)>,
    /// The sender knows that all before this has come.
    confirmed: u64,
}

impl Receiver {
    pub fn new(first: u64, latency: Duration, keys: Option<Keys>, now: Instant) -> Self {
        Self {
            keys,
            round_trip: None,
            runs: vec![Vec::new()],
            latency,
            next: first,
            early: BTreeMap::new(),
            held: 0,
            unreported: None,
            nak_due: now,
            ack_due: now,
            ack_number: 0,
            open_acks: VecDeque::new(),
            confirmed: first,
        }
    }

    pub fn held(&self) -> usize {
        self.held
    }

    pub fn has_input(&self) -> bool {
        self.runs.len() > 1 || self.runs.iter().any(|run| !run.is_empty())
    }

    pub fn clear_input(&mut self) {
        self.held -= self.runs.iter().map(Vec::len).sum::<usize>();
        self.runs.truncate(1);
        self.runs.iter_mut().for_each(Vec::clear);
    }

    pub fn receive(&mut self, sequence: u32, key: u8, payload: &[u8], now: Instant, statistics: &mut Statistics) {
        let number = unwrap(sequence, self.next);
        let is_full = self.held + payload.len() > MAX_UNREAD_BYTES || self.runs.len() > WINDOW as usize;
        if number < self.next || is_full || self.early.contains_key(&number) {
            return;
        }
        let decrypt = |payload: &mut [u8]| match &self.keys {
            Some(keys) => keys.apply(key, sequence, payload).is_some(),
            None => key == 0,
        };
        if let (true, Some(run)) = (number == self.next, self.runs.last_mut()) {
            let start = run.len();
            run.extend_from_slice(payload);
            if !decrypt(&mut run[start..]) {
                return run.truncate(start);
            }
            self.next += 1;
        } else {
            let mut payload = payload.to_vec();
            if !decrypt(&mut payload) {
                return;
            }
            let expected = self.early.last_key_value().map_or(self.next, |(last, _)| last + 1);
            if number > expected {
                statistics.lost += number - expected;
                self.unreported.get_or_insert(expected);
            }
            let missed_at = self.early.range(number..).next().map_or(now, |(_, later)| later.missed_at);
            self.early.insert(number, Early { payload, missed_at });
        }
        self.held += payload.len();
        self.release(statistics, |_| false);
    }

    /// Passes on what is in order. `is_overdue` says whether to give up the packets that were missed at that time.
    pub fn release(&mut self, statistics: &mut Statistics, is_overdue: impl Fn(Instant) -> bool) {
        loop {
            let is_crowded = self.early.len() >= WINDOW as usize;
            let Some(first) = self.early.first_entry() else { return };
            if *first.key() > self.next {
                if !is_crowded && !is_overdue(first.get().missed_at) {
                    return;
                }
                statistics.dropped += first.key() - self.next;
                self.runs.push(Vec::new());
            }
            self.next = first.key() + 1;
            let Early { payload, .. } = first.remove();
            self.runs.last_mut().into_iter().for_each(|run| run.extend_from_slice(&payload));
        }
    }

    pub fn read_ackack(&mut self, number: u32, now: Instant) {
        let Some(index) = self.open_acks.iter().position(|(open, ..)| *open == number) else { return };
        let Some((_, sequence, sent)) = self.open_acks.drain(..=index).next_back() else { return };
        let sample = now.saturating_duration_since(sent);
        self.confirmed = sequence;
        self.round_trip = Some(match self.round_trip {
            Some(RoundTrip { time, variation }) => {
                RoundTrip { time: (7 * time + sample) / 8, variation: (3 * variation + time.abs_diff(sample)) / 4 }
            }
            None => RoundTrip { time: sample, variation: sample / 8 },
        });
    }

    /// An acknowledgement has no deadline: it goes out when more data comes, or at the connection's next tick.
    pub fn deadline(&self) -> Option<Instant> {
        self.early.first_key_value().map(|(_, first)| self.nak_due.min(first.missed_at + self.latency))
    }

    pub fn transmit(&mut self, envelope: Envelope, now: Instant, statistics: &mut Statistics, out: &mut Datagrams) {
        let latency = self.latency;
        self.release(statistics, |missed_at| now >= missed_at + latency);
        let RoundTrip { time, variation } = self.round_trip.unwrap_or(RoundTrip::INITIAL);
        let mut from = self.unreported.take();
        if now >= self.nak_due && !self.early.is_empty() {
            self.nak_due = now + (time / 4).max(MIN_NAK_INTERVAL);
            from = Some(self.next);
        }
        let report = words(from.into_iter().flat_map(|from| self.gaps(from)).take(MAX_NAK_RANGES).flat_map(nak_entry));
        if !report.is_empty() {
            out.push(&envelope.control(control::NAK, 0, &report, now));
        }
        if now >= self.ack_due && self.confirmed < self.next {
            self.ack_due = now + ACK_INTERVAL;
            self.ack_number = self.ack_number % i32::MAX as u32 + 1;
            self.open_acks.drain(..self.open_acks.len().saturating_sub(MAX_OPEN_ACKS));
            self.open_acks.push_back((self.ack_number, self.next, now));
            // The last three are rates, which only the congestion control of file mode needs.
            let fields = [wire(self.next), time.as_micros() as u32, variation.as_micros() as u32, WINDOW, 0, 0, 0];
            out.push(&envelope.control(control::ACK, self.ack_number, &words(fields), now));
        }
    }

    fn gaps(&self, from: u64) -> impl Iterator<Item = Range<u64>> {
        let mut expected = from.max(self.next);
        let before = move |(number, _): (&u64, _)| std::mem::replace(&mut expected, number + 1)..*number;
        self.early.range(from..).map(before).filter(|gap| !gap.is_empty())
    }
}

fn nak_entry(gap: Range<u64>) -> impl Iterator<Item = u32> {
    let first = (gap.end - gap.start > 1).then_some(RANGE_FLAG | wire(gap.start));
    first.into_iter().chain([wire(gap.end - 1)])
}

/// The first and the last packet of each range in a loss report.
pub(super) fn read_nak(body: &[u8]) -> impl Iterator<Item = [u32; 2]> {
    let mut words = body.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
    std::iter::from_fn(move || {
        let first = words.next()?;
        Some([first, if first & RANGE_FLAG == 0 { first } else { words.next()? }])
    })
}
