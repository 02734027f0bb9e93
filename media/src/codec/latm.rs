//! AAC in LOAS and LATM (ISO/IEC 14496-3, section 1.7), as broadcasters send it.

use super::{
    aac::Config,
    bits::{BitWriter, Bits},
};
use crate::MediaError;

const UNSUPPORTED: MediaError = MediaError::NotA("LATM with one program of one layer");

/// The length of the frame that `bytes` begin with.
pub(super) fn length(bytes: &[u8]) -> Option<usize> {
    let [0x56, high @ 0xe0..=0xff, low] = *bytes.first_chunk()? else { return None };
    Some(3 + usize::from(u16::from_be_bytes([high & 0x1f, low])))
}

/// What the last StreamMuxConfig has said.
#[derive(Clone, Default)]
pub(super) struct Latm {
    pub config: Vec<u8>,
    frames: u32,
}

impl Latm {
    /// The bare frames. There are none until a config has come.
    pub fn read(&mut self, frame: &[u8]) -> Result<Vec<Vec<u8>>, MediaError> {
        let bits = &mut Bits::new(frame);
        bits.read(24)?;
        if !bits.flag()? {
            self.frames = 0;
            self.read_config(bits, frame)?;
        }
        let read_frame = |_| {
            let mut length = 0;
            loop {
                let part = bits.read(8)?;
                length += part;
                if part < 0xff {
                    return (0..length).map(|_| Ok(bits.read(8)? as u8)).collect();
                }
            }
        };
        (0..self.frames).map(read_frame).collect()
    }

    fn read_config(&mut self, bits: &mut Bits<'_>, frame: &[u8]) -> Result<(), MediaError> {
        let has_lengths = bits.flag()?;
        if has_lengths {
            if bits.flag()? {
                return Err(UNSUPPORTED);
            }
            read_value(bits)?;
        }
        let frames = (bits.read(7)? & 0x3f) + 1;
        if bits.read(7)? != 0 {
            return Err(UNSUPPORTED);
        }
        let stated_bits = if has_lengths { read_value(bits)? as usize } else { 0 };
        let start = bits.position();
        Config::read(bits)?;
        bits.read((start + stated_bits).saturating_sub(bits.position()) as u32)?;
        let mut config = BitWriter::default();
        config.copy(frame, start..bits.position());
        if bits.read(11)? >> 8 != 0 {
            return Err(UNSUPPORTED);
        }
        match (bits.flag()?, has_lengths) {
            (true, true) => _ = read_value(bits)?,
            (true, false) => while bits.read(9)? >> 8 == 1 {},
            (false, _) => {}
        }
        if bits.flag()? {
            bits.read(8)?;
        }
        *self = Self { config: config.bytes, frames };
        Ok(())
    }
}

fn read_value(bits: &mut Bits<'_>) -> Result<u32, MediaError> {
    let bytes = bits.read(2)? + 1;
    bits.read(8 * bytes)
}
