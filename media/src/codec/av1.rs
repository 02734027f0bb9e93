//! AV1's units (OBUs), its sequence header, and the av1C that holds that.

use std::iter;

use bytes::Bytes;

use super::{bits::Bits, colour::VideoRange};
use crate::{MediaError, Track};

const SEQUENCE_HEADER: u8 = 1;
pub(crate) const DELIMITER: u8 = 2;
const FRAME_HEADER: u8 = 3;
const FRAME: u8 = 6;
pub(crate) const HAS_SIZE: u8 = 2;

pub(crate) struct Unit<'a> {
    pub header: &'a [u8],
    pub body: &'a [u8],
}

impl Unit<'_> {
    pub fn kind(&self) -> u8 {
        self.header[0] >> 3 & 0xf
    }

    /// With its size, as frames have it.
    pub fn put(&self, out: &mut Vec<u8>) {
        out.push(self.header[0] | HAS_SIZE);
        out.extend(&self.header[1..]);
        let mut size = self.body.len();
        while size > 0x7f {
            out.push(size as u8 | 0x80);
            size >>= 7;
        }
        out.push(size as u8);
        out.extend(self.body);
    }
}

pub(crate) fn read_size(rest: &mut &[u8]) -> Option<usize> {
    let length = rest.iter().take(8).position(|byte| byte & 0x80 == 0)? + 1;
    let size = rest.split_off(..length)?.iter().rev().fold(0, |size: u64, byte| size << 7 | u64::from(byte & 0x7f));
    size.try_into().ok()
}

pub(crate) fn units(mut rest: &[u8]) -> impl Iterator<Item = Unit<'_>> {
    iter::from_fn(move || {
        let first = *rest.first()?;
        let header = rest.split_off(..1 + usize::from(first >> 2 & 1))?;
        let size = if first & HAS_SIZE == 0 { rest.len() } else { read_size(&mut rest)? };
        Some(Unit { header, body: rest.split_off(..size)? })
    })
}

/// Containers leave it out, and encoders put it in.
pub(crate) fn without_delimiter(frame: Bytes) -> Bytes {
    if frame.starts_with(&[DELIMITER << 3 | HAS_SIZE, 0]) { frame.slice(2..) } else { frame }
}

/// A container's flag stands in for the sequence header, which may be in the init data alone.
pub(crate) fn is_keyframe(frame: &[u8], is_flagged: bool) -> bool {
    let picture = units(frame).find(|unit| matches!(unit.kind(), FRAME | FRAME_HEADER));
    (is_flagged || sequence_header(frame).is_some())
        && picture.is_some_and(|unit| unit.body.first().is_some_and(|bits| bits >> 5 == 0))
}

pub(crate) fn sequence_header(frame: &[u8]) -> Option<Unit<'_>> {
    units(frame).find(|unit| unit.kind() == SEQUENCE_HEADER)
}

pub(crate) fn has_sequence_header(config: &[u8]) -> bool {
    config.get(4..).and_then(sequence_header).is_some()
}

/// The av1C for a frame that has a sequence header.
pub(crate) fn init_from(frame: &[u8]) -> Option<Vec<u8>> {
    let unit = sequence_header(frame)?;
    let mut config = read_sequence(unit.body).ok()?.config.to_vec();
    unit.put(&mut config);
    Some(config)
}

pub(crate) fn describe(track: &mut Track) -> Result<(), MediaError> {
    let unit = track.init.get(4..).and_then(sequence_header).ok_or(MediaError::Truncated)?;
    let Sequence { config, width, height, range } = read_sequence(unit.body)?;
    track.range = range;
    track.width = width;
    track.height = height;
    track.bit_depth = 8 + 2 * (config[2] >> 5 & 3).count_ones() as u8;
    Ok(())
}

pub(crate) fn codec_string(track: &Track) -> String {
    let [_, first, second] = track.init.first_chunk().copied().unwrap_or_default();
    let tier = if second & 0x80 == 0 { 'M' } else { 'H' };
    format!("av01.{}.{:02}{tier}.{:02}", first >> 5, first & 0x1f, track.bit_depth)
}

struct Sequence {
    config: [u8; 4],
    width: u16,
    height: u16,
    range: VideoRange,
}

fn read_sequence(body: &[u8]) -> Result<Sequence, MediaError> {
    let bits = &mut Bits::new(body);
    let profile = bits.read(3)?;
    let is_still = bits.read(2)? & 1 == 1;
    let (level, tier) = if is_still { (bits.read(5)?, 0) } else { read_operating_points(bits)? };
    let width_bits = bits.read(4)? + 1;
    let height_bits = bits.read(4)? + 1;
    let width = (bits.read(width_bits)? + 1) as u16;
    let height = (bits.read(height_bits)? + 1) as u16;
    if !is_still && bits.flag()? {
        bits.read(7)?;
    }
    bits.read(3)?;
    if !is_still {
        let has_order_hint = bits.read(5)? & 1 == 1;
        bits.read(2 * u32::from(has_order_hint))?;
        if (bits.flag()? || bits.flag()?) && !bits.flag()? {
            bits.flag()?;
        }
        bits.read(3 * u32::from(has_order_hint))?;
    }
    let is_deep = bits.read(4)? & 1;
    let is_twelve_bit = bits.read((profile == 2 && is_deep == 1).into())?;
    let is_grey = bits.read((profile != 1).into())?;
    let range = VideoRange::read(bits).unwrap_or_default();
    let subsampling = [3, 0, 2][profile.min(2) as usize];
    let colour = tier << 7 | is_deep << 6 | is_twelve_bit << 5 | is_grey << 4 | subsampling << 2;
    Ok(Sequence { config: [0x81, (profile << 5 | level) as u8, colour as u8, 0], width, height, range })
}

/// The level and tier of the first.
fn read_operating_points(bits: &mut Bits<'_>) -> Result<(u32, u32), MediaError> {
    let mut delay_bits = None;
    if bits.flag()? {
        if bits.read(65)? & 1 == 1 {
            bits.golomb()?;
        }
        if bits.flag()? {
            delay_bits = Some(bits.read(5)? + 1);
            _ = bits.read(42)?;
        }
    }
    let has_display_delay = bits.flag()?;
    let count = bits.read(5)? + 1;
    let mut first = None;
    for _ in 0..count {
        let level = bits.read(17)? & 0x1f;
        first.get_or_insert((level, bits.read((level > 7).into())?));
        if let Some(delay_bits) = delay_bits
            && bits.flag()?
        {
            bits.read(2 * delay_bits + 1)?;
        }
        if has_display_delay && bits.flag()? {
            bits.read(4)?;
        }
    }
    first.ok_or(MediaError::Truncated)
}
