//! The `moof` box: where the frames of a fragment are.

use bytes::Buf;

use super::{
    boxes::{all, find, wide},
    entry::{Entry, MAX_ENTRIES},
    movie::Movie,
};
use crate::MediaError;

const NOT_A_KEYFRAME: u32 = 0x1_0000;
const BASE_IS_MOOF: u32 = 0x2_0000;
pub(super) const MAX_FRAGMENT_ENTRIES: usize = 1 << 16;

impl Movie {
    /// `at` is where the box begins in the file.
    pub(crate) fn read_fragment(&mut self, moof: &[u8], at: u64, entries: &mut Vec<Entry>) -> Result<(), MediaError> {
        let mut end = at;
        let most = MAX_ENTRIES.min(entries.len() + MAX_FRAGMENT_ENTRIES);
        for traf in all(moof, b"traf") {
            let mut header = find(traf, &[b"tfhd"])?;
            let flags = header.try_get_u32()?;
            let number = header.try_get_u32()?;
            let Some(track) = self.tracks.iter_mut().find(|track| track.number == number) else { continue };
            let base = if flags & 1 != 0 {
                header.try_get_u64()?
            } else if flags & BASE_IS_MOOF != 0 {
                at
            } else {
                end
            };
            let mut field = |bit, default| optional(&mut header, flags & bit, default);
            let [duration, size, kind] = track.defaults;
            let coding = field(2, 1)?.saturating_sub(1) as u8;
            let duration = field(8, duration)?;
            let size = field(0x10, size)?;
            let kind = field(0x20, kind)?;
            if let Ok(mut start) = find(traf, &[b"tfdt"]) {
                let version = start.try_get_u32()?;
                track.next_ticks = wide(&mut start, version)?;
            }
            end = base;
            let first = entries.len();
            for mut run in all(traf, b"trun") {
                let flags = run.try_get_u32()?;
                let count = run.try_get_u32()?;
                if entries.len() + count as usize > most {
                    return Err(MediaError::Broken("a fragment lists too many frames"));
                }
                if flags & 1 != 0 {
                    end = base.saturating_add_signed(run.try_get_i32()?.into());
                }
                let mut field = |bit, default| optional(&mut run, flags & bit, default);
                let first_kind = field(4, kind)?;
                for index in 0..count {
                    let duration = field(0x100, duration)?;
                    let size = field(0x200, size)?;
                    let kind = field(0x400, if index == 0 { first_kind } else { kind })?;
                    let offset = field(0x800, 0)?;
                    let entry =
                        track.entry(end, size, (track.next_ticks, duration), offset as i32, kind & NOT_A_KEYFRAME == 0);
                    entries.push(Entry { coding, ..entry });
                    track.next_ticks = track.next_ticks.saturating_add(duration.into());
                    end = end.saturating_add(size.into());
                }
            }
            track.decode_before_showing(&mut entries[first..]);
        }
        Ok(())
    }
}

fn optional(rest: &mut &[u8], flag: u32, default: u32) -> Result<u32, MediaError> {
    Ok(if flag == 0 { default } else { rest.try_get_u32()? })
}
