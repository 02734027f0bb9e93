//! How bright a picture may get, which a player must know before it chooses a variant.

use super::bits::Bits;
use crate::MediaError;

/// The numbers are the transfer characteristics of ITU-T H.273.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum VideoRange {
    #[default]
    Sdr = 1,
    Pq = 16,
    Hlg = 18,
}

impl VideoRange {
    /// As HLS writes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sdr => "SDR",
            Self::Pq => "PQ",
            Self::Hlg => "HLG",
        }
    }

    /// From the flag that says whether a colour description follows.
    pub(super) fn read(bits: &mut Bits<'_>) -> Result<Self, MediaError> {
        let transfer = if bits.flag()? { bits.read(24)? >> 8 & 0xff } else { 0 };
        Ok([Self::Pq, Self::Hlg].into_iter().find(|range| *range as u32 == transfer).unwrap_or_default())
    }

    /// From the start of the video usability information, which is the same in H.264 and H.265.
    pub(super) fn read_usability(bits: &mut Bits<'_>) -> Result<Self, MediaError> {
        if bits.flag()? && bits.read(8)? == 255 {
            bits.read(32)?;
        }
        if bits.flag()? {
            bits.flag()?;
        }
        if bits.flag()? { bits.read(4).and_then(|_| Self::read(bits)) } else { Ok(Self::Sdr) }
    }
}
