//! The elements that Matroska is made of.

use std::iter;

use crate::{MediaError, take};

pub const HEADER: u32 = 0x1a45_dfa3;
pub const SEGMENT: u32 = 0x1853_8067;
pub const INFO: u32 = 0x1549_a966;
pub const TIMESTAMP_SCALE: u32 = 0x2a_d7b1;
pub const TRACKS: u32 = 0x1654_ae6b;
pub const TRACK_ENTRY: u32 = 0xae;
pub const TRACK_NUMBER: u32 = 0xd7;
pub const TRACK_TYPE: u32 = 0x83;
pub const LANGUAGE: u32 = 0x22_b59c;
pub const CODEC_ID: u32 = 0x86;
pub const CODEC_PRIVATE: u32 = 0x63a2;
pub const VIDEO: u32 = 0xe0;
pub const PROJECTION: u32 = 0x7670;
pub const POSE_ROLL: u32 = 0x7675;
pub const AUDIO: u32 = 0xe1;
pub const SAMPLING_FREQUENCY: u32 = 0xb5;
pub const CHANNELS: u32 = 0x9f;
pub const BIT_DEPTH: u32 = 0x6264;
pub const CLUSTER: u32 = 0x1f43_b675;
pub const TIMESTAMP: u32 = 0xe7;
pub const SIMPLE_BLOCK: u32 = 0xa3;
pub const BLOCK_GROUP: u32 = 0xa0;
pub const BLOCK: u32 = 0xa1;
pub const BLOCK_DURATION: u32 = 0x9b;
pub const REFERENCE_BLOCK: u32 = 0xfb;

/// A number without its length marker, and its length.
pub fn read_number(rest: &mut &[u8]) -> Result<(u64, u32), MediaError> {
    let length = rest.first().ok_or(MediaError::Truncated)?.leading_zeros() + 1;
    if length > 8 {
        return Err(MediaError::NotA("WebM or Matroska"));
    }
    Ok((unsigned(take(rest, length as usize)?) ^ 1 << (7 * length), length))
}

/// An element's id and size. A live source leaves the size of a segment or cluster open.
pub fn read_header(rest: &mut &[u8]) -> Result<(u32, Option<u64>), MediaError> {
    let (id, id_length) = read_number(rest)?;
    let (size, length) = read_number(rest)?;
    Ok(((id | 1 << (7 * id_length)) as u32, Some(size).filter(|size| *size != (1 << (7 * length)) - 1)))
}

pub fn children(mut rest: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    iter::from_fn(move || {
        let (id, size) = read_header(&mut rest).ok()?;
        Some((id, rest.split_off(..usize::try_from(size?).ok()?)?))
    })
}

pub fn child(parent: &[u8], wanted: u32) -> Option<&[u8]> {
    children(parent).find(|(id, _)| *id == wanted).map(|(_, content)| content)
}

pub fn unsigned(content: &[u8]) -> u64 {
    content.iter().fold(0, |value, byte| value << 8 | u64::from(*byte))
}

pub fn float(content: &[u8]) -> f64 {
    if content.len() == 4 { f32::from_bits(unsigned(content) as u32).into() } else { f64::from_bits(unsigned(content)) }
}

pub fn number(value: usize) -> Vec<u8> {
    let length = (1..8).find(|length| (value as u64) < (1 << (7 * length)) - 1).unwrap_or(8);
    (value as u64 | 1 << (7 * length)).to_be_bytes()[8 - length..].into()
}

/// An element whose last `more` bytes are yet to come.
pub fn open(id: u32, parts: &[&[u8]], more: usize) -> Vec<u8> {
    let content = parts.concat();
    [&id.to_be_bytes()[id.leading_zeros() as usize / 8..], &number(content.len() + more), &content].concat()
}

pub fn element(id: u32, parts: &[&[u8]]) -> Vec<u8> {
    open(id, parts, 0)
}

pub fn uint(id: u32, value: u64) -> Vec<u8> {
    element(id, &[&value.to_be_bytes()[(value.leading_zeros() as usize / 8).min(7)..]])
}
