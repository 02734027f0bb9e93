//! Cuts a transport stream at keyframes, without remuxing it.

use std::mem;

use super::{
    PACKET_SIZE, SYNC_BYTE, Segment, TICKS_PER_SECOND, TIMESTAMP_MASK,
    packet::{Packet, PesStart},
    tables::{self, PAT_PID, STREAM_TYPE_H264, STREAM_TYPE_H265, Table, Track},
};

/// A longer step between two frames, or one backwards, is a jump of the clock and not elapsed time.
const LONGEST_STEP: u64 = 10 * TICKS_PER_SECOND;
/// Input in which no packet turns up within this many bytes is something else.
const MAX_JUNK: usize = 64 * 1024;
/// PIDs up to this one carry tables.
const LAST_TABLE_PID: u16 = 0x1f;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CutError {
    #[error("the input is not MPEG-TS; convert it with: ffmpeg -i INPUT -c copy -f mpegts -")]
    NotTransportStream,
    #[error("the input has no audio or video with timestamps")]
    NoMedia,
    #[error("the input has no keyframe within {0} bytes; encode it with a shorter keyframe interval")]
    NoKeyframe(usize),
}

/// The segments hold the input's packets in order. Only where a keyframe does not follow the
/// tables, as it does from ffmpeg, is a copy of them added.
pub struct Cutter {
    target_ticks: u64,
    max_bytes: usize,
    input: Vec<u8>,
    in_sync: bool,
    junk: usize,
    pat: Table,
    pmt: Table,
    pmt_pid: Option<u16>,
    track: Option<Track>,
    segment: Vec<u8>,
    /// Where the tables at the end of `segment` begin, and whether a PAT is among them.
    trailing_tables: Option<(usize, bool)>,
    ticks: u64,
    last_time: Option<u64>,
    last_step: u64,
}

impl Cutter {
    /// A segment ends at the first keyframe that comes about `target_seconds` or more into it.
    pub fn new(target_seconds: f64, max_bytes: usize) -> Self {
        Self {
            // At 29.97 frames a second, or with rounded times, a keyframe may come a hair early.
            target_ticks: ((target_seconds * 0.99 * TICKS_PER_SECOND as f64) as u64).max(1),
            max_bytes,
            input: Vec::new(),
            in_sync: false,
            junk: 0,
            pat: Table::default(),
            pmt: Table::default(),
            pmt_pid: None,
            track: None,
            segment: Vec::new(),
            trailing_tables: None,
            ticks: 0,
            last_time: None,
            last_step: 0,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<Segment>, CutError> {
        let mut input = mem::take(&mut self.input);
        input.extend_from_slice(bytes);
        let mut rest = &input[..];
        let mut segments = Vec::new();
        while let Some((packet, after)) = rest.split_first_chunk::<PACKET_SIZE>() {
            // One sync byte may be chance, so finding the packets takes three in a row.
            if !self.in_sync && after.len() <= PACKET_SIZE {
                break;
            }
            self.in_sync = packet[0] == SYNC_BYTE && (self.in_sync || [after[0], after[PACKET_SIZE]] == [SYNC_BYTE; 2]);
            if self.in_sync {
                segments.extend(self.take_packet(packet)?);
                rest = after;
                self.junk = 0;
            } else if self.junk < MAX_JUNK {
                rest = &rest[1..];
                self.junk += 1;
            } else {
                return Err(CutError::NotTransportStream);
            }
        }
        self.input = rest.to_vec();
        Ok(segments)
    }

    /// The last segment.
    pub fn finish(self) -> Result<Segment, CutError> {
        match self.last_time {
            Some(_) => Ok(segment(self.segment, self.ticks + self.last_step)),
            None if self.track.is_none() && self.pmt_pid.is_none() => Err(CutError::NotTransportStream),
            None => Err(CutError::NoMedia),
        }
    }

    fn take_packet(&mut self, bytes: &[u8; PACKET_SIZE]) -> Result<Option<Segment>, CutError> {
        let packet = Packet::parse(bytes);
        if packet.pid == PAT_PID {
            self.pmt_pid = self.pat.read(bytes, 0).and_then(tables::first_program).or(self.pmt_pid);
        } else if Some(packet.pid) == self.pmt_pid {
            self.track = self.pmt.read(bytes, 2).and_then(tables::leading_track).or(self.track);
        }
        let finished = self.ends_segment(packet).then(|| self.cut());
        let is_table = packet.pid <= LAST_TABLE_PID || Some(packet.pid) == self.pmt_pid;
        let (start, has_pat) = self.trailing_tables.unwrap_or((self.segment.len(), false));
        self.trailing_tables = is_table.then_some((start, has_pat || packet.pid == PAT_PID));
        self.segment.extend_from_slice(bytes);
        match self.last_time {
            _ if self.segment.len() <= self.max_bytes => Ok(finished),
            Some(_) => Err(CutError::NoKeyframe(self.max_bytes)),
            None => Err(CutError::NoMedia),
        }
    }

    fn ends_segment(&mut self, packet: Packet<'_>) -> bool {
        let Some(track) = self.track.filter(|track| track.pid == packet.pid && packet.starts_unit) else {
            return false;
        };
        let Some(pes) = PesStart::parse(packet.payload) else { return false };
        if let Some(last) = self.last_time.replace(pes.decode_time) {
            let step = pes.decode_time.wrapping_sub(last) & TIMESTAMP_MASK;
            self.last_step = if step <= LONGEST_STEP { step } else { self.last_step };
            self.ticks += self.last_step;
        }
        self.ticks >= self.target_ticks
            && (!track.is_video() || packet.random_access || opens_keyframe(track, pes.data))
    }

    fn cut(&mut self) -> Segment {
        let next = match self.trailing_tables {
            Some((start, true)) => self.segment.split_off(start),
            _ => [&self.pat.packets[..], &self.pmt.packets].concat(),
        };
        segment(mem::replace(&mut self.segment, next), mem::take(&mut self.ticks))
    }
}

fn segment(data: Vec<u8>, ticks: u64) -> Segment {
    Segment { duration: ticks.max(1) as f64 / TICKS_PER_SECOND as f64, data: data.into() }
}

/// For muxers that do not flag keyframes. The picture itself may lie beyond this packet; its parameter sets do not.
fn opens_keyframe(track: Track, data: &[u8]) -> bool {
    data.windows(4).filter(|window| window[..3] == [0, 0, 1]).any(|window| match track.stream_type {
        STREAM_TYPE_H264 => matches!(window[3] & 0x1f, 5 | 7),
        STREAM_TYPE_H265 => matches!(window[3] >> 1 & 0x3f, 16..=21 | 32 | 33),
        _ => false,
    })
}
