//! The sample table of a file that is not in fragments.

use std::iter;

use bytes::Buf;

use super::{boxes::find, entry::Entry, movie_track::MovieTrack};
use crate::MediaError;

const TOO_MANY_FRAMES: MediaError = MediaError::Broken("the file lists too many frames");

/// The rows of a box that is a counted list, as numbers.
fn rows<const COLUMNS: usize>(table: &[u8], name: &[u8; 4]) -> impl Iterator<Item = [u32; COLUMNS]> {
    let content = find(table, &[name]).ok().and_then(|content| content.get(8..)).unwrap_or_default();
    content.chunks_exact(4 * COLUMNS).map(|mut row| [(); COLUMNS].map(|()| row.get_u32()))
}

fn runs(table: &[u8], name: &[u8; 4]) -> impl Iterator<Item = u32> {
    rows(table, name).flat_map(|[count, value]| iter::repeat_n(value, count as usize))
}

/// The number of samples, and each one's size.
fn sizes(table: &[u8]) -> Result<(u32, Box<dyn Iterator<Item = u32> + '_>), MediaError> {
    let compact = find(table, &[b"stz2"]);
    let Ok(mut rest) = find(table, &[b"stsz"]).or(compact.clone()) else { return Ok((0, Box::new(iter::empty()))) };
    rest.try_get_u32()?;
    let field = rest.try_get_u32()?;
    let count = rest.try_get_u32()?;
    let bits = if compact.is_ok() { field & 0xff } else { 32 };
    let sizes: Box<dyn Iterator<Item = u32>> = match bits {
        32 if field > 0 => Box::new(iter::repeat(field)),
        4 => Box::new(rest.iter().flat_map(|pair| [pair >> 4, pair & 0xf]).map(u32::from)),
        8 | 16 | 32 => Box::new(rest.chunks_exact(bits as usize / 8).map(|mut size| size.get_uint(size.len()) as u32)),
        _ => return Err(MediaError::Broken("the stz2 box has sizes of an unknown width")),
    };
    Ok((count, sizes))
}

/// A track's frames, if they are at most `most`.
pub(super) fn read(table: &[u8], track: &MovieTrack, most: usize) -> Result<Vec<Entry>, MediaError> {
    const PCM_FRAME_SAMPLES: u32 = 320;
    let (count, mut sizes) = sizes(table)?;
    let short = rows(table, b"stco").map(|[at]| u64::from(at));
    let chunks = short.chain(rows(table, b"co64").map(|[high, low]| u64::from(high) << 32 | u64::from(low)));
    let mut layouts = rows::<3>(table, b"stsc").peekable();
    let mut keys = rows(table, b"stss").peekable();
    let mut steps = runs(table, b"stts");
    let mut offsets = runs(table, b"ctts");
    let all_are_keys = keys.peek().is_none();
    // QuickTime lists each single sample of G.711, and they are gathered into frames.
    let is_by_sample = rows(table, b"stts").next().is_some_and(|[_, step]| step == 1);
    let pcm = track.codings.iter().flatten().next().filter(|coding| coding.is_pcm() && is_by_sample);
    if (count / if pcm.is_some() { PCM_FRAME_SAMPLES } else { 1 }) as usize > most {
        return Err(TOO_MANY_FRAMES);
    }
    let mut entries = Vec::new();
    let mut layout = [0, 0, 1];
    let mut number = 0;
    let mut ticks = 0;
    for (chunk, mut at) in (1..).zip(chunks) {
        layout = layouts.next_if(|[first, ..]| *first <= chunk).unwrap_or(layout);
        let [_, per_chunk, coding] = layout;
        let end = count.min(per_chunk.saturating_add(number));
        while number < end {
            let samples = if pcm.is_some() { PCM_FRAME_SAMPLES.min(end - number) } else { 1 };
            number += samples;
            let (size, step) = match pcm {
                Some(pcm) => (samples * u32::from(pcm.channels), samples),
                None => (sizes.next().ok_or(MediaError::Truncated)?, steps.next().unwrap_or(0)),
            };
            let is_key = all_are_keys || keys.next_if_eq(&[number]).is_some();
            let entry = track.entry(at, size, (ticks, step), offsets.next().unwrap_or(0) as i32, is_key);
            entries.push(Entry { coding: coding.saturating_sub(1) as u8, ..entry });
            at = at.saturating_add(size.into());
            // Muxers have written a step back as a number near 2^32.
            ticks += if step < 1 << 31 { i64::from(step) } else { 1 };
        }
        if entries.len() > most {
            return Err(TOO_MANY_FRAMES);
        }
    }
    Ok(entries)
}
