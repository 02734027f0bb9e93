//! The sample table of a file that is not in fragments.

use std::iter;

use bytes::Buf;

use super::{
    boxes::find,
    movie::{Entry, MAX_ENTRIES, MovieTrack},
};
use crate::MediaError;

/// The rows of a box that is a counted list, as numbers.
fn rows<const COLUMNS: usize>(table: &[u8], name: &[u8; 4]) -> impl Iterator<Item = [u32; COLUMNS]> {
    let content = find(table, &[name]).ok().and_then(|content| content.get(8..)).unwrap_or_default();
    content.chunks_exact(4 * COLUMNS).map(|mut row| [(); COLUMNS].map(|()| row.get_u32()))
}

fn runs(table: &[u8], name: &[u8; 4]) -> impl Iterator<Item = u32> {
    rows(table, name).flat_map(|[count, value]| iter::repeat_n(value, count as usize))
}

pub(super) fn read(table: &[u8], track: &MovieTrack, entries: &mut Vec<Entry>) -> Result<(), MediaError> {
    let Ok(mut sizes) = find(table, &[b"stsz"]) else { return Ok(()) };
    let _ = sizes.try_get_u32()?;
    let same_size = sizes.try_get_u32()?;
    let count = sizes.try_get_u32()?;
    if entries.len() + count as usize > MAX_ENTRIES {
        return Err(MediaError::Broken("the file lists too many frames"));
    }
    let short = rows(table, b"stco").map(|[at]| u64::from(at));
    let chunks = short.chain(rows(table, b"co64").map(|[high, low]| u64::from(high) << 32 | u64::from(low)));
    let mut layouts = rows::<3>(table, b"stsc").peekable();
    let mut keys = rows(table, b"stss").peekable();
    let mut steps = runs(table, b"stts");
    let mut offsets = runs(table, b"ctts");
    let all_are_keys = keys.peek().is_none();
    let mut per_chunk = 0;
    let mut numbers = 1..=count;
    let mut ticks = 0;
    for (chunk, mut at) in (1..).zip(chunks) {
        per_chunk = layouts.next_if(|[first, ..]| *first <= chunk).map_or(per_chunk, |[_, count, _]| count);
        for number in numbers.by_ref().take(per_chunk as usize) {
            let size = if same_size == 0 { sizes.try_get_u32()? } else { same_size };
            let is_key = all_are_keys || keys.next_if_eq(&[number]).is_some();
            entries.push(track.entry(at, size, ticks, offsets.next().unwrap_or(0) as i32, is_key));
            at = at.saturating_add(size.into());
            ticks += i64::from(steps.next().unwrap_or(0));
        }
    }
    Ok(())
}
