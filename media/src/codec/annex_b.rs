//! Finds the NAL units in a byte stream with start codes, which may be cut anywhere.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::{
    access_unit::{AccessUnits, Mark},
    nal::{self, Role, START_CODES, role},
    parsed::Parsed,
    slice::{self, Slice},
};
use crate::{Codec, MAX_UNIT_BYTES, MediaError};

const CODE: usize = 3;

#[derive(Clone, Default)]
pub(crate) struct ByteStream {
    /// From the start code of the unit that has not ended yet.
    buffer: BytesMut,
    /// Set once that start code is found, with the mark of the packet that it began in.
    open: Option<Option<Mark>>,
    scanned: usize,
    /// Each with where in the buffer its packet begins.
    marks: VecDeque<(usize, Mark)>,
    /// Whether some packet has begun inside a frame.
    is_unaligned: bool,
}

impl ByteStream {
    pub fn held(&self) -> usize {
        self.buffer.len()
    }

    /// Whether the end of a packet is the end of a frame, as far as is known.
    pub fn is_aligned(&self) -> bool {
        !self.is_unaligned
    }

    /// Call it before pushing a packet's `first` bytes.
    pub fn begin_packet(&mut self, mark: Option<Mark>, first: &[u8], units: &mut AccessUnits) {
        let head = nal::annex_b_units(first).next().filter(|_| nal::has_start_code(first)).unwrap_or_default();
        let role = role(units.codec, head);
        if !(role <= Role::Delimiter || role == Role::Prefix || slice::is_first(units.codec, head)) {
            self.is_unaligned = true;
            units.expect_split_pictures();
        }
        if let Some(mark) = mark {
            // Of the marks before the part that is yet to be scanned, only the last matters.
            while self.marks.get(1).is_some_and(|(at, _)| *at <= self.scanned || *at == self.buffer.len()) {
                self.marks.pop_front();
            }
            self.marks.push_back((self.buffer.len(), mark));
        }
    }

    pub fn push(&mut self, bytes: &[u8], units: &mut AccessUnits, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        self.buffer.extend_from_slice(bytes);
        while let Some(found) = START_CODES.find(&self.buffer[self.scanned..]) {
            self.end_unit(self.scanned + found, units, out)?;
            self.open = Some(self.marks.iter().rfind(|(at, _)| *at == 0).map(|(_, mark)| *mark));
            self.scanned = CODE;
        }
        self.scanned = self.scanned.max(self.buffer.len().saturating_sub(CODE - 1));
        match (self.open, self.buffer.get(CODE..CODE + 3)) {
            (Some(mark), Some(head)) => units.look_ahead(head, mark, out),
            (Some(_), None) => {}
            (None, _) => self.end_unit(self.scanned, units, out)?,
        }
        if self.buffer.len() > MAX_UNIT_BYTES { Err(MediaError::TooLarge) } else { Ok(()) }
    }

    /// The last unit is whole.
    pub fn flush(&mut self, units: &mut AccessUnits, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        self.end_unit(self.buffer.len(), units, out)
    }

    /// Data was lost.
    pub fn forget(&mut self) {
        *self = Self { is_unaligned: self.is_unaligned, ..Self::default() };
    }

    fn end_unit(&mut self, end: usize, units: &mut AccessUnits, out: &mut Vec<Parsed>) -> Result<(), MediaError> {
        let bytes: Bytes = self.buffer.split_to(end).freeze();
        self.scanned = 0;
        self.marks.iter_mut().for_each(|(at, _)| *at = at.saturating_sub(end));
        while self.marks.get(1).is_some_and(|(at, _)| *at == 0) {
            self.marks.pop_front();
        }
        let Some(mark) = self.open.take() else { return Ok(()) };
        let unit = nal::without_padding(bytes.get(CODE..).unwrap_or_default());
        units.begin_buffer(bytes.len())?;
        if unit.is_empty() { Ok(()) } else { units.push(&bytes, unit, mark, out) }
    }
}

/// Whether a decoder can start at the first picture to begin in `bytes`. `None` while they hold too little of it.
pub(crate) fn begins_with_keyframe(codec: Codec, bytes: &[u8], is_flagged: bool) -> Option<bool> {
    let units: Vec<_> = nal::annex_b_units(bytes).collect();
    let index = units.iter().position(|unit| slice::is_first(codec, unit))?;
    let unit = units[index];
    let is_readable = index + 1 < units.len() || unit.len() >= 4;
    let slice = Slice::read(codec, unit, |_| None);
    is_readable.then(|| slice.is_random_access(codec, unit, units[..index].iter().copied(), is_flagged))
}
