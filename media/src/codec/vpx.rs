//! VP8 and VP9, which describe themselves in each keyframe.

use bytes::Bytes;

use super::bits::Bits;
use crate::{Codec, MediaError, Track};

/// The track, if this is a keyframe.
pub(crate) fn keyframe(id: u8, codec: Codec, frame: &[u8]) -> Option<Track> {
    let mut track = Track::new(id, codec, Bytes::new()).ok()?;
    match (codec, frame) {
        (Codec::Vp8, &[tag, _, _, 0x9d, 0x01, 0x2a, a, b, c, d, ..]) if tag & 1 == 0 => {
            track.width = u16::from_le_bytes([a, b]) & 0x3fff;
            track.height = u16::from_le_bytes([c, d]) & 0x3fff;
        }
        (Codec::Vp9, _) => read_vp9_keyframe(&mut Bits::new(frame), &mut track).ok()?,
        _ => return None,
    }
    Some(track)
}

fn read_vp9_keyframe(bits: &mut Bits<'_>, track: &mut Track) -> Result<(), MediaError> {
    const RGB: u32 = 7;
    let marker = bits.read(2)?;
    let profile = bits.read(1)? | bits.read(1)? << 1;
    bits.read((profile == 3).into())?;
    if marker != 2 || bits.read(4)? >> 2 != 0 || bits.read(24)? != 0x49_8342 {
        return Err(MediaError::NotA("a keyframe"));
    }
    track.profile = profile as u8;
    track.bit_depth = if profile < 2 { 8 } else { 10 + 2 * bits.read(1)? as u8 };
    let is_rgb = bits.read(3)? == RGB;
    bits.read(if is_rgb { profile & 1 } else { 1 + 3 * (profile & 1) })?;
    track.width = (bits.read(16)? + 1) as u16;
    track.height = (bits.read(16)? + 1) as u16;
    Ok(())
}

/// Frames do not state it, so it is the one that their size needs at 60 frames a second.
pub(crate) fn level(track: &Track) -> u8 {
    match u32::from(track.width) * u32::from(track.height) {
        ..=552_960 => 31,
        552_961..=2_228_224 => 41,
        2_228_225..=8_912_896 => 51,
        _ => 61,
    }
}

/// The content of a vpcC box.
pub(crate) fn config(track: &Track) -> [u8; 12] {
    let subsampling = if track.profile.is_multiple_of(2) { 1 } else { 3 };
    [1, 0, 0, 0, track.profile, level(track), track.bit_depth << 4 | subsampling << 1, 2, 2, 2, 0, 0]
}
