//! Tells a publisher when each packet arrived, so that it can fit its bitrate to the path.

use std::{collections::BTreeMap, time::Instant};

use rtc::rtcp::transport_feedbacks::transport_layer_cc::{
    PacketStatusChunk, RecvDelta, StatusChunkTypeTcc, StatusVectorChunk, SymbolSizeTypeTcc, SymbolTypeTcc,
    TransportLayerCc,
};

use super::extend;

const TICK_MICROS: i64 = 250;
const TICKS_PER_REFERENCE: i64 = 256;
const SYMBOLS_PER_CHUNK: usize = 7;
/// What one datagram can report.
const MAX_SPAN: u64 = 400;
const MAX_UNREPORTED: usize = 4096;

#[derive(Default)]
pub(super) struct Arrivals {
    start: Option<Instant>,
    /// Ticks since `start`, by transport-wide number.
    unreported: BTreeMap<u64, i64>,
    highest: u64,
    next: u64,
    reports: u8,
}

impl Arrivals {
    pub fn record(&mut self, sequence: u16, now: Instant) {
        let number = if self.start.is_some() { extend(sequence, self.highest) } else { sequence.into() };
        let micros = (now - *self.start.get_or_insert(now)).as_micros() as i64;
        self.highest = self.highest.max(number);
        if number >= self.next && self.unreported.len() < MAX_UNREPORTED {
            self.unreported.entry(number).or_insert(micros / TICK_MICROS);
        }
    }

    pub fn report(&mut self, sender_ssrc: u32, media_ssrc: u32) -> Option<TransportLayerCc> {
        let (&first, &first_ticks) = self.unreported.first_key_value()?;
        let base = if self.next > 0 && first - self.next < MAX_SPAN { self.next } else { first };
        let later = self.unreported.split_off(&(base + MAX_SPAN));
        let arrivals = std::mem::replace(&mut self.unreported, later);
        self.next = arrivals.last_key_value()?.0 + 1;
        self.reports = self.reports.wrapping_add(1);

        let reference = first_ticks / TICKS_PER_REFERENCE;
        let mut clock = reference * TICKS_PER_REFERENCE;
        let mut recv_deltas = Vec::new();
        let symbol = |number| {
            let Some(ticks) = arrivals.get(&number) else { return SymbolTypeTcc::PacketNotReceived };
            let delta = (ticks - clock).clamp(i16::MIN.into(), i16::MAX.into());
            let size = if (0..256).contains(&delta) {
                SymbolTypeTcc::PacketReceivedSmallDelta
            } else {
                SymbolTypeTcc::PacketReceivedLargeDelta
            };
            recv_deltas.push(RecvDelta { type_tcc_packet: size, delta: delta * TICK_MICROS });
            clock += delta;
            size
        };
        let symbols: Vec<_> = (base..self.next).map(symbol).collect();
        let chunk = |symbols: &[SymbolTypeTcc]| {
            let type_tcc = StatusChunkTypeTcc::StatusVectorChunk;
            let symbol_size = SymbolSizeTypeTcc::TwoBit;
            PacketStatusChunk::StatusVectorChunk(StatusVectorChunk {
                type_tcc,
                symbol_size,
                symbol_list: symbols.into(),
            })
        };
        Some(TransportLayerCc {
            sender_ssrc,
            media_ssrc,
            base_sequence_number: base as u16,
            packet_status_count: symbols.len() as u16,
            reference_time: reference as u32 & 0xff_ffff,
            fb_pkt_count: self.reports,
            packet_chunks: symbols.chunks(SYMBOLS_PER_CHUNK).map(chunk).collect(),
            recv_deltas,
        })
    }
}
