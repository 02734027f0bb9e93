//! The frame header of AC-3 and E-AC-3 (ATSC A/52). A track's init data is the content of MP4's dac3 or dec3 box.

use super::{bits::Bits, parsed::Header};
use crate::{Codec, MediaError};

const SAMPLE_RATES: [u32; 3] = [48_000, 44_100, 32_000];
/// In kbit/s.
const BIT_RATES: [u32; 19] = [32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384, 448, 512, 576, 640];
/// By coding mode, without the low-frequency channel.
const CHANNELS: [u32; 8] = [2, 1, 2, 3, 3, 4, 4, 5];
const INVALID: MediaError = MediaError::NotA("AC-3");

pub(crate) fn read_header(bytes: &[u8]) -> Option<Header> {
    let bits = &mut Bits::new(bytes.strip_prefix(&[0x0b, 0x77])?);
    match bytes.get(5)? >> 3 {
        ..=8 => read_ac3(bits).ok(),
        11..=16 => read_enhanced(bits).ok(),
        _ => None,
    }
}

fn read_ac3(bits: &mut Bits<'_>) -> Result<Header, MediaError> {
    let rate_code = bits.read(18)? & 3;
    let size_code = bits.read(6)?;
    let sample_rate = *SAMPLE_RATES.get(rate_code as usize).ok_or(INVALID)?;
    let bit_rate = BIT_RATES.get(size_code as usize / 2).ok_or(INVALID)?;
    let words = bit_rate * 96_000 / sample_rate + (size_code & u32::from(sample_rate == 44_100));
    let version_and_service = bits.read(8)?;
    let mode = bits.read(3)?;
    let mix_levels = u32::from(mode & 1 == 1 && mode != 1) + u32::from(mode & 4 != 0) + u32::from(mode == 2);
    let has_effects = bits.read(2 * mix_levels + 1)? & 1;
    let init = rate_code << 22 | version_and_service << 14 | mode << 11 | has_effects << 10 | (size_code / 2) << 5;
    Ok(Header {
        codec: Codec::Ac3,
        length: 2 * words as usize,
        sample_rate,
        channels: (CHANNELS[mode as usize] + has_effects) as u8,
        samples: 1536,
        init: init.to_be_bytes()[1..].into(),
        is_substream: false,
    })
}

fn read_enhanced(bits: &mut Bits<'_>) -> Result<Header, MediaError> {
    let is_dependent = bits.read(2)? == 1;
    let substream = bits.read(3)?;
    let words = bits.read(11)? + 1;
    let rate_code = bits.read(2)?;
    let code = bits.read(2)? as usize;
    let (sample_rate, blocks) = match SAMPLE_RATES.get(rate_code as usize) {
        Some(rate) => (*rate, [1, 2, 3, 6][code]),
        None => (SAMPLE_RATES.get(code).ok_or(INVALID)? / 2, 6),
    };
    let mode = bits.read(3)?;
    let has_effects = bits.read(1)?;
    // The bit rate is left at zero: it may differ from frame to frame, and new init data would reset players.
    let fields = rate_code << 22 | bits.read(5)? << 17 | mode << 9 | has_effects << 8;
    Ok(Header {
        codec: Codec::Eac3,
        length: Some(2 * words as usize).filter(|length| *length >= 8).ok_or(INVALID)?,
        sample_rate,
        channels: (CHANNELS[mode as usize] + has_effects) as u8,
        samples: 256 * blocks,
        init: [&[0], &fields.to_be_bytes()[..]].concat(),
        is_substream: is_dependent || substream != 0,
    })
}
