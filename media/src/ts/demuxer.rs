//! From packets to the tracks of one program.

use std::mem;

use super::{
    PACKET_SIZE,
    cues::CueReader,
    elementary::Elementary,
    packet::Packet,
    sync::PacketFinder,
    tables::{self, Content, PAT_PID, Table},
};
use crate::{Codec, Demuxer, MAX_UNIT_BYTES, MediaError, Micros, TrackAssembler, assembler::MAX_TRACKS};

/// Input that begins with this many bytes outside any packet is something else.
const MAX_JUNK: usize = 4096;

#[derive(Clone, Default)]
pub struct TsDemuxer {
    finder: PacketFinder,
    pat: Table,
    pmt: Table,
    pmt_pid: Option<u16>,
    /// The number of the program to take. Unset for the first.
    chosen: Option<u16>,
    /// The numbers of all programs.
    listed: Vec<u16>,
    expects_loss: bool,
    /// Its owner has the key to the SAMPLE-AES of HLS.
    pub(crate) takes_encrypted_samples: bool,
    program: Vec<u8>,
    streams: Vec<Elementary>,
    cues: CueReader,
    /// The last timestamp, counted on past the wrap.
    ticks: Option<i64>,
}

impl TsDemuxer {
    /// Takes this program, and not the first.
    pub fn choose_program(&mut self, number: Option<u16>) {
        self.chosen = number;
    }

    /// For datagrams, which may vanish. Elsewhere a counter that jumps between two frames is only a careless splice.
    pub fn expect_loss(&mut self) {
        self.expects_loss = true;
    }

    /// Makes times go on from `time`, rather than from wherever in the 33 bits the first one is.
    pub fn near(&mut self, time: Micros) {
        self.ticks = Some(crate::rescale(time, crate::SECOND, super::TICKS_PER_SECOND as i64));
    }

    /// The input goes on somewhere else in the same stream.
    pub fn skip(&mut self) {
        self.finder = PacketFinder::default();
        self.streams.iter_mut().for_each(Elementary::forget);
    }

    /// Packets were lost, so video goes on at its next keyframe.
    pub fn lose(&mut self, assembler: &mut TrackAssembler) {
        self.skip();
        self.streams.iter().for_each(|stream| assembler.resync(stream.id));
    }

    /// A video frame does not say how long it is. At the end of a fragment, those that look whole
    /// need not wait for the next. At the very end, all are taken.
    pub fn flush(&mut self, is_last: bool, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        self.streams.iter_mut().try_for_each(|stream| stream.flush(is_last, assembler))
    }

    fn read_packet(&mut self, bytes: &[u8; PACKET_SIZE], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let packet = Packet::parse(bytes);
        if packet.pid == PAT_PID {
            let Some(pat) = self.pat.read(bytes, 0) else { return Ok(()) };
            self.listed = tables::programs(pat).map(|(number, _)| number).collect();
            let found = tables::programs(pat).find(|(number, _)| self.chosen.is_none_or(|chosen| chosen == *number));
            self.pmt_pid = found.map(|(_, pid)| pid).or(self.pmt_pid);
            if let (Some(chosen), None, false) = (self.chosen, found, self.listed.is_empty()) {
                let listed = &self.listed;
                return Err(MediaError::Unplayable(format!("the MPEG-TS has no program {chosen}, only {listed:?}")));
            }
        } else if Some(packet.pid) == self.pmt_pid {
            if let Some(program) = self.pmt.read(bytes, 2).filter(|program| *program != self.program).map(Vec::from)
                // Several programs may share the PID of their tables.
                && (self.listed.len() < 2 || self.pmt.number() == self.chosen.or(self.listed.first().copied()))
            {
                self.program = program;
                self.read_program(assembler)?;
            }
        } else if let Some(stream) = self.streams.iter_mut().find(|stream| stream.pid == packet.pid) {
            if stream.codec == Codec::Scte35 {
                self.cues.read(stream.id, bytes);
            } else {
                if self.expects_loss && stream.has_missed_before(packet) {
                    stream.lose(assembler)?;
                }
                stream.read(packet, &mut self.ticks, assembler)?;
            }
            self.ticks.into_iter().for_each(|now| self.cues.pass_on(now, assembler));
        }
        Ok(())
    }

    fn read_program(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        for number in self.listed.iter().skip(1).filter(|_| self.chosen.is_none()) {
            assembler.note(format!("program {number} is left out: a stream is the first program of MPEG-TS"));
        }
        let mut known = Vec::new();
        for (track, descriptors) in tables::entries(&self.program) {
            let track = if self.takes_encrypted_samples { track.decrypted() } else { track };
            match tables::content(track, descriptors) {
                Content::Known(codec, init) => known.push((track.pid, codec, init, tables::language(descriptors))),
                Content::Foreign(name) => assembler.reject(&name),
                Content::Tables => {}
            }
        }
        known.sort_by_key(|(_, codec, ..)| codec.kind() as u8);
        if !assembler.has_room_after(known.len().saturating_sub(1)) {
            known.truncate(MAX_TRACKS);
        }
        // A new table may come in the middle of a frame of a track that stays.
        let mut before = mem::take(&mut self.streams);
        let stays = |stream: &Elementary| {
            known.get(usize::from(stream.id)).is_some_and(|new| (new.0, new.1) == (stream.pid, stream.codec))
        };
        before.extract_if(.., |stream| !stays(stream)).try_for_each(|mut stream| stream.flush(true, assembler))?;
        assembler.retain(|id| usize::from(id) < known.len());
        for (id, (pid, codec, init, language)) in (0..).zip(known) {
            assembler.declare(id, codec, &init)?;
            assembler.set_language(id, language);
            let kept = before.extract_if(.., |stream| stream.id == id).next();
            self.streams.push(kept.unwrap_or_else(|| Elementary::new(id, pid, codec)));
        }
        Ok(())
    }
}

impl Demuxer for TsDemuxer {
    fn push(&mut self, bytes: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let mut finder = mem::take(&mut self.finder);
        finder.push(bytes, true, |packet| self.read_packet(packet, assembler))?;
        self.finder = finder;
        if self.finder.junk >= MAX_JUNK && self.pmt_pid.is_none() {
            return Err(MediaError::NotA("MPEG-TS"));
        }
        self.streams.iter_mut().try_for_each(|stream| stream.pass_on(assembler))?;
        if self.held() + assembler.held() > 2 * MAX_UNIT_BYTES { Err(MediaError::TooLarge) } else { Ok(()) }
    }

    fn held(&self) -> usize {
        self.streams.iter().map(Elementary::held).sum()
    }
}
