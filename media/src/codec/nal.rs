//! The NAL units of H.264 and H.265, with start codes (Annex B) or with lengths.

use std::{iter, sync::LazyLock};

use bytes::BufMut;
use memchr::memmem::Finder;

use crate::{Codec, MediaError};

pub const START_CODE: [u8; 4] = [0, 0, 0, 1];
/// Finds start codes by their last three bytes, which is all that some have.
pub(crate) static START_CODES: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(&START_CODE[1..]));

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    VideoSet,
    SequenceSet,
    PictureSet,
    Delimiter,
    Keyframe,
    Picture,
    /// Such as SEI, which belongs to the picture that follows.
    Prefix,
    Other,
}

pub(crate) fn role(codec: Codec, unit: &[u8]) -> Role {
    let Some(header) = unit.first() else { return Role::Other };
    // Further layers of H.265, such as an alpha channel, go with the picture of the first.
    if codec == Codec::H265 && (header & 1 != 0 || unit.get(1).is_some_and(|second| second >> 3 != 0)) {
        return Role::Other;
    }
    match (codec == Codec::H264, if codec == Codec::H264 { header & 0x1f } else { header >> 1 & 0x3f }) {
        (false, 32) => Role::VideoSet,
        (true, 7) | (false, 33) => Role::SequenceSet,
        (true, 8) | (false, 34) => Role::PictureSet,
        (true, 9) | (false, 35) => Role::Delimiter,
        (true, 5) | (false, 16..=21) => Role::Keyframe,
        (true, 1..=4) | (false, 0..=15) => Role::Picture,
        (true, 6 | 13..=18) | (false, 39 | 41..=44 | 48..=55) => Role::Prefix,
        _ => Role::Other,
    }
}

/// Whether it is filler or the end of a sequence, which may not come before a picture.
pub(super) fn is_trailer(codec: Codec, unit: &[u8]) -> bool {
    match (codec, unit.first()) {
        (Codec::H264, Some(header)) => matches!(header & 0x1f, 10..=12),
        (_, header) => header.is_some_and(|header| matches!(header >> 1 & 0x3f, 36..=38 | 40)),
    }
}

/// A frame that holds nothing but the end of a sequence.
pub(crate) fn end_of_sequence(codec: Codec) -> &'static [u8] {
    if codec == Codec::H264 { &[0, 0, 0, 1, 10] } else { &[0, 0, 0, 2, 36 << 1, 1] }
}

/// The units of a frame, up to any whose length is wrong.
pub fn units(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    sized_units(frame, 4)
}

pub(crate) fn sized_units(mut rest: &[u8], length_size: usize) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let length = rest.split_off(..length_size)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        rest.split_off(..length)
    })
}

pub(crate) fn annex_b_units(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts = START_CODES.find_iter(bytes).peekable();
    let all = iter::from_fn(move || {
        let unit = bytes.get(starts.next()? + 3..starts.peek().copied().unwrap_or(bytes.len()))?;
        Some(without_padding(unit))
    });
    all.filter(|unit| !unit.is_empty())
}

pub(crate) fn without_padding(unit: &[u8]) -> &[u8] {
    &unit[..unit.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}

pub(crate) fn has_start_code(bytes: &[u8]) -> bool {
    bytes.starts_with(&START_CODE) || bytes.starts_with(&START_CODE[1..])
}

pub(crate) fn put_unit(frame: &mut Vec<u8>, unit: &[u8]) {
    frame.put_u32(unit.len() as u32);
    frame.put_slice(unit);
}

/// Takes out the bytes that keep a unit from holding a start code.
pub fn unescape(unit: &[u8]) -> Vec<u8> {
    let is_escape = |index: usize| index >= 2 && unit[index - 2..=index] == [0, 0, 3];
    (0..unit.len()).filter(|index| !is_escape(*index)).map(|index| unit[index]).collect()
}

/// Reads `count` units with two-byte lengths, as the init data has them.
pub(super) fn read_sets<'a>(rest: &mut &'a [u8], count: usize, sets: &mut Vec<&'a [u8]>) -> Result<(), MediaError> {
    for _ in 0..count {
        let length = bytes::Buf::try_get_u16(rest)?;
        sets.push(crate::take(rest, length.into())?);
    }
    Ok(())
}

pub(super) fn put_sets(out: &mut Vec<u8>, sets: &[&[u8]]) {
    for set in sets {
        out.put_u16(set.len() as u16);
        out.put_slice(set);
    }
}
