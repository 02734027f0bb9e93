//! Cuts the stream into data packets, paces them, and sends again those that are reported lost.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};

use super::{
    Statistics, WINDOW,
    keys::{BOTH, Keys},
    packet::{DataHeader, Envelope, control, unwrap, wire, words},
    receiver::{RoundTrip, read_nak},
};
use crate::Datagrams;

/// A backlog, such as the frames since the last keyframe, goes out this many times faster than it plays.
const CATCH_UP_SPEED: u32 = 4;
/// Frames that come unevenly within this much are not held up.
const PACING_CREDIT: Duration = Duration::from_millis(50);
/// A large frame goes out in bursts that a receiver's socket can hold.
const BURST_PACKETS: usize = 44;
const BURST_INTERVAL: Duration = Duration::from_millis(1);
/// A packet is kept this long beyond the latency.
const KEEP_MARGIN: Duration = Duration::from_secs(1);
/// Each new packet earns one resend, up to this many. So loss reports can no more than double what is sent.
const MAX_RESEND_CREDIT: usize = 2048;
/// An acknowledgement may take this much longer than a round trip.
const ACK_MARGIN: Duration = Duration::from_millis(40);
/// A key must be replaced long before sequence numbers repeat under it.
const PACKETS_PER_KEY: u64 = if cfg!(test) { 500 } else { 1 << 24 };

struct Sent {
    payload: Bytes,
    at: Instant,
    key: u8,
    /// When it was last queued again.
    requested_at: Option<Instant>,
    is_reported: bool,
}

struct Encryption {
    keys: Keys,
    in_use: u8,
    /// The sequence number from which a new key is due.
    renew_at: u64,
    /// It is sent until the receiver confirms it. The new key is used from then on.
    announcement: Option<Vec<u8>>,
}

pub(super) struct Sender {
    pub round_trip: Option<Duration>,
    /// What is written here goes out next, and plays for `unsent_duration`.
    pub unsent: Vec<u8>,
    pub unsent_duration: Duration,
    /// Since when the receiver has had no room.
    pub blocked_since: Option<Instant>,
    payload_size: usize,
    keep: Duration,
    encryption: Option<Encryption>,
    /// What is left of the bytes that are going out.
    current: Bytes,
    next_frames_due: Instant,
    next_burst_due: Instant,
    first: u64,
    next: u64,
    /// The packets just before `next`.
    sent: VecDeque<Sent>,
    sent_bytes: usize,
    acknowledged: u64,
    window: u32,
    ackack: Option<u32>,
    resends: VecDeque<u64>,
    resend_credit: usize,
    has_had_loss: bool,
    /// The receiver asks for packets from here on that are no longer kept.
    forgotten: Option<u64>,
}

impl Sender {
    pub fn new(
        first: u64,
        payload_size: usize,
        window: u32,
        latency: Duration,
        keys: Option<Keys>,
        now: Instant,
    ) -> Self {
        let encryption = |keys: Keys| Encryption {
            in_use: keys.first(),
            keys,
            renew_at: first + PACKETS_PER_KEY,
            announcement: None,
        };
        Self {
            round_trip: None,
            unsent: Vec::new(),
            unsent_duration: Duration::ZERO,
            blocked_since: None,
            payload_size,
            keep: latency + KEEP_MARGIN,
            encryption: keys.map(encryption),
            current: Bytes::new(),
            next_frames_due: now,
            next_burst_due: now,
            first,
            next: first,
            sent: VecDeque::new(),
            sent_bytes: 0,
            acknowledged: first,
            window: window.min(WINDOW),
            ackack: None,
            resends: VecDeque::new(),
            resend_credit: MAX_RESEND_CREDIT / 8,
            has_had_loss: false,
            forgotten: None,
        }
    }

    pub fn held(&self) -> usize {
        self.unsent.len() + self.current.len() + self.sent_bytes
    }

    pub fn is_idle(&self) -> bool {
        self.unsent.is_empty() && self.current.is_empty()
    }

    pub fn is_acknowledged(&self) -> bool {
        self.is_idle() && self.acknowledged == self.next
    }

    fn oldest(&self) -> u64 {
        self.next - self.sent.len() as u64
    }

    fn has_room(&self) -> bool {
        self.next - self.acknowledged < self.window.into()
    }

    fn forget_oldest(&mut self) {
        self.sent_bytes -= self.sent.pop_front().map_or(0, |packet| packet.payload.len());
    }

    /// A light acknowledgement has only the sequence number, and is not answered.
    pub fn read_ack(&mut self, number: u32, mut body: &[u8]) {
        let Ok(sequence) = body.try_get_u32().map(|sequence| unwrap(sequence, self.next)) else { return };
        if !(self.acknowledged..=self.next).contains(&sequence) {
            return;
        }
        self.acknowledged = sequence;
        (self.oldest()..sequence).for_each(|_| self.forget_oldest());
        if let [Ok(micros), _, Ok(room)] = [(); 3].map(|()| body.try_get_u32()) {
            self.round_trip = Some(Duration::from_micros(micros.into()));
            self.window = room.min(WINDOW);
            self.ackack = Some(number);
        }
    }

    pub fn read_nak(&mut self, body: &[u8], now: Instant, statistics: &mut Statistics) {
        let oldest = self.oldest();
        // A report may cross the packet that answers an earlier one. Waiting a whole round trip would cost tries.
        let pause = self.round_trip.unwrap_or(RoundTrip::INITIAL.time) / 4;
        let mut checked = oldest;
        self.has_had_loss = true;
        let next = self.next;
        for [first, last] in read_nak(body).map(|range| range.map(|sequence| unwrap(sequence, next))) {
            if (self.acknowledged..oldest).contains(&first) {
                self.forgotten.get_or_insert(first);
            }
            // Ranges that overlap are not walked twice.
            for sequence in first.max(checked)..self.next.min(last + 1) {
                checked = sequence + 1;
                let packet = &mut self.sent[(sequence - oldest) as usize];
                statistics.lost += u64::from(!mem::replace(&mut packet.is_reported, true));
                if packet.requested_at.is_none_or(|at| now >= at + pause) {
                    self.resend(sequence, now);
                }
            }
        }
    }

