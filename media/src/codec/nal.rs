//! The NAL units of H.264 and H.265, with start codes (Annex B) or with lengths.

use std::{iter, sync::LazyLock};

use bytes::{BufMut, Bytes};
use memchr::memmem::Finder;

use super::{h264, h265};
use crate::{Codec, MediaError, Sample, Track};

pub const START_CODE: [u8; 4] = [0, 0, 0, 1];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    VideoSet,
    SequenceSet,
    PictureSet,
    Delimiter,
    Keyframe,
    Picture,
    Other,
}

pub(crate) fn role(codec: Codec, unit: &[u8]) -> Role {
    let Some(header) = unit.first() else { return Role::Other };
    match (codec == Codec::H264, if codec == Codec::H264 { header & 0x1f } else { header >> 1 & 0x3f }) {
        (false, 32) => Role::VideoSet,
        (true, 7) | (false, 33) => Role::SequenceSet,
        (true, 8) | (false, 34) => Role::PictureSet,
        (true, 9) | (false, 35) => Role::Delimiter,
        (true, 5) | (false, 16..=21) => Role::Keyframe,
        (true, 1..=4) | (false, 0..=15) => Role::Picture,
        _ => Role::Other,
    }
}

/// The units of a frame, up to any whose length is wrong.
pub fn units(frame: &[u8]) -> impl Iterator<Item = &[u8]> {
    sized_units(frame, 4)
}

fn sized_units(mut rest: &[u8], length_size: usize) -> impl Iterator<Item = &[u8]> {
    iter::from_fn(move || {
        let length = rest.split_off(..length_size)?.iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
        rest.split_off(..length)
    })
}

fn annex_b_units(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    static FINDER: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(&START_CODE[1..]));
    let mut starts = FINDER.find_iter(bytes).peekable();
    let all = iter::from_fn(move || {
        let unit = bytes.get(starts.next()? + 3..starts.peek().copied().unwrap_or(bytes.len()))?;
        Some(&unit[..unit.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)])
    });
    all.filter(|unit| !unit.is_empty())
}

fn has_start_code(bytes: &[u8]) -> bool {
    bytes.starts_with(&START_CODE) || bytes.starts_with(&START_CODE[1..])
}

pub(crate) fn put_unit(frame: &mut Vec<u8>, unit: &[u8]) {
    frame.put_u32(unit.len() as u32);
    frame.put_slice(unit);
}

fn parameter_sets(codec: Codec, init: &[u8]) -> Result<(usize, Vec<&[u8]>), MediaError> {
    if codec == Codec::H264 { h264::read_config(init) } else { h265::read_config(init) }
}

/// A track's parameter sets with start codes.
pub fn annex_b_init(track: &Track) -> Vec<u8> {
    let (_, sets) = parameter_sets(track.codec, &track.init).unwrap_or_default();
    sets.iter().flat_map(|set| [&START_CODE[..], set]).flatten().copied().collect()
}

/// The frame's units without a delimiter. A keyframe gets the parameter sets that it lacks.
pub fn standalone_units(sample: &Sample) -> impl Iterator<Item = &[u8]> {
    let track = sample.track();
    let data = &sample.frame.data;
    let lacks_sets = sample.frame.is_key && !units(data).any(|unit| role(track.codec, unit) == Role::SequenceSet);
    let sets = lacks_sets.then(|| parameter_sets(track.codec, &track.init).unwrap_or_default().1);
    sets.into_iter().flatten().chain(units(data).filter(|unit| role(track.codec, unit) != Role::Delimiter))
}

pub fn put_annex_b(out: &mut Vec<u8>, sample: &Sample) {
    for unit in standalone_units(sample) {
        out.put_slice(&START_CODE);
        out.put_slice(unit);
    }
}

/// Takes out the bytes that keep a unit from holding a start code.
pub(super) fn unescape(unit: &[u8]) -> Vec<u8> {
    let is_escape = |index: usize| index >= 2 && unit[index - 2..=index] == [0, 0, 3];
    (0..unit.len()).filter(|index| !is_escape(*index)).map(|index| unit[index]).collect()
}

/// Follows a track's parameter sets, which may change inside its frames.
#[derive(Default)]
pub(crate) struct ParameterSets {
    sets: Vec<Vec<u8>>,
    length_size: Option<usize>,
}

