//! H.265's sequence parameter set, and the hvcC that holds it.

use bytes::{Buf, BufMut};

use super::{
    bits::Bits,
    colour::VideoRange,
    nal::{Role, put_sets, read_sets, role, unescape},
    slice::SliceSyntax,
};
use crate::{Codec, MediaError, Track, take};

/// The size of a unit's length, and the parameter sets.
pub(super) fn read_config(mut rest: &[u8]) -> Result<(usize, Vec<&[u8]>), MediaError> {
    let &[.., length_size, arrays] = take(&mut rest, 23)? else { return Err(MediaError::Truncated) };
    let mut sets = Vec::new();
    for _ in 0..arrays {
        let _ = rest.try_get_u8()?;
        let count = rest.try_get_u16()?;
        read_sets(&mut rest, count.into(), &mut sets)?;
    }
    Ok((usize::from(length_size & 3) + 1, sets))
}

/// From the video, sequence and picture parameter sets.
pub(super) fn write_config(arrays: [&[&[u8]]; 3]) -> Option<Vec<u8>> {
    let unit = unescape(arrays[1].first()?);
    let Sequence { chroma, depth, layers, .. } = read_sequence(&unit).ok()?;
    let mut config = [&[1], unit.get(3..15)?].concat();
    let chroma = 0xfc | chroma as u8;
    let depth = 0xf8 | depth as u8;
    config.extend([0xf0, 0, 0xfc, chroma, depth, depth, 0, 0, (layers as u8) << 3 | (unit[2] & 1) << 2 | 3, 3]);
    for (kind, sets) in (32..).zip(arrays) {
        config.push(0x80 | kind);
        config.put_u16(sets.len() as u16);
        put_sets(&mut config, sets);
    }
    Some(config)
}

pub(crate) fn codec_string(config: &[u8]) -> String {
    let Some(&[_, profile, a, b, c, d, ref constraints @ .., level]) = config.first_chunk::<13>() else {
        return "hvc1".into();
    };
    let space = ["", "A", "B", "C"][usize::from(profile >> 6)];
    let tier = if profile & 0x20 == 0 { 'L' } else { 'H' };
    let compatible = u32::from_be_bytes([a, b, c, d]).reverse_bits();
    let used = constraints.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1);
    let start = format!("hvc1.{space}{}.{compatible:X}.{tier}{level}", profile & 0x1f);
    constraints[..used].iter().fold(start, |text, byte| format!("{text}.{byte:02X}"))
}

pub(crate) fn describe(track: &mut Track) -> Result<(), MediaError> {
    let (_, sets) = read_config(&track.init)?;
    let unit = sets.iter().find(|set| role(Codec::H265, set) == Role::SequenceSet).ok_or(MediaError::Truncated)?;
    let sequence = read_sequence(&unescape(unit))?;
    track.width = sequence.width;
    track.height = sequence.height;
    track.reorder = Some(sequence.reorder);
    track.range = sequence.range;
    Ok(())
}

pub(super) struct Sequence {
    pub id: u32,
    pub syntax: SliceSyntax,
    layers: u32,
    chroma: u32,
    /// Beyond eight bits.
    depth: u32,
    width: u16,
    height: u16,
    reorder: u8,
    range: VideoRange,
}

/// `unit` is without its escapes.
pub(super) fn read_sequence(unit: &[u8]) -> Result<Sequence, MediaError> {
    let bits = &mut Bits::new(unit);
    let layers = (bits.read(23)? & 7) + 1;
    bits.read(1 + 96)?;
    if layers > 1 {
        let present = bits.read(16)? >> (16 - 2 * (layers - 1));
        bits.read((present & 0xaaaa).count_ones() * 88 + (present & 0x5555).count_ones() * 8)?;
    }
    let id = bits.golomb()?;
    let chroma = bits.golomb()? & 3;
    let has_colour_planes = chroma == 3 && bits.flag()?;
    let mut width = i64::from(bits.golomb()?);
    let mut height = i64::from(bits.golomb()?);
    if bits.flag()? {
        width -= (i64::from(bits.golomb()?) + i64::from(bits.golomb()?)) * if matches!(chroma, 1 | 2) { 2 } else { 1 };
        height -= (i64::from(bits.golomb()?) + i64::from(bits.golomb()?)) * if chroma == 1 { 2 } else { 1 };
    }
    let depth = bits.golomb()? & 7;
    let _ = bits.golomb()?;
    let order_bits = bits.golomb()?.min(12) + 4;
    let mut reorder = 0;
    for _ in 0..if bits.flag()? { layers } else { 1 } {
        _ = bits.golomb()?;
        reorder = bits.golomb()?;
        _ = bits.golomb()?;
    }
    let syntax =
        SliceSyntax { has_colour_planes, order_bits: (reorder > 0).then_some(order_bits), ..Default::default() };
    let size = |pixels: i64| u16::try_from(pixels).map_err(|_| MediaError::Broken("a picture's size is absurd"));
    Ok(Sequence {
        id,
        syntax,
        layers,
        chroma,
        depth,
        width: size(width)?,
        height: size(height)?,
        reorder: reorder.min(16) as u8,
        // Cameras often write a broken tail, which decoders forgive.
        range: read_range(bits, order_bits).unwrap_or_default(),
    })
}

/// Passes over the coding tools, after which the colours are described.
fn read_range(bits: &mut Bits<'_>, order_bits: u32) -> Result<VideoRange, MediaError> {
    (0..6).try_for_each(|_| bits.golomb().map(drop))?;
    if bits.flag()? && bits.flag()? {
        skip_scaling_lists(bits)?;
    }
    if bits.read(3)? & 1 == 1 {
        bits.read(8).and(bits.golomb()).and(bits.golomb()).and(bits.flag())?;
    }
    skip_reference_sets(bits)?;
    if bits.flag()? {
        (0..bits.golomb()?).try_for_each(|_| bits.read(order_bits + 1).map(drop))?;
    }
    if bits.read(3)? & 1 == 1 { VideoRange::read_usability(bits) } else { Ok(VideoRange::Sdr) }
}

fn skip_scaling_lists(bits: &mut Bits<'_>) -> Result<(), MediaError> {
    for (lists, coefficients) in [(6, 16), (6, 64), (6, 65), (2, 65)] {
        for _ in 0..lists {
            let numbers = if bits.flag()? { coefficients } else { 1 };
            (0..numbers).try_for_each(|_| bits.golomb().map(drop))?;
        }
    }
    Ok(())
}

/// A short-term set lists its pictures, or says which it takes from the set before it.
fn skip_reference_sets(bits: &mut Bits<'_>) -> Result<(), MediaError> {
    let mut pictures = 0;
    for set in 0..bits.golomb()? {
        if set > 0 && bits.flag()? {
            bits.flag().and(bits.golomb())?;
            let mut take = |taken, _| Ok::<_, MediaError>(taken + u32::from(bits.flag()? || bits.flag()?));
            pictures = (0..=pictures).try_fold(0, &mut take)?;
        } else {
            pictures = bits.golomb()?.saturating_add(bits.golomb()?);
            (0..pictures).try_for_each(|_| bits.golomb().and(bits.flag()).map(drop))?;
        }
    }
    Ok(())
}