    fn resend(&mut self, sequence: u64, now: Instant) {
        let index = (sequence - self.oldest()) as usize;
        if self.resend_credit > 0 {
            self.resend_credit -= 1;
            self.sent[index].requested_at = Some(now);
            self.resends.push_back(sequence);
        }
    }

    /// When the oldest packet is sent again unasked, on a link that loses packets. The report of it may be lost too,
    /// and libsrt repeats its first reports only after 300 ms.
    fn timeout(&self) -> Option<Instant> {
        let oldest = self.sent.front().filter(|_| self.has_had_loss && self.resend_credit > 0)?;
        let round_trip = self.round_trip.unwrap_or(RoundTrip::INITIAL.time);
        Some(oldest.requested_at.unwrap_or(oldest.at) + round_trip + ACK_MARGIN)
    }

    pub fn read_key_response(&mut self, body: &[u8]) {
        if let Some(encryption) = &mut self.encryption
            && encryption.announcement.take_if(|announced| announced == body).is_some()
        {
            encryption.in_use ^= BOTH;
            encryption.renew_at = self.next + PACKETS_PER_KEY;
        }
    }

    /// Runs a few times a second.
    pub fn tick(&mut self, envelope: Envelope, now: Instant, statistics: &mut Statistics, out: &mut Datagrams) {
        // The newest is kept, since only a later packet shows the receiver what it has missed.
        while self.sent.len() > 1 && self.sent.front().is_some_and(|packet| now >= packet.at + self.keep) {
            self.forget_oldest();
            statistics.dropped += 1;
        }
        let overdue = 2 * self.round_trip.unwrap_or_default() + RoundTrip::INITIAL.time * 3;
        if self.resends.is_empty() && self.sent.back().is_some_and(|packet| now >= packet.at + overdue) {
            self.resends.push_back(self.next - 1);
        }
        if let Some(encryption) = self.encryption.as_mut().filter(|encryption| self.next >= encryption.renew_at) {
            let Encryption { keys, in_use, announcement, .. } = encryption;
            let message = announcement.get_or_insert_with(|| {
                keys.renew(*in_use);
                keys.message()
            });
            out.push(&envelope.control(control::KEY_REQUEST, 0, message, now));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        if !self.resends.is_empty() || !self.current.is_empty() && self.has_room() {
            return Some(self.next_burst_due);
        }
        let has_frames = self.current.is_empty() && !self.unsent.is_empty();
        has_frames.then_some(self.next_frames_due.max(self.next_burst_due)).into_iter().chain(self.timeout()).min()
    }

    pub fn transmit(&mut self, envelope: Envelope, now: Instant, statistics: &mut Statistics, out: &mut Datagrams) {
        if let Some(number) = self.ackack.take() {
            out.push(&envelope.control(control::ACKACK, number, &[], now));
        }
        if let Some(first) = self.forgotten.take() {
            out.push(&envelope.control(control::DROP_REQUEST, 0, &words([first, self.oldest() - 1].map(wire)), now));
        }
        if self.timeout().is_some_and(|due| now >= due) {
            self.resend(self.oldest(), now);
        }
        if now < self.next_burst_due {
            return;
        }
        for _ in 0..BURST_PACKETS {
            match self.resends.pop_front() {
                Some(sequence) => statistics.resent += u64::from(self.put(sequence, true, envelope, out).is_some()),
                None if self.cut_packet(now) => _ = self.put(self.next - 1, false, envelope, out),
                None => return,
            }
        }
        self.next_burst_due = now + BURST_INTERVAL;
    }

    /// Returns false if none is due.
    fn cut_packet(&mut self, now: Instant) -> bool {
        if self.current.is_empty() && !self.unsent.is_empty() && now >= self.next_frames_due {
            self.current = mem::take(&mut self.unsent).into();
            let start = self.next_frames_due.max(now.checked_sub(PACING_CREDIT).unwrap_or(now));
            self.next_frames_due = start + mem::take(&mut self.unsent_duration) / CATCH_UP_SPEED;
        }
        if self.current.is_empty() {
            return false;
        }
        if !self.has_room() {
            self.blocked_since.get_or_insert(now);
            return false;
        }
        let payload = self.current.split_to(self.payload_size.min(self.current.len()));
        let key = self.encryption.as_ref().map_or(0, |encryption| encryption.in_use);
        self.sent_bytes += payload.len();
        self.sent.push_back(Sent { payload, at: now, key, requested_at: None, is_reported: false });
        self.next += 1;
        self.resend_credit = MAX_RESEND_CREDIT.min(self.resend_credit + 1);
        self.blocked_since = None;
        true
    }

    /// `None` if the packet is no longer kept.
    fn put(&self, sequence: u64, is_resent: bool, envelope: Envelope, out: &mut Datagrams) -> Option<()> {
        let Sent { payload, at, key, .. } = self.sent.get(sequence.checked_sub(self.oldest())? as usize)?;
        let timestamp = envelope.timestamp(*at);
        let header = DataHeader { sequence, count: sequence - self.first, key: *key, is_resent, timestamp };
        let payload = envelope.put_data(header, payload, out);
        self.encryption.as_ref().map_or(Some(()), |encryption| encryption.keys.apply(*key, wire(sequence), payload))
    }
}
