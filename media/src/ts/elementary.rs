//! From one track's PES packets to its frames.

use bytes::{Buf, Bytes};

use crate::{
    Codec, CodedFrame, MediaError, Micros, SECOND, TrackAssembler,
    codec::{aac, opus},
    id3, rescale, take,
};

const MAX_TAG_BYTES: usize = 1 << 20;

pub(super) struct Pes {
    pub dts: Micros,
    pub cts_offset: Micros,
    pub is_key: bool,
    pub data: Vec<u8>,
}

pub(super) struct Elementary {
    pub id: u8,
    pub codec: Codec,
    config: [u8; 2],
    /// An AAC frame that goes on in the next PES packet, and its time.
    partial: (Vec<u8>, Micros),
}

impl Elementary {
    pub fn new(id: u8, codec: Codec) -> Self {
        Self { id, codec, config: [0; 2], partial: Default::default() }
    }

    pub fn forget(&mut self) {
        self.partial.0.clear();
    }

    pub fn read(&mut self, pes: Pes, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        match self.codec {
            Codec::Aac => self.read_adts(&pes, assembler),
            Codec::Id3 => {
                let (mut bytes, mut time) = std::mem::take(&mut self.partial);
                // A tag of over 64 KiB goes on in further packets.
                if bytes.is_empty() || id3::length(&pes.data).is_some() {
                    bytes.clear();
                    time = pes.dts;
                }
                bytes.extend(pes.data);
                match id3::length(&bytes) {
                    Some(length) if length <= bytes.len() => return assembler.add(self.audio(time, &bytes)),
                    Some(..MAX_TAG_BYTES) => self.partial = (bytes, time),
                    _ => {}
                }
                Ok(())
            }
            Codec::Opus => {
                let mut rest = &pes.data[..];
                let mut samples = 0;
                while let Ok(packet) = next_opus_packet(&mut rest) {
                    assembler.add(self.audio(pes.dts + rescale(samples, opus::SAMPLE_RATE.into(), SECOND), packet))?;
                    samples += i64::from(opus::samples_in(packet).unwrap_or(0));
                }
                Ok(())
            }
            _ => {
                let Pes { dts: time, cts_offset: offset, is_key, data } = pes;
                assembler.add(CodedFrame { track: self.id, dts: time, cts_offset: offset, is_key, data: data.into() })
            }
        }
    }

    fn read_adts(&mut self, pes: &Pes, assembler: &mut TrackAssembler) -> Result<(), MediaError> {
        let (mut bytes, carried_time) = std::mem::take(&mut self.partial);
        let carried = bytes.len();
        bytes.extend_from_slice(&pes.data);
        let mut at = 0;
        let mut elapsed = 0;
        while let Some(header) = bytes[at..].first_chunk() {
            let Some(adts) = aac::read_adts(*header) else {
                at += 1;
                continue;
            };
            let Some(frame) = bytes.get(at + adts.header_length..at + adts.length) else { break };
            if std::mem::replace(&mut self.config, adts.config) != adts.config {
                assembler.declare(self.id, Codec::Aac, &adts.config)?;
            }
            // The timestamp is that of the first frame to begin in the packet.
            assembler.add(self.audio(if at < carried { carried_time } else { pes.dts + elapsed }, frame))?;
            elapsed +=
                if at < carried { 0 } else { rescale(aac::FRAME_SAMPLES.into(), adts.sample_rate.into(), SECOND) };
            at += adts.length;
        }
        self.partial = (bytes.split_off(at), if at < carried { carried_time } else { pes.dts + elapsed });
        Ok(())
    }

    fn audio(&self, time: Micros, frame: &[u8]) -> CodedFrame {
        CodedFrame { track: self.id, dts: time, cts_offset: 0, is_key: true, data: Bytes::copy_from_slice(frame) }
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
