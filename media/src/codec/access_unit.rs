//! Groups the NAL units of H.264 and H.265 into frames by the codecs' own rules, however a container has packed them.

use std::mem;

use bytes::Bytes;

use super::{
    interpolation::Interpolator,
    nal::{self, Role, role},
    parameter_sets::ParameterSets,
    parsed::{Parsed, Time},
    slice::{self, Slice},
};
use crate::{Codec, MAX_UNIT_BYTES, MILLISECOND, MediaError, Micros, Track};

pub(crate) const MAX_UNITS: usize = 8192;
pub(crate) const TOO_MANY_UNITS: MediaError = MediaError::Broken("a frame has more than 8192 NAL units");
/// Of a source that sends headers and never a picture, older ones are dropped.
const MAX_PREFIX_UNITS: usize = 512;
/// Messages whose times are further apart are not of one picture.
const SAME_TIME: u64 = 5 * MILLISECOND as u64;

/// What a container has said of one of its packets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mark {
    /// Grows with each packet, since its time is for one frame only.
    pub number: u64,
    pub time: Time,
    pub is_flagged: bool,
}

#[derive(Clone)]
struct Picture {
    units: Vec<Bytes>,
    /// What its first slice came in, which is reused if it holds exactly the units.
    source: Bytes,
    /// Of the packet in which it begins, and of the one with its first slice.
    marks: [Option<Mark>; 2],
    /// That packet's time is for no other frame.
    second_field_mark: Option<Mark>,
    slice: Slice,
    slices: usize,
    lacks_second_field: bool,
    is_key: bool,
    init: Option<Vec<u8>>,
}

#[derive(Clone)]
pub(crate) struct AccessUnits {
    pub codec: Codec,
    sets: ParameterSets,
    open: Option<Picture>,
    /// Units that wait for their picture, and the mark of the first.
    prefix: Vec<Bytes>,
    prefix_mark: Option<Mark>,
    /// The buffers that `open` and `prefix` keep alive.
    bytes: usize,
    last_buffer: usize,
    used_mark: Option<u64>,
    /// How many slices the last picture had.
    slices: Option<usize>,
    /// Whether a picture has gone on in a further message.
    splits_pictures: bool,
    /// Whether a picture that is not intra was flagged as a keyframe.
    has_false_flags: bool,
    interpolator: Interpolator,
}

impl AccessUnits {
    pub fn new(codec: Codec) -> Self {
        Self {
            codec,
            sets: ParameterSets::new(codec),
            open: None,
            prefix: Vec::new(),
            prefix_mark: None,
            bytes: 0,
            last_buffer: 0,
            used_mark: None,
            slices: None,
            splits_pictures: false,
            has_false_flags: false,
            interpolator: Interpolator::new(if codec == Codec::H264 { 2 } else { 1 }),
        }
    }

    /// Returns the size of a unit's length, and the init data in its usual form unless the sets are yet to come.
    pub fn declare(&mut self, init: &[u8]) -> Result<(usize, Option<Vec<u8>>), MediaError> {
        self.sets.declare(init)
    }

    pub fn held(&self) -> usize {
        let is_empty = self.open.is_none() && self.prefix.is_empty();
        self.interpolator.bytes + if is_empty { 0 } else { self.bytes }
    }

    /// The next units are parts of a buffer of this size.
    pub fn begin_buffer(&mut self, size: usize) -> Result<(), MediaError> {
        if self.open.is_none() && (self.prefix.is_empty() || self.prefix.len() > MAX_PREFIX_UNITS) {
            self.prefix.clear();
            self.bytes = 0;
        }
        self.bytes += size;
        self.last_buffer = size;
        if self.bytes > 2 * MAX_UNIT_BYTES { Err(MediaError::TooLarge) } else { Ok(()) }
    }

    /// A message that begins inside a picture shows that this source splits them. If its time is another, the
    /// picture's first slice was lost or comes out of order, and the message is a frame of its own.
    pub fn begin_message(&mut self, first_slice: &[u8], mark: Mark, out: &mut Vec<Parsed>) {
        if slice::is_first(self.codec, first_slice) {
            return;
        }
        let is_near = |dts: Micros| dts.abs_diff(mark.time.dts) <= SAME_TIME;
        let lacks_time = |own: Mark| Some(own.number) <= self.used_mark;
        match &mut self.open {
            Some(open) if open.marks[0].is_none_or(|own| lacks_time(own) || is_near(own.time.dts)) => {
                open.marks = [Some(mark); 2]
            }
            None if self.interpolator.last_dts().is_some_and(is_near) => {}
            _ => return self.close(None, out),
        }
        self.splits_pictures = true;
    }

    /// Holding a picture until the next begins costs a frame of delay, so it is done only if more of it may come.
    /// `is_whole` tells that the container promises whole pictures.
    pub fn end_message(&mut self, is_whole: bool, out: &mut Vec<Parsed>) {
        let Some(open) = &self.open else { return };
        let looks_whole = !open.lacks_second_field && self.slices.is_some_and(|before| open.slices >= before);
        if !self.splits_pictures && (is_whole || looks_whole) {
            self.close(None, out);
        }
    }

    /// Closes the open picture if the unit that begins with `head` is of the next. Three bytes are enough.
    pub fn look_ahead(&mut self, head: &[u8], mark: Option<Mark>, out: &mut Vec<Parsed>) {
        let is_next = role(self.codec, head) == Role::Delimiter || slice::is_first(self.codec, head);
        if is_next && self.open.as_ref().is_some_and(|open| !open.lacks_second_field) {
            self.close(if self.prefix.is_empty() { mark } else { self.prefix_mark }, out);
        }
    }

