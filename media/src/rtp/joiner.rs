//! Joins the payloads of a video frame's packets.

use std::mem;

use super::payload::{H264_AGGREGATE, H264_PIECE, H265_AGGREGATE, H265_PIECE, vp8_data, vp9_data};
use crate::{
    Codec,
    codec::{
        av1,
        nal::{self, Role, role},
    },
    take,
};

const LENGTH_BYTES: usize = 4;

/// What a payload of H.264 or H.265 holds.
enum Content<'a> {
    Unit(&'a [u8]),
    /// Each behind its length.
    Units(&'a [u8]),
    /// The first piece of a unit has the unit's header, of which H.264 uses one byte.
    Piece {
        header: Option<[u8; 2]>,
        data: &'a [u8],
        is_last: bool,
    },
    Unknown,
}

pub(super) struct Joiner {
    codec: Codec,
    /// H.265 may number its units in the order of decoding (RFC 7798, `sprop-max-don-diff`).
    pub has_numbers: bool,
    frame: Vec<u8>,
    /// Where the unit begins whose last piece has not come.
    open: Option<usize>,
    first_slice: Option<usize>,
    /// The same as `open` for AV1.
    unit: Vec<u8>,
}

impl Joiner {
    pub fn new(codec: Codec) -> Self {
        Self { codec, has_numbers: false, frame: Vec::new(), open: None, first_slice: None, unit: Vec::new() }
    }

    /// `None` if a packet is broken.
    pub fn join<'a>(codec: Codec, mut payloads: impl Iterator<Item = &'a [u8]>) -> Option<Vec<u8>> {
        let mut joiner = Self::new(codec);
        payloads.try_for_each(|payload| joiner.push(payload))?;
        (!joiner.is_inside_unit()).then(|| joiner.take())
    }

    pub fn held(&self) -> usize {
        self.frame.len() + self.unit.len()
    }

    pub fn is_inside_unit(&self) -> bool {
        self.open.is_some() || !self.unit.is_empty()
    }

    /// The frame from its first whole slice on.
    pub fn first_slice(&self) -> Option<&[u8]> {
        self.frame.get(self.first_slice? + LENGTH_BYTES..)
    }

    /// The first bytes of the first NAL unit that begins in a payload.
    pub fn peek(&self, payload: &[u8]) -> Option<[u8; 3]> {
        let (header, data) = match self.content(payload)? {
            Content::Unit(unit) if nal::has_start_code(unit) => ([0; 2], nal::annex_b_units(unit).next()?),
            Content::Unit([first, second, _, _, rest @ ..]) if self.has_numbers => {
                return Some([*first, *second, *rest.first()?]);
            }
            Content::Unit(unit) => ([0; 2], unit),
            Content::Units(units) => ([0; 2], units.get(2..)?),
            Content::Piece { header, data, .. } => (header?, data),
            Content::Unknown => return None,
        };
        let header = &header[..if header == [0; 2] { 0 } else { self.header_bytes() }];
        let mut bytes = header.iter().chain(data).copied();
        Some([(); 3].map(|()| bytes.next().unwrap_or(0)))
    }

    /// `None` if the packet is broken, or does not follow on the last.
    pub fn push(&mut self, payload: &[u8]) -> Option<()> {
        match self.codec {
            Codec::H264 | Codec::H265 => self.push_units(payload)?,
            Codec::Av1 => self.push_av1(payload)?,
            Codec::Vp8 => self.frame.extend(vp8_data(payload)?),
            Codec::Vp9 => self.frame.extend(vp9_data(payload)?),
            _ => self.frame.extend(payload),
        }
        Some(())
    }

    /// Cameras forget to flag a unit's last piece, put start codes into a unit, and pad it.
    pub fn end_unit(&mut self) {
        let Some(start) = self.open.take() else { return };
        let unit = nal::without_padding(&self.frame[start + LENGTH_BYTES..]);
        if nal::START_CODES.find(unit).is_some() {
            let stream = [&nal::START_CODE, unit].concat();
            self.frame.truncate(start);
            return nal::annex_b_units(&stream).filter(|unit| unit.len() > 1).for_each(|unit| self.put_unit(&[unit]));
        }
        let length = unit.len();
        if matches!(role(self.codec, unit), Role::Keyframe | Role::Picture) {
            self.first_slice.get_or_insert(start);
        }
        self.frame[start..][..LENGTH_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        self.frame.truncate(if length == 0 { start } else { start + LENGTH_BYTES + length });
    }

    /// The frame so far, without room to spare, since a feed is charged only for its length.
    pub fn take(&mut self) -> Vec<u8> {
        self.end_unit();
        let mut frame = mem::take(&mut self.frame);
        frame.shrink_to_fit();
        self.clear();
        frame
    }

    pub fn clear(&mut self) {
        *self = Self { has_numbers: self.has_numbers, ..Self::new(self.codec) };
    }

    fn header_bytes(&self) -> usize {
        if self.codec == Codec::H264 { 1 } else { 2 }
    }

    fn content<'a>(&self, payload: &'a [u8]) -> Option<Content<'a>> {
        let number = if self.has_numbers { 2 } else { 0 };
        let piece = |header, flags: u8, data: &'a [u8]| {
            let header = (flags & 0x80 != 0).then_some(header);
            let data = if header.is_some() { data.get(number..)? } else { data };
            Some(Content::Piece { header, data, is_last: flags & 0x40 != 0 })
        };
        let first = *payload.first()?;
        let is_h264 = self.codec == Codec::H264;
        match (is_h264, if is_h264 { first & 0x1f } else { first >> 1 & 0x3f }, payload) {
            (true, H264_AGGREGATE, _) => Some(Content::Units(&payload[1..])),
            (false, H265_AGGREGATE, _) => Some(Content::Units(payload.get(2 + number..)?)),
            (true, H264_PIECE, [_, flags, data @ ..]) => piece([first & 0xe0 | flags & 0x1f, 0], *flags, data),
            (false, H265_PIECE, [_, second, flags, data @ ..]) => {
                piece([first & 0x81 | (flags & 0x3f) << 1, *second], *flags, data)
            }
            (true, ..H264_AGGREGATE, _) | (false, ..H265_AGGREGATE, _) => Some(Content::Unit(payload)),
            _ => Some(Content::Unknown),
        }
    }

    fn push_units(&mut self, payload: &[u8]) -> Option<()> {
        match self.content(payload)? {
            Content::Unit(unit) if self.has_numbers => self.put_unit(&[unit.get(..2)?, unit.get(4..)?]),
            Content::Unit(unit) => self.put_unit(&[unit]),
            Content::Units(mut rest) => {
                while let Some((length, after)) = rest.split_first_chunk() {
                    rest = after;
                    self.put_unit(&[take(&mut rest, u16::from_be_bytes(*length).into()).ok()?]);
                    rest = rest.get(usize::from(self.has_numbers)..).unwrap_or_default();
                }
            }
            Content::Piece { header, data, is_last } => {
                if let Some(header) = header {
                    self.begin_unit();
                    self.frame.extend_from_slice(&header[..self.header_bytes()]);
                }
                self.open?;
                self.frame.extend_from_slice(data);
                if is_last {
                    self.end_unit();
                }
            }
            Content::Unknown => {}
        }
        Some(())
    }

    fn begin_unit(&mut self) {
        self.end_unit();
        self.open = Some(self.frame.len());
        self.frame.extend([0; LENGTH_BYTES]);
    }

    fn put_unit(&mut self, parts: &[&[u8]]) {
        self.begin_unit();
        parts.iter().for_each(|part| self.frame.extend_from_slice(part));
        self.end_unit();
    }

    fn push_av1(&mut self, payload: &[u8]) -> Option<()> {
        let (header, mut rest) = payload.split_first()?;
        let goes_on = header & 0x40 != 0;
        if (header & 0x80 != 0) == self.unit.is_empty() {
            return None;
        }
        let count = usize::from(header >> 4 & 3);
        let mut index = 0;
        while !rest.is_empty() {
            index += 1;
            let size = if index == count { rest.len() } else { av1::read_size(&mut rest)? };
            self.unit.extend(rest.split_off(..size)?);
            if !(rest.is_empty() && goes_on) {
                av1::units(&mem::take(&mut self.unit)).for_each(|unit| unit.put(&mut self.frame));
            }
        }
        Some(())
    }
}
