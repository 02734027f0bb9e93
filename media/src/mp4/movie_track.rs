//! One track of a `moov` box, and its clock.

use super::{entry::Entry, sample_entry::SampleEntry};
use crate::{Kind, Micros, SECOND, rescale};

#[derive(Clone)]
pub(super) struct MovieTrack {
    pub id: u8,
    pub number: u32,
    pub timescale: i64,
    /// `None` for one in a codec that is not supported.
    pub codings: Vec<Option<SampleEntry>>,
    pub declared: u8,
    /// The most by which a frame so far is shown before its decode time.
    pub lead: i32,
    /// From the edit list, for fragments.
    pub shift: Micros,
    /// A fragment's duration, size and flags of a sample, unless it states its own.
    pub defaults: [u32; 3],
    /// Where the last fragment ended.
    pub next_ticks: i64,
}

impl MovieTrack {
    /// MP4 allows negative offsets, and other containers do not. So decoding is moved forward, and showing stays.
    pub fn decode_before_showing(&mut self, frames: &mut [Entry]) {
        const MAX_LEAD: i32 = 2 * SECOND as i32;
        if self.codings.iter().flatten().any(|coding| coding.codec.kind() == Kind::Meta) {
            return;
        }
        self.lead = frames.iter().map(|frame| -frame.cts_offset.max(-MAX_LEAD)).fold(self.lead, i32::max);
        for frame in frames {
            frame.dts -= Micros::from(self.lead);
            frame.cts_offset = frame.cts_offset.saturating_add(self.lead);
        }
    }

    pub fn entry(&self, at: u64, size: u32, (ticks, step): (i64, u32), offset_ticks: i32, is_key: bool) -> Entry {
        let offset =
            rescale(offset_ticks.into(), self.timescale, SECOND).clamp(i32::MIN.into(), i32::MAX.into()) as i32;
        Entry {
            at,
            dts: rescale(ticks, self.timescale, SECOND) + self.shift,
            size,
            cts_offset: offset,
            duration: rescale(step.into(), self.timescale, SECOND).try_into().unwrap_or(u32::MAX),
            track: self.id,
            coding: 0,
            is_key,
            is_hidden: false,
        }
    }
}
