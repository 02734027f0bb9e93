//! From one track's packets to its elementary stream.

use std::mem;

use bytes::{Buf, Bytes};

use super::{
    micros,
    packet::{Packet, PesStart, pes_data},
    ticks_between,
};
use crate::{
    Codec, CodedFrame, Kind, MediaError, Micros, SECOND, TrackAssembler, codec::opus, codec::parsed::Time, id3,
    parser::Chunk, rescale, take,
};

/// For an ID3 tag, or Opus packets, that go on over several PES packets.
const MAX_PARTIAL_BYTES: usize = 1 << 20;

#[derive(Clone, Default, PartialEq, Eq)]
enum State {
    /// Waits for a PES packet to begin.
    #[default]
    Idle,
    Header,
    Body,
}

/// The PES packet that is being read.
#[derive(Clone, Default)]
struct Pes {
    state: State,
    /// What has not been passed on yet.
    data: Vec<u8>,
    /// How much more the header has announced.
    left: Option<usize>,
    has_passed_on: bool,
    time: Option<Time>,
    is_flagged: bool,
}

#[derive(Clone)]
pub(super) struct Elementary {
    pub id: u8,
    pub pid: u16,
    pub codec: Codec,
    pes: Pes,
    /// The last packet's counter and payload.
    last: (u8, Vec<u8>),
    is_stuffed: bool,
    /// The start of a tag or an Opus packet, and its time.
    partial: (Vec<u8>, Micros),
}

impl Elementary {
    pub fn new(id: u8, pid: u16, codec: Codec) -> Self {
        Self {
            id,
            pid,
            codec,
            pes: Pes::default(),
            last: Default::default(),
            is_stuffed: false,
            partial: Default::default(),
        }
    }

    pub fn held(&self) -> usize {
        self.pes.data.len() + self.partial.0.len()
    }

    pub fn forget(&mut self) {
        self.pes = Pes::default();
        self.partial.0.clear();
        self.last.1.clear();
    }

    /// Whether packets are missing before one that begins a PES packet.
    pub fn has_missed_before(&self, packet: Packet<'_>) -> bool {
        let step = packet.counter.wrapping_sub(self.last.0) % 16;
        packet.starts_unit && step > 1 && !packet.is_discontinuous && !self.last.1.is_empty()
    }

    /// Packets were lost, so video goes on at its next keyframe.
    pub fn lose(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        self.pass_on(assembler)?;
        self.forget();
        assembler.resync(self.id);
        Ok(())
    }

    pub fn read(
        &mut self,
        packet: Packet<'_>,
        ticks: &mut Option<i64>,
        assembler: &mut TrackAssembler,
    ) -> Result<(), MediaError> {
        if packet.is_scrambled {
            assembler.give_up(self.id, "it is scrambled");
            return Ok(());
        }
        let step = packet.counter.wrapping_sub(self.last.0) % 16;
        // A packet may be sent twice. Some muxers never count, so the counter alone does not tell.
        if packet.payload.is_empty() || step == 0 && packet.payload == self.last.1 {
            return Ok(());
        }
        self.last.0 = packet.counter;
        packet.payload.clone_into(&mut self.last.1);
        self.is_stuffed = packet.is_stuffed;
        if packet.starts_unit {
            self.close(assembler)?;
            self.pes.state = State::Header;
            self.pes.is_flagged = packet.random_access;
        } else if self.pes.state == State::Idle {
            return Ok(());
        } else if step > 1 && !packet.is_discontinuous {
            return self.lose(assembler);
        }
        self.pes.data.extend_from_slice(packet.payload);
        if self.pes.state == State::Header {
            self.read_header(ticks);
        }
        if self.pes.left.is_some_and(|left| self.pes.data.len() >= left) {
            return self.close(assembler);
        }
        // The first bytes tell that the frame before is whole.
        if self.pes.has_passed_on { Ok(()) } else { self.pass_on(assembler) }
    }

    fn read_header(&mut self, ticks: &mut Option<i64>) {
        let pes = &mut self.pes;
        let Some((data, length)) = pes_data(&pes.data) else {
            if !pes.data.iter().zip([0, 0, 1]).all(|(byte, expected)| *byte == expected) {
                *pes = Pes::default();
            }
            return;
        };
        pes.time = PesStart::parse(&pes.data).map(|start| {
            let now =
                ticks.map_or(start.decode_time as i64, |last| last + ticks_between(last as u64, start.decode_time));
            // Metadata may be stamped with any time.
            *ticks = if self.codec.kind() == Kind::Meta { *ticks } else { Some(now) };
            Time { dts: micros(now), cts_offset: micros(ticks_between(start.decode_time, start.show_time)) }
        });
        // Some muxers let the length of a large video frame overflow.
        pes.left = length.filter(|length| *length > 0 && self.codec.kind() != Kind::Video);
        pes.data.drain(..pes.data.len() - data.len());
        pes.state = State::Body;
    }