pub(crate) struct Read {
    /// With four-byte lengths. Empty if there was no picture.
    pub data: Bytes,
    pub is_key: bool,
    /// Set if the parameter sets changed.
    pub init: Option<Vec<u8>>,
}

impl ParameterSets {
    /// Returns the init data in its usual form, unless the sets are yet to come in the frames.
    pub fn declare(&mut self, codec: Codec, init: &[u8]) -> Result<Option<Vec<u8>>, MediaError> {
        let (length_size, sets) = match has_start_code(init) {
            true => (0, annex_b_units(init).collect()),
            false => parameter_sets(codec, init).map_err(|_| MediaError::Broken("the init data is no avcC or hvcC"))?,
        };
        self.update(codec, &sets);
        self.length_size = Some(length_size).filter(|size| *size > 0);
        Ok(if length_size == 4 && !sets.is_empty() { Some(init.into()) } else { self.init(codec) })
    }

    pub fn read(&mut self, codec: Codec, data: Bytes) -> Read {
        let size = self.length_size.unwrap_or(4);
        let is_sized = sized_units(&data, size).map(|unit| size + unit.len()).sum::<usize>() == data.len();
        let is_annex_b = !is_sized && has_start_code(&data);
        let units: Vec<_> =
            if is_annex_b { annex_b_units(&data).collect() } else { sized_units(&data, size).collect() };
        let has = |wanted| units.iter().any(|unit| role(codec, unit) == wanted);
        let is_key = has(Role::Keyframe);
        let has_picture = has(Role::Keyframe) || has(Role::Picture);
        let may_change = has(Role::SequenceSet) || !has_picture;
        let init = if may_change && self.update(codec, &units) { self.init(codec) } else { None };
        let data = if !has_picture && (is_annex_b || is_sized && has(Role::SequenceSet)) {
            Bytes::new()
        } else if is_annex_b || size != 4 {
            let mut frame = Vec::with_capacity(data.len() + units.len());
            let kept = units.iter().filter(|unit| role(codec, unit) != Role::Delimiter);
            kept.for_each(|unit| put_unit(&mut frame, unit));
            frame.into()
        } else {
            data.clone()
        };
        Read { data, is_key, init }
    }

    /// Sets replace all earlier ones of their kind. Returns whether anything changed.
    fn update(&mut self, codec: Codec, units: &[&[u8]]) -> bool {
        const MAX_SETS: usize = 16;
        const MAX_SET_BYTES: usize = 1024;
        let is_set = |unit: &&&[u8]| role(codec, unit) <= Role::PictureSet && unit.len() <= MAX_SET_BYTES;
        let mut sets: Vec<Vec<u8>> = units.iter().filter(is_set).take(MAX_SETS).map(|unit| unit.to_vec()).collect();
        let is_kept = |old: &&Vec<u8>| sets.iter().all(|new| role(codec, new) != role(codec, old));
        sets.extend(self.sets.iter().filter(is_kept).cloned().collect::<Vec<_>>());
        sets.sort_by_key(|set| role(codec, set));
        sets.dedup();
        std::mem::replace(&mut self.sets, sets) != self.sets
    }

    fn init(&self, codec: Codec) -> Option<Vec<u8>> {
        let of =
            |wanted| self.sets.iter().filter(|set| role(codec, set) == wanted).map(Vec::as_slice).collect::<Vec<_>>();
        let sequence = of(Role::SequenceSet);
        let picture = of(Role::PictureSet);
        picture.first()?;
        match codec {
            Codec::H264 => h264::write_config(&sequence, &picture),
            _ => h265::write_config([&of(Role::VideoSet), &sequence, &picture]),
        }
    }
}

/// Reads `count` units with two-byte lengths, as the init data has them.
pub(super) fn read_sets<'a>(rest: &mut &'a [u8], count: usize, sets: &mut Vec<&'a [u8]>) -> Result<(), MediaError> {
    for _ in 0..count {
        let length = bytes::Buf::try_get_u16(rest)?;
        sets.push(crate::take(rest, length.into())?);
    }
    Ok(())
}

pub(super) fn put_sets(out: &mut Vec<u8>, sets: &[&[u8]]) {
    for set in sets {
        out.put_u16(set.len() as u16);
        out.put_slice(set);
    }
}
