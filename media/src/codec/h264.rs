//! H.264's sequence parameter set, and the avcC that holds it.

use bytes::Buf;

use super::{
    bits::Bits,
    colour::VideoRange,
    nal::{put_sets, read_sets, unescape},
    slice::SliceSyntax,
};
use crate::{MediaError, Track, take};

const BASELINE: u32 = 66;
const HIGH_PROFILES: [u32; 13] = [100, 110, 122, 244, 44, 83, 86, 118, 128, 138, 139, 134, 135];

/// The size of a unit's length, and the parameter sets.
pub(super) fn read_config(mut rest: &[u8]) -> Result<(usize, Vec<&[u8]>), MediaError> {
    let &[1, _, _, _, length_size, count] = take(&mut rest, 6)? else { return Err(MediaError::NotA("an avcC")) };
    let mut sets = Vec::new();
    read_sets(&mut rest, usize::from(count & 0x1f), &mut sets)?;
    let count = rest.try_get_u8()?;
    read_sets(&mut rest, count.into(), &mut sets)?;
    Ok((usize::from(length_size & 3) + 1, sets))
}

pub(super) fn write_config(sequence: &[&[u8]], picture: &[&[u8]]) -> Option<Vec<u8>> {
    let &[_, profile, constraints, level, ..] = *sequence.first()? else { return None };
    let mut config = vec![1, profile, constraints, level, 0xff, 0xe0 | sequence.len() as u8];
    put_sets(&mut config, sequence);
    config.push(picture.len() as u8);
    put_sets(&mut config, picture);
    if HIGH_PROFILES.contains(&profile.into()) {
        let Sequence { chroma, depth, .. } = read_sequence(sequence[0]).ok()?;
        config.extend([0xfc | chroma as u8, 0xf8 | depth as u8, 0xf8 | depth as u8, 0]);
    }
    Some(config)
}

pub(crate) fn codec_string(config: &[u8]) -> String {
    config.iter().skip(1).take(3).fold("avc1.".into(), |text, byte| format!("{text}{byte:02x}"))
}

pub(crate) fn describe(track: &mut Track) -> Result<(), MediaError> {
    let sequence = read_sequence(read_config(&track.init)?.1.first().ok_or(MediaError::Truncated)?)?;
    track.width = sequence.width;
    track.height = sequence.height;
    track.reorder = sequence.reorder;
    track.range = sequence.range;
    Ok(())
}

pub(super) struct Sequence {
    pub id: u32,
    pub syntax: SliceSyntax,
    chroma: u32,
    /// Beyond eight bits.
    depth: u32,
    width: u16,
    height: u16,
    reorder: Option<u8>,
    range: VideoRange,
}

pub(super) fn read_sequence(unit: &[u8]) -> Result<Sequence, MediaError> {
    let unit = unescape(unit);
    let bits = &mut Bits::new(&unit);
    let profile = bits.read(16)? & 0xff;
    let _ = bits.read(16)?;
    let id = bits.golomb()?;
    let mut syntax = SliceSyntax::default();
    let mut chroma = 1;
    let mut depth = 0;
    if HIGH_PROFILES.contains(&profile) {
        chroma = bits.golomb()? & 3;
        syntax.has_colour_planes = chroma == 3 && bits.flag()?;
        depth = bits.golomb()? & 7;
        _ = bits.golomb()?;
        _ = bits.flag()?;
        if bits.flag()? {
            skip_scaling_lists(bits, if chroma == 3 { 12 } else { 8 })?;
        }
    }
    syntax.frame_number_bits = bits.golomb()?.min(12) + 4;
    let order_type = bits.golomb()?;
    match order_type {
        0 => syntax.order_bits = Some(bits.golomb()?.min(12) + 4),
        1 => {
            let _ = bits.flag()?;
            let _ = bits.golomb()?;
            let _ = bits.golomb()?;
            let cycle = bits.golomb()?;
            (0..cycle).try_for_each(|_| bits.golomb().map(drop))?;
        }
        _ => {}
    }
    let _ = bits.golomb()?;
    let _ = bits.flag()?;
    let columns = bits.golomb()?;
    let rows = bits.golomb()?;
    let is_progressive = bits.flag()?;
    bits.read(if is_progressive { 1 } else { 2 })?;
    let mut crop = [0; 4];
    if bits.flag()? {
        crop.iter_mut().try_for_each(|side| bits.golomb().map(|value| *side = i64::from(value)))?;
    }
    let fields = if is_progressive { 1 } else { 2 };
    let width = (i64::from(columns) + 1) * 16 - (crop[0] + crop[1]) * if matches!(chroma, 1 | 2) { 2 } else { 1 };
    let height = ((i64::from(rows) + 1) * 16 - (crop[2] + crop[3]) * if chroma == 1 { 2 } else { 1 }) * fields;
    // Cameras often write a broken tail, which decoders forgive.
    let range = bits.flag().unwrap_or(false).then(|| VideoRange::read_usability(bits).ok()).flatten();
    let reorder = match profile == BASELINE || order_type == 2 {
        true => Some(0),
        false => range.and_then(|_| read_reorder(bits).ok().flatten()),
    };
    let range = range.unwrap_or_default();
    syntax.has_fields = !is_progressive;
    syntax.order_bits = syntax.order_bits.filter(|_| reorder != Some(0));
    let size = |pixels: i64| u16::try_from(pixels).map_err(|_| MediaError::Broken("a picture's size is absurd"));
    Ok(Sequence { id, syntax, chroma, depth, width: size(width)?, height: size(height)?, reorder, range })
}

fn skip_scaling_lists(bits: &mut Bits<'_>, count: usize) -> Result<(), MediaError> {
    for list in 0..count {
        let mut scale = 8u8;
        let mut left = if !bits.flag()? {
            0
        } else if list < 6 {
            16
        } else {
            64
        };
        while left > 0 && scale != 0 {
            let code = bits.golomb()?;
            let delta = code.div_ceil(2) as u8;
            scale = if code % 2 == 1 { scale.wrapping_add(delta) } else { scale.wrapping_sub(delta) };
            left -= 1;
        }
    }
    Ok(())
}

/// It is the last thing in the video usability information, which is read up to the colours.
fn read_reorder(bits: &mut Bits<'_>) -> Result<Option<u8>, MediaError> {
    if bits.flag()? {
        _ = bits.golomb()?;
        _ = bits.golomb()?;
    }
    if bits.flag()? {
        bits.read(65)?;
    }
    let mut has_buffer_model = false;
    for _ in 0..2 {
        if bits.flag()? {
            let count = bits.golomb()?;
            let _ = bits.read(8)?;
            (0..=count).try_for_each(|_| bits.golomb().and(bits.golomb()).and(bits.flag()).map(drop))?;
            has_buffer_model = true;
            _ = bits.read(20)?;
        }
    }
    bits.read(1 + u32::from(has_buffer_model))?;
    if !bits.flag()? {
        return Ok(None);
    }
    bits.flag()?;
    (0..4).try_for_each(|_| bits.golomb().map(drop))?;
    Ok(Some(bits.golomb()?.min(16) as u8))
}
