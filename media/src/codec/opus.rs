//! Opus's identification header (RFC 7845), and its form in MP4.

use crate::{MediaError, Track};

const MAGIC: &[u8; 8] = b"OpusHead";
pub(crate) const SAMPLE_RATE: u32 = 48_000;

/// For sources that send none. One or two channels.
pub fn head(channels: u8) -> Vec<u8> {
    [&MAGIC[..], &[1, channels, 0, 0], &SAMPLE_RATE.to_le_bytes(), &[0, 0, 0]].concat()
}

pub(crate) fn is_head(init: &[u8]) -> bool {
    init.starts_with(MAGIC) && init.len() >= 19
}

pub(crate) fn describe(track: &mut Track) -> Result<(), MediaError> {
    if !is_head(&track.init) {
        return Err(MediaError::NotA("an OpusHead"));
    }
    track.sample_rate = SAMPLE_RATE;
    track.channels = track.init[9];
    Ok(())
}

pub(crate) fn samples_in(packet: &[u8]) -> Option<u32> {
    let config = usize::from(packet.first()? >> 3);
    let each = match config {
        ..12 => [480, 960, 1920, 2880][config % 4],
        12..16 => [480, 960][config % 2],
        _ => [120, 240, 480, 960][config % 4],
    };
    let frames = match packet[0] & 3 {
        0 => 1,
        1 | 2 => 2,
        _ => u32::from(packet.get(1)? & 0x3f),
    };
    Some(each * frames).filter(|samples| *samples > 0)
}

/// The content of a dOps box. It has the same fields, in the other byte order.
pub(crate) fn to_box(head: &[u8]) -> Vec<u8> {
    swapped(head.get(MAGIC.len()..).unwrap_or_default(), 0)
}

pub(crate) fn from_box(content: &[u8]) -> Vec<u8> {
    [MAGIC, &swapped(content, 1)[..]].concat()
}

fn swapped(fields: &[u8], version: u8) -> Vec<u8> {
    let mut fields = fields.to_vec();
    if fields.len() >= 10 {
        fields[0] = version;
        [2..4, 4..8, 8..10].into_iter().for_each(|field| fields[field].reverse());
    }
    fields
}