    /// `unit` lies in `source`, and began in the packet with this mark.
    pub fn push(
        &mut self,
        source: &Bytes,
        unit: &[u8],
        mark: Option<Mark>,
        out: &mut Vec<Parsed>,
    ) -> Result<(), MediaError> {
        self.look_ahead(unit, mark, out);
        let role = role(self.codec, unit);
        if role <= Role::PictureSet {
            self.sets.store(unit);
        }
        let unit = source.slice_ref(unit);
        match (role, &mut self.open) {
            (Role::Keyframe | Role::Picture, _) => self.push_slice(source, unit, mark, out),
            (Role::Other, Some(open)) if self.prefix.is_empty() => open.units.push(unit),
            (Role::Other, None) if self.prefix.is_empty() && nal::is_trailer(self.codec, &unit) => {}
            _ => {
                if self.prefix.is_empty() || role == Role::Delimiter {
                    self.prefix_mark = mark;
                }
                self.prefix.push(unit);
            }
        }
        if self.prefix.len() + self.open.as_ref().map_or(0, |open| open.units.len()) > MAX_UNITS {
            return Err(TOO_MANY_UNITS);
        }
        Ok(())
    }

    fn push_slice(&mut self, source: &Bytes, unit: Bytes, mark: Option<Mark>, out: &mut Vec<Parsed>) {
        let is_first = slice::is_first(self.codec, &unit);
        let read = || Slice::read(self.codec, &unit, |id| self.sets.syntax_of(id));
        if let Some(open) = &mut self.open {
            let other_field = open.slice.field.map(|(frame, is_bottom)| (frame, !is_bottom));
            if !is_first || open.lacks_second_field && read().field == other_field {
                open.lacks_second_field &= !is_first;
                open.slices += 1;
                open.units.append(&mut self.prefix);
                open.units.push(unit);
                open.second_field_mark = open.second_field_mark.or(mark.filter(|_| is_first));
                return;
            }
        }
        let slice = read();
        let first_mark = self.prefix_mark.take().filter(|_| !self.prefix.is_empty()).or(mark);
        self.close(first_mark, out);
        let mut units = mem::take(&mut self.prefix);
        let is_flagged = first_mark.is_some_and(|mark| mark.is_flagged && Some(mark.number) > self.used_mark);
        self.has_false_flags |= is_flagged && !slice.is_intra;
        let before = units.iter().map(|unit| &unit[..]);
        let is_key = (is_first || !self.splits_pictures)
            && slice.is_random_access(self.codec, &unit, before, is_flagged && !self.has_false_flags);
        let mut activation = if is_key { self.sets.activate(slice.picture_set) } else { Default::default() };
        activation.others.retain(|set| !units.contains(set));
        units.extend(activation.others);
        units.push(unit);
        self.open = Some(Picture {
            units,
            source: source.clone(),
            marks: [first_mark, mark],
            slice,
            slices: 1,
            second_field_mark: None,
            lacks_second_field: slice.field.is_some(),
            is_key,
            init: activation.init,
        });
    }

    /// `next` marks the packet in which the next frame begins.
    fn close(&mut self, next: Option<Mark>, out: &mut Vec<Parsed>) {
        let Some(picture) = self.open.take() else { return };
        self.slices = Some(picture.slices);
        self.bytes = self.last_buffer;
        // Muxers that split a picture repeat its time on the rest, where the next picture may begin.
        let is_repeat = |mark: &Mark| self.splits_pictures && Some(mark.time.dts) == self.interpolator.last_dts();
        let is_unused = |mark: &Mark| Some(mark.number) > self.used_mark && !is_repeat(mark);
        let [first, slice] = picture.marks.map(|mark| mark.filter(is_unused));
        // A time is for the first frame to begin in its packet. If none does, it can only be meant for this one.
        let mark = first.or(slice.filter(|slice| Some(*slice) != next));
        self.used_mark = self.used_mark.max(picture.second_field_mark.or(mark).map(|mark| mark.number));
        let frame = Parsed {
            data: picture.data(self.codec),
            is_key: picture.is_key,
            track: picture.init.and_then(|init| Track::new(0, self.codec, init.into()).ok()),
            time: Time::default(),
        };
        self.interpolator.push(frame, picture.slice, mark.map(|mark| mark.time), out);
    }

    /// Nothing more of the open picture is to come.
    pub fn flush(&mut self, out: &mut Vec<Parsed>) {
        self.close(None, out);
        self.interpolator.flush(out);
    }

    /// Data was lost.
    pub fn forget(&mut self, out: &mut Vec<Parsed>) {
        self.prefix.clear();
        if let Some(open) = &mut self.open {
            // It is closed empty, since later keyframes rely on the init data that it brought.
            open.units.clear();
        }
        self.close(None, out);
        self.interpolator.forget(out);
    }

    /// The container has split a picture, or repeated its time.
    pub fn expect_split_pictures(&mut self) {
        self.splits_pictures = true;
    }
}

impl Picture {
    fn data(&self, codec: Codec) -> Bytes {
        let size = self.units.iter().map(|unit| 4 + unit.len()).sum();
        let places = self.units.iter().map(|unit| unit.as_ptr_range());
        if size == self.source.len() && nal::units(&self.source).map(<[u8]>::as_ptr_range).eq(places) {
            return self.source.clone();
        }
        let mut data = Vec::with_capacity(size);
        let kept = self.units.iter().filter(|unit| role(codec, unit) != Role::Delimiter);
        kept.for_each(|unit| nal::put_unit(&mut data, unit));
        data.into()
    }
}
