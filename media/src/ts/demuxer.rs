//! From packets to PES packets, track by track.

use std::mem;

use super::{
    PACKET_SIZE, SYNC_BYTE,
    elementary::{Elementary, Pes},
    micros,
    packet::{Packet, PesStart, pes_data},
    tables::{self, PAT_PID, Table},
    ticks_between,
};
use crate::{Demuxer, Kind, MAX_UNIT_BYTES, MediaError, Micros, TrackAssembler};

/// Input that begins with this many bytes outside any packet is something else.
const MAX_JUNK: usize = 4096;

struct TrackState {
    pid: u16,
    stream: Elementary,
    open: Option<Pes>,
    /// What the PES header announced.
    length: Option<usize>,
    counter: u8,
    is_stuffed: bool,
}

#[derive(Default)]
pub struct TsDemuxer {
    rest: Vec<u8>,
    in_sync: bool,
    junk: usize,
    pat: Table,
    pmt: Table,
    pmt_pid: Option<u16>,
    program: Vec<u8>,
    states: Vec<TrackState>,
    /// The last timestamp, counted on past the wrap.
    ticks: Option<i64>,
}

impl TsDemuxer {
    /// Makes times go on from `time`, rather than from wherever in the 33 bits the first one is.
    pub fn near(&mut self, time: Micros) {
        self.ticks = Some(crate::rescale(time, crate::SECOND, super::TICKS_PER_SECOND as i64));
    }

    /// The input goes on somewhere else in the same stream.
    pub fn skip(&mut self) {
        self.rest = Vec::new();
        self.in_sync = false;
        self.states.iter_mut().for_each(|state| (state.open, _) = (None, state.stream.forget()));
    }

    /// A video frame does not say how long it is. At the end of a fragment, those that look whole
    /// need not wait for the next. At the very end, all are taken.
    pub fn flush(&mut self, is_last: bool, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let looks_whole = |state: &&mut TrackState| is_last || state.is_stuffed && state.length.is_none();
        self.states.iter_mut().filter(looks_whole).try_for_each(|state| state.close(assembler))
    }

    fn read_packet(&mut self, bytes: &[u8; PACKET_SIZE], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let packet = Packet::parse(bytes);
        if packet.pid == PAT_PID {
            self.pmt_pid = self.pat.read(bytes, 0).and_then(tables::first_program).or(self.pmt_pid);
        } else if Some(packet.pid) == self.pmt_pid {
            if let Some(program) = self.pmt.read(bytes, 2).filter(|program| *program != self.program) {
                self.program = program.to_vec();
                self.read_program(assembler)?;
            }
        } else if let Some(state) =
            self.states.iter_mut().find(|state| state.pid == packet.pid && !packet.payload.is_empty())
        {
            state.read(packet, &mut self.ticks, assembler)?;
        }
        Ok(())
    }

    fn read_program(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        const MAX_LANES: usize = 16;
        self.flush(true, assembler)?;
        let mut known = Vec::new();
        for (track, descriptors) in tables::entries(&self.program) {
            match (tables::codec(track, descriptors), tables::foreign_name(track)) {
                (Some((codec, init)), _) => known.push((track.pid, codec, init, tables::language(descriptors))),
                (None, Some(name)) => assembler.reject(name),
                (None, None) => {}
            }
        }
        known.sort_by_key(|(_, codec, ..)| codec.kind() as u8);
        known.truncate(MAX_LANES);
        assembler.retain(|id| usize::from(id) < known.len());
        self.states.clear();
        for (id, (pid, codec, init, language)) in (0..).zip(known) {
            assembler.declare(id, codec, &init)?;
            assembler.set_language(id, language);
            let stream = Elementary::new(id, codec);
            self.states.push(TrackState { pid, stream, open: None, length: None, counter: 0, is_stuffed: false });
        }
        Ok(())
    }
}

impl Demuxer for TsDemuxer {
    fn push(&mut self, bytes: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let mut joined = mem::take(&mut self.rest);
        if !joined.is_empty() {
            joined.extend_from_slice(bytes);
        }
        let mut rest = if joined.is_empty() { bytes } else { &joined };
        while let Some((packet, after)) = rest.split_first_chunk::<PACKET_SIZE>() {
            // One sync byte may be chance.
            let is_confirmed =
                self.in_sync || [0, PACKET_SIZE].iter().all(|at| after.get(*at).is_none_or(|byte| *byte == SYNC_BYTE));
            self.in_sync = packet[0] == SYNC_BYTE && is_confirmed;
            if self.in_sync {
                self.read_packet(packet, assembler)?;
                rest = after;
            } else if self.junk < MAX_JUNK || self.pmt_pid.is_some() {
                rest = &rest[1..];
                self.junk = self.junk.saturating_add(1);
            } else {
                return Err(MediaError::NotA("MPEG-TS"));
            }
        }
        self.rest = rest.to_vec();
        if self.held() > MAX_UNIT_BYTES { Err(MediaError::TooLarge) } else { Ok(()) }
    }

    fn held(&self) -> usize {
        self.states.iter().flat_map(|state| &state.open).map(|pes| pes.data.len()).sum()
    }
}

impl TrackState {
    fn read(
        &mut self,
        packet: Packet<'_>,
        ticks: &mut Option<i64>,
        assembler: &mut TrackAssembler,
    ) -> Result<(), MediaError> {
        let step = packet.counter.wrapping_sub(mem::replace(&mut self.counter, packet.counter)) % 16;
        self.is_stuffed = packet.is_stuffed;
        let mut data = packet.payload;
        if packet.starts_unit {
            (data, self.length) = pes_data(packet.payload).unwrap_or_default();
            // Without a timestamp it is more of the same frame.
            if let Some(start) = PesStart::parse(packet.payload) {
                self.close(assembler)?;
                let now =
                    ticks.map_or(start.decode_time as i64, |last| last + ticks_between(last as u64, start.decode_time));
                let offset = micros(ticks_between(start.decode_time, start.show_time));
                *ticks = Some(now);
                self.open =
                    Some(Pes { dts: micros(now), cts_offset: offset, is_key: packet.random_access, data: Vec::new() });
            } else if self.stream.codec == crate::Codec::Id3 {
                self.close(assembler)?;
                self.open = Some(Pes { dts: 0, cts_offset: 0, is_key: true, data: Vec::new() });
            } else {
                self.length = None;
            }
        } else if step == 0 {
            return Ok(());
        } else if step != 1 && self.open.take().is_some() {
            assembler.resync(self.stream.id);
            self.stream.forget();
        }
        let Some(open) = &mut self.open else { return Ok(()) };
        open.data.extend_from_slice(data);
        // Some muxers let the length of a large video frame overflow, or go on in another PES packet.
        if self.stream.codec.kind() == Kind::Video {
            self.length = None;
        }
        if self.length.is_some_and(|length| open.data.len() >= length) { self.close(assembler) } else { Ok(()) }
    }

    fn close(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        self.open.take().map_or(Ok(()), |pes| self.stream.read(pes, assembler))
    }
}
