//! AAC in LOAS and LATM (ISO/IEC 14496-3, section 1.7), as broadcasters and some cameras send it.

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
pub(crate) struct Latm {
    pub config: Vec<u8>,
    frames: u32,
}

impl Latm {
    /// From a StreamMuxConfig that comes apart from the frames. Senders get wrong what follows the part that matters.
    pub fn with_config(config: &[u8]) -> Option<Self> {
        Self::read_layer(&mut Bits::new(config), config).ok().map(|(latm, _)| latm)
    }

    /// The bare frames in one of LOAS. There are none until a config has come.
    pub fn read(&mut self, frame: &[u8]) -> Result<Vec<Vec<u8>>, MediaError> {
        self.read_element(frame.get(3..).unwrap_or_default(), true)
    }

    /// The same for an AudioMuxElement.
    pub fn read_element(&mut self, element: &[u8], may_have_config: bool) -> Result<Vec<Vec<u8>>, MediaError> {
        let bits = &mut Bits::new(element);
        if may_have_config && !bits.flag()? {
            self.frames = 0;
            self.read_config(bits, element)?;
        }
        let read_frame = |_| {
            let mut length = 0;
            loop {
                let part = bits.read(8)?;
                length += part;
                if part < 0xff {
                    return bits.bytes(length as usize);
                }
            }
        };
        (0..self.frames).map(read_frame).collect()
    }

    /// A StreamMuxConfig up to the end of its AudioSpecificConfig, and whether it states the lengths of its fields.
    fn read_layer(bits: &mut Bits<'_>, frame: &[u8]) -> Result<(Self, bool), MediaError> {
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
        Ok((Self { config: config.bytes, frames }, has_lengths))
    }

    fn read_config(&mut self, bits: &mut Bits<'_>, frame: &[u8]) -> Result<(), MediaError> {
        let (latm, has_lengths) = Self::read_layer(bits, frame)?;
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
        *self = latm;
        Ok(())
    }
}

fn read_value(bits: &mut Bits<'_>) -> Result<u32, MediaError> {
    let bytes = bits.read(2)? + 1;
    bits.read(8 * bytes)
}
