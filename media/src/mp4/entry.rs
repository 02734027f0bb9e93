//! A row of a file's index.

use crate::Micros;

/// A day of video with sound. A table can claim billions in a few bytes.
pub(crate) const MAX_ENTRIES: usize = 8 << 20;

/// Where a frame is in the file.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Entry {
    pub at: u64,
    pub dts: Micros,
    pub size: u32,
    pub cts_offset: i32,
    pub duration: u32,
    pub track: u8,
    /// Which of its track's sample entries it is coded by, from 0.
    pub coding: u8,
    pub is_key: bool,
    pub is_hidden: bool,
}

impl Entry {
    pub fn shown(&self) -> Micros {
        self.dts + Micros::from(self.cts_offset)
    }
}
