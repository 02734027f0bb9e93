//! Follows the parameter sets of H.264 and H.265, which may change inside a track's frames.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{
    bits::Bits,
    h264, h265,
    nal::{self, Role, role, unescape},
    slice::SliceSyntax,
    standalone::parameter_sets,
};
use crate::{Codec, MediaError};

const MAX_SET_BYTES: usize = 2048;
/// What goes into init data, which has a limit of its own. Further sets travel in the keyframes.
const MAX_INIT_SETS: usize = 64;
const MAX_INIT_BYTES: usize = 3500;

#[derive(Clone)]
struct Set {
    unit: Bytes,
    /// For a picture parameter set, the id of its sequence parameter set.
    parent: u32,
    syntax: SliceSyntax,
}

#[derive(Clone)]
pub(super) struct ParameterSets {
    codec: Codec,
    /// A set stays valid until another of its kind has its id.
    sets: BTreeMap<(Role, u32), Set>,
    /// Those that the track's init data holds.
    in_init: Vec<Bytes>,
}

/// What a decoder that starts at a keyframe lacks.
#[derive(Default)]
pub(super) struct Activation {
    /// Set if the init data no longer describes the pictures.
    pub init: Option<Vec<u8>>,
    /// Sets that the init data does not hold.
    pub others: Vec<Bytes>,
}

impl ParameterSets {
    pub fn new(codec: Codec) -> Self {
        Self { codec, sets: BTreeMap::new(), in_init: Vec::new() }
    }

    /// Returns the size of a unit's length, and the init data in its usual form unless the sets are yet to come.
    pub fn declare(&mut self, init: &[u8]) -> Result<(usize, Option<Vec<u8>>), MediaError> {
        let unreadable = |_| MediaError::Broken("the init data is no avcC or hvcC");
        let (length_size, sets) = match nal::has_start_code(init) {
            true => (None, nal::annex_b_units(init).collect()),
            false => parameter_sets(self.codec, init).map(|(size, sets)| (Some(size), sets)).map_err(unreadable)?,
        };
        sets.iter().for_each(|set| self.store(set));
        let has = |wanted| sets.iter().any(|set| role(self.codec, set) == wanted);
        if length_size == Some(4) && has(Role::SequenceSet) && has(Role::PictureSet) {
            self.in_init = sets.into_iter().map(Bytes::copy_from_slice).collect();
            return Ok((4, Some(init.into())));
        }
        Ok((length_size.unwrap_or(4), self.activate(None).init))
    }

    /// A set that cannot be read is passed over, as decoders do.
    pub fn store(&mut self, unit: &[u8]) {
        if unit.len() <= MAX_SET_BYTES
            && !self.sets.values().any(|set| set.unit == unit)
            && let Ok((id @ ..256, parent, syntax)) = self.read(unit)
        {
            self.sets.insert((role(self.codec, unit), id), Set { unit: Bytes::copy_from_slice(unit), parent, syntax });
        }
    }

    pub fn syntax_of(&self, picture_set: u32) -> Option<SliceSyntax> {
        let picture = self.sets.get(&(Role::PictureSet, picture_set))?;
        let sequence = self.sets.get(&(Role::SequenceSet, picture.parent))?;
        let SliceSyntax { extra_bits, has_output_flag, .. } = picture.syntax;
        Some(SliceSyntax { extra_bits, has_output_flag, ..sequence.syntax })
    }

    /// For a keyframe that names this picture parameter set.
    pub fn activate(&mut self, picture_set: Option<u32>) -> Activation {
        let named = picture_set.and_then(|id| self.sets.get(&(Role::PictureSet, id)));
        let first = || Some(self.sets.range((Role::PictureSet, 0)..).next()?.1);
        let Some(parent) = named.or_else(first).map(|set| set.parent) else { return Activation::default() };
        let Some(sequence) = self.sets.get(&(Role::SequenceSet, parent)) else { return Activation::default() };
        let is_needed = |((role, id), set): &(&(Role, u32), &Set)| match role {
            Role::SequenceSet => *id == parent,
            Role::PictureSet => set.parent == parent,
            _ => true,
        };
        let mut needed: Vec<_> = self.sets.iter().filter(is_needed).map(|(_, set)| set.unit.clone()).collect();
        let described = self.in_init.iter().find(|set| role(self.codec, set) == Role::SequenceSet);
        // New init data is a discontinuity for viewers, and encoders of H.264 rewrite picture sets all the time.
        // Players of H.265 in MP4 take sets from the init data alone.
        let is_current = described == Some(&sequence.unit)
            && (self.codec == Codec::H264 || needed.iter().all(|set| self.in_init.contains(set)));
        let init = if is_current { None } else { self.write_init(&needed) };
        needed.retain(|set| !self.in_init.contains(set));
        Activation { init, others: needed }
    }

    fn write_init(&mut self, sets: &[Bytes]) -> Option<Vec<u8>> {
        let mut bytes = 0;
        let fits = |set: &&Bytes| {
            bytes += set.len();
            bytes <= MAX_INIT_BYTES
        };
        self.in_init = sets.iter().take(MAX_INIT_SETS).take_while(fits).cloned().collect();
        let [video, sequence, picture] = [Role::VideoSet, Role::SequenceSet, Role::PictureSet].map(|wanted| {
            self.in_init.iter().map(|set| &set[..]).filter(|set| role(self.codec, set) == wanted).collect::<Vec<_>>()
        });
        match self.codec {
            Codec::H264 => h264::write_config(&sequence, &picture),
            _ => h265::write_config([&video, &sequence, &picture]),
        }
    }

    /// The set's id, that of its parent, and what it says of slices.
    fn read(&self, unit: &[u8]) -> Result<(u32, u32, SliceSyntax), MediaError> {
        let plain = unescape(unit);
        let bits = &mut Bits::new(&plain);
        bits.read(if self.codec == Codec::H264 { 8 } else { 16 })?;
        match (role(self.codec, unit), self.codec) {
            (Role::VideoSet, _) => Ok((bits.read(4)?, 0, SliceSyntax::default())),
            (Role::SequenceSet, Codec::H264) => h264::read_sequence(unit).map(|set| (set.id, 0, set.syntax)),
            (Role::SequenceSet, _) => h265::read_sequence(&plain).map(|set| (set.id, 0, set.syntax)),
            (Role::PictureSet, Codec::H264) => Ok((bits.golomb()?, bits.golomb()?, SliceSyntax::default())),
            (Role::PictureSet, _) => {
                let id = bits.golomb()?;
                let parent = bits.golomb()?;
                let flags = bits.read(5)?;
                Ok((
                    id,
                    parent,
                    SliceSyntax { has_output_flag: flags & 8 != 0, extra_bits: flags & 7, ..Default::default() },
                ))
            }
            _ => Err(MediaError::NotA("a parameter set")),
        }
    }
}
