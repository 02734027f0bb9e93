//! Cuts a transport stream at keyframes, without remuxing it.

use std::mem;

use super::{
    PACKET_SIZE, Segment, TICKS_PER_SECOND, TIMESTAMP_MASK,
    packet::{Packet, PesStart, pes_data},
    sync::PacketFinder,
    tables::{self, PAT_PID, STREAM_TYPE_H264, STREAM_TYPE_H265, Table, Track},
};
use crate::{Codec, codec::annex_b};

/// A longer step between two frames, or one backwards, is a jump of the clock and not elapsed time.
const LONGEST_STEP: u64 = 10 * TICKS_PER_SECOND;
/// Input in which no packet turns up within this many bytes is something else.
const MAX_JUNK: usize = 64 * 1024;
/// The headers before a picture are never this long.
const MAX_OPENING: usize = 16 * 1024;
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
    finder: PacketFinder,
    pat: Table,
    pmt: Table,
    pmt_pid: Option<u16>,
    track: Option<Track>,
    segment: Vec<u8>,
    /// Where the tables at the end of `segment` begin, and whether a PAT is among them.
    trailing_tables: Option<(usize, bool)>,
    candidate: Option<Candidate>,
    ticks: u64,
    last_time: Option<u64>,
    last_step: u64,
}

/// A PES packet before which the segment ends, if it turns out to begin with a keyframe.
struct Candidate {
    at: usize,
    /// Whether the tables are there already.
    has_tables: bool,
    is_flagged: bool,
    opening: Vec<u8>,
}

impl Cutter {
    /// A segment ends at the first keyframe that comes about `target_seconds` or more into it.
    pub fn new(target_seconds: f64, max_bytes: usize) -> Self {
        Self {
            // At 29.97 frames a second, or with rounded times, a keyframe may come a hair early.
            target_ticks: ((target_seconds * 0.99 * TICKS_PER_SECOND as f64) as u64).max(1),
            max_bytes,
            finder: PacketFinder::default(),
            pat: Table::default(),
            pmt: Table::default(),
            pmt_pid: None,
            track: None,
            segment: Vec::new(),
            trailing_tables: None,
            candidate: None,
            ticks: 0,
            last_time: None,
            last_step: 0,
        }
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<Vec<Segment>, CutError> {
        let mut finder = mem::take(&mut self.finder);
        let mut segments = Vec::new();
        finder.push(bytes, false, |packet| self.take_packet(packet).map(|segment| segments.extend(segment)))?;
        self.finder = finder;
        if self.finder.junk > MAX_JUNK { Err(CutError::NotTransportStream) } else { Ok(segments) }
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
        let finished = self.ends_segment(packet).then(|| self.cut()).flatten();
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
        let Some(track) = self.track.filter(|track| track.pid == packet.pid) else { return false };
        let mut data = packet.payload;
        if packet.starts_unit {
            data = pes_data(packet.payload).unwrap_or_default().0;
            PesStart::parse(packet.payload).iter().for_each(|pes| self.begin_frame(pes, packet.random_access));
        }
        let Some(candidate) = &mut self.candidate else { return false };
        candidate.opening.extend_from_slice(data);
        let is_keyframe = match track.stream_type {
            _ if candidate.opening.len() > MAX_OPENING => Some(false),
            STREAM_TYPE_H264 => annex_b::begins_with_keyframe(Codec::H264, &candidate.opening, candidate.is_flagged),
            STREAM_TYPE_H265 => annex_b::begins_with_keyframe(Codec::H265, &candidate.opening, candidate.is_flagged),
            _ => Some(!track.is_video() || candidate.is_flagged),
        };
        self.candidate.take_if(|_| is_keyframe == Some(false));
        is_keyframe == Some(true)
    }

    fn begin_frame(&mut self, pes: &PesStart, is_flagged: bool) {
        if let Some(last) = self.last_time.replace(pes.decode_time) {
            let step = pes.decode_time.wrapping_sub(last) & TIMESTAMP_MASK;
            // The rest of a frame may repeat its time.
            if step == 0 {
                return;
            }
            self.last_step = if step <= LONGEST_STEP { step } else { self.last_step };
            self.ticks += self.last_step;
        }
        let tables = self.trailing_tables.filter(|(_, has_pat)| *has_pat).map(|(start, _)| start);
        let at = tables.unwrap_or(self.segment.len());
        let candidate = Candidate { at, has_tables: tables.is_some(), is_flagged, opening: Vec::new() };
        self.candidate = (self.ticks >= self.target_ticks).then_some(candidate);
    }

    fn cut(&mut self) -> Option<Segment> {
        let Candidate { at, has_tables, .. } = self.candidate.take()?;
        let mut next = if has_tables { Vec::new() } else { [&self.pat.packets[..], &self.pmt.packets].concat() };
        next.extend(self.segment.drain(at..));
        self.trailing_tables = None;
        Some(segment(mem::replace(&mut self.segment, next), mem::take(&mut self.ticks)))
    }
}

fn segment(data: Vec<u8>, ticks: u64) -> Segment {
    Segment { duration: ticks.max(1) as f64 / TICKS_PER_SECOND as f64, data: data.into() }
}
