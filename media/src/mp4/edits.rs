//! The edit list, which says what parts of a track are played, and when.

use bytes::Buf;

use super::{boxes::wide, entry::Entry};
use crate::{MediaError, Micros, SECOND, rescale};

/// Two ticks of the 90 kHz clock, so that no container rounds it away.
const INSTANT: Micros = 23;
/// A frame is shown no further than this from when it is decoded.
const MAX_REORDER: Micros = 5 * SECOND;

pub(super) struct Edit {
    /// In the track's own time. Unset for a pause.
    start: Option<Micros>,
    /// Zero for "to the end".
    duration: Micros,
}

pub(super) fn read(mut rest: &[u8], movie_scale: i64, timescale: i64) -> Result<Vec<Edit>, MediaError> {
    let version = rest.try_get_u32()?;
    let count = rest.try_get_u32()?;
    let read_edit = |_| {
        let duration = rescale(wide(&mut rest, version)?, movie_scale, SECOND).clamp(0, 1 << 40);
        let start = Some(wide(&mut rest, version)?).filter(|start| *start >= 0 && *start != i64::from(u32::MAX));
        let _rate = rest.try_get_u32()?;
        Ok(Edit { start: start.map(|start| rescale(start, timescale, SECOND)), duration })
    };
    (0..count).map(read_edit).collect()
}

/// For a file in fragments, of whose edits only a delay and a start mean anything.
pub(super) fn shift(edits: &[Edit]) -> Micros {
    let delay: Micros = edits.iter().take_while(|edit| edit.start.is_none()).map(|edit| edit.duration).sum();
    edits.iter().find_map(|edit| edit.start).map_or(0, |start| delay - start)
}

/// Adds what is played of one track's `frames` to `out`. It refuses edits that play far more than `most` in all.
pub(super) fn apply(
    edits: &[Edit],
    frames: &[Entry],
    is_video: bool,
    out: &mut Vec<Entry>,
    most: usize,
) -> Result<(), MediaError> {
    if edits.iter().all(|edit| edit.start.is_none()) {
        out.extend(frames);
        return Ok(());
    }
    let mut begin = 0;
    let mut last_dts = None;
    let mut work = out.len();
    for edit in edits {
        let at = begin;
        begin += edit.duration;
        let Some(start) = edit.start else { continue };
        let end = if edit.duration == 0 { 1 << 60 } else { start + edit.duration };
        let from = frames.partition_point(|frame| frame.dts < start - MAX_REORDER);
        let to = frames.partition_point(|frame| frame.dts < end + MAX_REORDER);
        let is_shown = |frame: &Entry| (start..end).contains(&frame.shown());
        let shown = || (from..to).filter(|index| is_shown(&frames[*index]));
        let needed = shown().next().zip(shown().next_back()).map_or(0..0, |(first, last)| {
            let earliest = shown().map(|index| frames[index].shown()).min().unwrap_or(start);
            match is_video {
                true => {
                    frames[..=first].iter().rposition(|frame| frame.is_key && frame.shown() <= earliest).unwrap_or(0)
                        ..last + 1
                }
                // Audio decoders need the frame before to settle.
                false => first.saturating_sub(last_dts.is_none().into())..last + 1,
            }
        });
        work += (to - from) / 16 + needed.len();
        if work > 2 * most {
            return Err(MediaError::Broken("the edit list plays too many frames"));
        }
        let frames = &frames[needed];
        let first_dts = frames.iter().find(|frame| is_shown(frame)).map_or(start, |frame| frame.dts) + at - start;
        for frame in frames {
            let is_hidden = is_video && !is_shown(frame);
            // Hidden frames take no time: each is decoded with the one before it, and shown at the edit's edge.
            let (dts, shown) = match is_hidden {
                true => (last_dts.unwrap_or(first_dts - INSTANT), frame.shown().clamp(start, end) - INSTANT),
                false => {
                    ((frame.dts + at - start).max(last_dts.map_or(Micros::MIN, |last| last + INSTANT)), frame.shown())
                }
            };
            let cts_offset = (shown + at - start - dts).clamp(i32::MIN.into(), i32::MAX.into()) as i32;
            last_dts = Some(dts);
            out.push(Entry { dts, cts_offset, is_hidden, ..*frame });
        }
    }
    Ok(())
}
