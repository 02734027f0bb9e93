//! Frames of H.264 and H.265 with their parameter sets, for containers that have no other place for those.

use bytes::BufMut;

use super::{
    h264, h265,
    nal::{Role, START_CODE, role, units},
    orientation,
};
use crate::{Codec, MediaError, Sample, Track};

pub(super) fn parameter_sets(codec: Codec, init: &[u8]) -> Result<(usize, Vec<&[u8]>), MediaError> {
    if codec == Codec::H264 { h264::read_config(init) } else { h265::read_config(init) }
}

pub fn parameter_sets_of(track: &Track) -> Vec<&[u8]> {
    parameter_sets(track.codec, &track.init).unwrap_or_default().1
}

/// A track's parameter sets with start codes.
pub fn annex_b_init(track: &Track) -> Vec<u8> {
    parameter_sets_of(track).iter().flat_map(|set| [&START_CODE[..], set]).flatten().copied().collect()
}

/// The frame's units without a delimiter. A keyframe that lacks any parameter set gets them all, and a picture that is
/// to be turned says so.
pub fn standalone_units(sample: &Sample) -> impl Iterator<Item = &[u8]> {
    let track = sample.track();
    let data = &sample.frame.data;
    let sets = sample.frame.is_key.then(|| parameter_sets_of(track));
    let sets = sets.filter(|sets| !sets.iter().all(|set| units(data).any(|unit| unit == *set)));
    let mut turn = orientation::missing_unit(sample);
    let own = units(data).flat_map(move |unit| match role(track.codec, unit) {
        Role::Delimiter => [None, None],
        Role::Keyframe | Role::Picture => [turn.take(), Some(unit)],
        _ => [None, Some(unit)],
    });
    sets.into_iter().flatten().chain(own.flatten())
}

pub fn put_annex_b(out: &mut Vec<u8>, sample: &Sample) {
    for unit in standalone_units(sample) {
        out.put_slice(&START_CODE);
        out.put_slice(unit);
    }
}
