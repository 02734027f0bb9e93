//! The supplemental enhancement information of H.264 and H.265.

use std::iter;

use super::nal::{unescape, units};
use crate::{Codec, Sample};

const REGISTERED_USER_DATA: usize = 4;
const RECOVERY_POINT: usize = 6;
const MAX_PAIRS: usize = 64;

/// Whether a video frame carries CEA-608 captions, in the way of ATSC A/53.
pub fn has_captions(sample: &Sample) -> bool {
    !caption_pairs(sample).is_empty()
}

/// Each pair of bytes with its field, which is 0 or 1.
pub(crate) fn caption_pairs(sample: &Sample) -> Vec<(u8, [u8; 2])> {
    const VALID: u8 = 4;
    const IS_CEA_708: u8 = 2;
    let mut pairs = Vec::new();
    find_in_frame(sample.track().codec, &sample.frame.data, |kind, payload| {
        let data = payload.strip_prefix(b"\xb5\x00\x31GA94\x03").filter(|_| kind == REGISTERED_USER_DATA);
        let [count, _, triplets @ ..] = data? else { return None };
        let triplets = triplets.as_chunks::<3>().0.iter().take(usize::from(count & 0x1f));
        let valid = triplets.filter(|[flags, ..]| flags & (VALID | IS_CEA_708) == VALID);
        pairs.extend(valid.map(|&[flags, first, second]| (flags & 1, [first, second])));
        // No picture has this many, and the search ends.
        (pairs.len() >= MAX_PAIRS).then_some(())
    });
    pairs
}

/// Encoders with open GOPs or intra refresh say by this message where a decoder may start.
pub(super) fn is_recovery_point(codec: Codec, unit: &[u8]) -> bool {
    find(codec, unit, |kind, _| (kind == RECOVERY_POINT).then_some(())).is_some()
}

pub(super) fn find_in_frame<T>(
    codec: Codec,
    frame: &[u8],
    mut read: impl FnMut(usize, &[u8]) -> Option<T>,
) -> Option<T> {
    units(frame).take_while(|_| codec.has_units()).find_map(|unit| find(codec, unit, &mut read))
}

/// `read` gets each message's type and payload. A unit that is no SEI has none.
fn find<T>(codec: Codec, unit: &[u8], mut read: impl FnMut(usize, &[u8]) -> Option<T>) -> Option<T> {
    let body = match (codec, unit) {
        (Codec::H264, [header, body @ ..]) if header & 0x1f == 6 => unescape(body),
        (Codec::H265, [header, _, body @ ..]) if header >> 1 == 39 => unescape(body),
        _ => return None,
    };
    let mut rest = &body[..];
    let mut messages = iter::from_fn(|| {
        let kind = read_number(&mut rest)?;
        let size = read_number(&mut rest)?;
        Some((kind, rest.split_off(..size)?))
    });
    messages.find_map(|(kind, payload)| read(kind, payload))
}

fn read_number(rest: &mut &[u8]) -> Option<usize> {
    let full = rest.iter().take_while(|byte| **byte == 0xff).count();
    Some(rest.split_off(..=full)?.iter().map(|byte| usize::from(*byte)).sum())
}
