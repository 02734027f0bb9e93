//! Tells from a viewer's reports of arrivals whether its link is full, and how much it then carries.
//!
//! A packet takes longer than the quickest one by the time that it waited in a queue. While a queue stands, or packets
//! are lost, those that arrive do so at the link's own rate.

use std::{
    collections::VecDeque,
    iter,
    time::{Duration, Instant},
};

use rtc::rtcp::transport_feedbacks::transport_layer_cc::{PacketStatusChunk, SymbolTypeTcc, TransportLayerCc};
use weir_media::{MILLISECOND, Micros, SECOND};

use super::extend;

const REFERENCE_TICK: Micros = 64 * MILLISECOND;
const MAX_UNREPORTED: usize = 4096;
/// The quickest trip is forgotten after one to two of these, since routes change and clocks drift.
const MEMORY: Duration = Duration::from_secs(20);
const BUSY_QUEUE: Micros = 30 * MILLISECOND;
const FULL_QUEUE: Micros = 100 * MILLISECOND;
/// A link that loses fewer at random is mended by resending, and would be no better with less to carry.
const FULL_LOSS: f64 = 0.25;
const LOSS_SAMPLE: u32 = 20;
/// A rate is measured over at least this long.
const SHORTEST_SPAN: Micros = 60 * MILLISECOND;
const LONGEST_SPAN: Micros = SECOND / 2;

/// What one report says.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reading {
    /// When the last packet in it was sent.
    pub sent_at: Instant,
    /// Packets wait in a queue.
    pub is_busy: bool,
    pub received: u32,
    pub lost: u32,
    /// In bits per second, if the link is full.
    pub capacity: Option<f64>,
}

/// Reports in a row that had a queue or a loss.
struct Strain {
    first_arrival: Micros,
    bytes: usize,
    received: u32,
    lost: u32,
    reports: u32,
}

pub(super) struct Estimator {
    origin: Instant,
    /// When each was sent, and its size.
    unreported: VecDeque<(Instant, usize)>,
    next_number: u64,
    /// The least difference of the two clocks, in this stretch of time and in the one before.
    quickest: [Micros; 2],
    forget_at: Instant,
    strain: Option<Strain>,
}

impl Estimator {
    pub fn new(now: Instant) -> Self {
        let unreported = VecDeque::new();
        Self {
            origin: now,
            unreported,
            next_number: 1 << 16,
            quickest: [Micros::MAX; 2],
            forget_at: now + MEMORY,
            strain: None,
        }
    }

    pub fn next_number(&self) -> u16 {
        self.next_number as u16
    }

    pub fn note_sent(&mut self, size: usize, now: Instant) {
        if self.unreported.len() == MAX_UNREPORTED {
            self.unreported.pop_front();
        }
        self.unreported.push_back((now, size));
        self.next_number += 1;
    }

    /// `None` if the report has no packet that arrived and was not reported before.
    pub fn read(&mut self, report: &TransportLayerCc, now: Instant) -> Option<Reading> {
        if now >= self.forget_at {
            self.quickest = [Micros::MAX, self.quickest[0]];
            self.forget_at = now + MEMORY;
        }
        let mut lost = 0;
        let mut received = 0;
        let mut bytes = 0;
        let mut trip = Micros::MAX;
        let mut ends = None;
        for (number, arrival) in
            (extend(report.base_sequence_number, self.next_number)..self.next_number).zip(arrivals(report))
        {
            let oldest = self.next_number - self.unreported.len() as u64;
            let Some(place) = number.checked_sub(oldest) else { continue };
            let Some((sent_at, size)) = self.unreported.drain(..=place as usize).next_back() else { continue };
            let Some(arrival) = arrival else {
                lost += 1;
                continue;
            };
            received += 1;
            bytes += size;
            trip = trip.min(arrival - (sent_at - self.origin).as_micros() as Micros);
            let (first, _, _) = *ends.get_or_insert(((arrival, size), arrival, sent_at));
            ends = Some((first, arrival, sent_at));
        }
        let ((first_arrival, first_size), last_arrival, sent_at) = ends?;
        self.quickest[0] = self.quickest[0].min(trip);
        let queue = trip - self.quickest[0].min(self.quickest[1]);
        let is_busy = queue >= BUSY_QUEUE;
        let earlier = self.strain.take().filter(|strain| last_arrival - strain.first_arrival <= LONGEST_SPAN);
        self.strain = (is_busy || lost > 0).then(|| match earlier {
            Some(strain) => Strain {
                bytes: strain.bytes + bytes,
                received: strain.received + received,
                lost: strain.lost + lost,
                reports: strain.reports + 1,
                ..strain
            },
            None => Strain { first_arrival, bytes: bytes - first_size, received, lost, reports: 1 },
        });
        let capacity = self.strain.as_ref().and_then(|strain| strain.capacity(queue, last_arrival));
        Some(Reading { sent_at, is_busy, received, lost, capacity })
    }
}

impl Strain {
    fn capacity(&self, queue: Micros, last_arrival: Micros) -> Option<f64> {
        let all = self.received + self.lost;
        let loses = all >= LOSS_SAMPLE && f64::from(self.lost) >= FULL_LOSS * f64::from(all);
        let span = last_arrival - self.first_arrival;
        let is_full = (queue >= FULL_QUEUE || loses) && self.reports > 1 && span >= SHORTEST_SPAN;
        is_full.then(|| self.bytes as f64 * 8.0 * SECOND as f64 / span as f64)
    }
}

/// On the viewer's clock. `None` for a packet that is lost.
fn arrivals(report: &TransportLayerCc) -> impl Iterator<Item = Option<Micros>> {
    let symbols = report.packet_chunks.iter().flat_map(|chunk| match chunk {
        PacketStatusChunk::RunLengthChunk(run) => {
            iter::repeat_n(&run.packet_status_symbol, run.run_length.into()).chain(&[])
        }
        PacketStatusChunk::StatusVectorChunk(list) => {
            iter::repeat_n(&SymbolTypeTcc::PacketNotReceived, 0).chain(&list.symbol_list[..])
        }
    });
    let mut deltas = report.recv_deltas.iter();
    let mut clock = Micros::from(report.reference_time) * REFERENCE_TICK;
    symbols.take(report.packet_status_count.into()).map(move |symbol| {
        clock += (*symbol != SymbolTypeTcc::PacketNotReceived).then(|| deltas.next())??.delta;
        Some(clock)
    })
}