    /// Hands the bytes so far to the track's parser. ID3 and Opus have a form of their own here, and wait for the end.
    pub fn pass_on(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let pes = &mut self.pes;
        if matches!(self.codec, Codec::Id3 | Codec::Opus) {
            return if pes.data.len() > MAX_PARTIAL_BYTES { self.close(assembler) } else { Ok(()) };
        }
        if pes.state != State::Body || pes.data.is_empty() {
            return Ok(());
        }
        let starts_packet = !mem::replace(&mut pes.has_passed_on, true);
        let chunk = Chunk { starts_packet, time: pes.time.take(), is_flagged: pes.is_flagged, data: &pes.data };
        assembler.add_chunk(self.id, &chunk)?;
        pes.left = pes.left.map(|left| left.saturating_sub(pes.data.len()));
        pes.data.clear();
        Ok(())
    }

    /// Short of the very end, only a PES packet that was filled up and has no length looks whole.
    pub fn flush(&mut self, is_last: bool, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        if is_last {
            self.close(assembler)?;
        }
        if is_last || self.is_stuffed && self.pes.state == State::Body {
            assembler.end_packet(self.id, is_last)?;
        }
        Ok(())
    }

    fn close(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        // What follows the announced length is padding.
        self.pes.data.truncate(self.pes.left.unwrap_or(usize::MAX));
        let read = match self.codec {
            _ if self.pes.state != State::Body => Ok(()),
            Codec::Id3 => self.read_tag(assembler),
            Codec::Opus => self.read_opus(assembler),
            _ => self.pass_on(assembler),
        };
        self.pes.data.clear();
        self.pes = Pes { data: mem::take(&mut self.pes.data), ..Pes::default() };
        read
    }

    fn read_tag(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let (mut bytes, mut dts) = mem::take(&mut self.partial);
        if let Some(time) = self.pes.time.filter(|_| id3::length(&self.pes.data).is_some() || bytes.is_empty()) {
            bytes.clear();
            dts = time.dts;
        }
        bytes.extend(&self.pes.data);
        match id3::length(&bytes) {
            Some(length) if length <= bytes.len() => return assembler.add(self.frame(dts, &bytes)),
            Some(..MAX_PARTIAL_BYTES) => self.partial = (bytes, dts),
            _ => {}
        }
        Ok(())
    }

    fn read_opus(&mut self, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let (mut bytes, mut dts) = mem::take(&mut self.partial);
        bytes.extend(&self.pes.data);
        let mut rest = &bytes[..];
        loop {
            // The timestamp is that of the first packet to begin here.
            dts = self.pes.time.take_if(|_| rest.len() <= self.pes.data.len()).map_or(dts, |time| time.dts);
            let before = rest;
            match next_opus_packet(&mut rest) {
                Ok(packet) => {
                    assembler.add(self.frame(dts, packet))?;
                    dts += rescale(opus::samples_in(packet).unwrap_or(0).into(), opus::SAMPLE_RATE.into(), SECOND);
                }
                Err(error) => {
                    let goes_on = error == MediaError::Truncated && before.len() < MAX_PARTIAL_BYTES;
                    self.partial = (if goes_on { before.into() } else { Vec::new() }, dts);
                    return Ok(());
                }
            }
        }
    }

    fn frame(&self, dts: Micros, data: &[u8]) -> CodedFrame {
        CodedFrame { track: self.id, dts, cts_offset: 0, is_key: true, data: Bytes::copy_from_slice(data) }
    }
}

fn next_opus_packet<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], MediaError> {
    let flags = rest.try_get_u16()?;
    if flags >> 5 != 0x3ff {
        return Err(MediaError::NotA("Opus"));
    }
    let full = rest.iter().take_while(|byte| **byte == 0xff).count();
    let size = take(rest, full + 1)?.iter().map(|byte| usize::from(*byte)).sum();
    take(rest, 2 * (flags & 0x18).count_ones() as usize)?;
    if flags & 4 != 0 {
        let extension = rest.try_get_u8()?;
        take(rest, extension.into())?;
    }
    take(rest, size)
}
