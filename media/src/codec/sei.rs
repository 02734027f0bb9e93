//! The supplemental enhancement information of H.264 and H.265.

use std::iter;

use super::nal::{unescape, units};
use crate::{Codec, Sample};

const REGISTERED_USER_DATA: usize = 4;
const RECOVERY_POINT: usize = 6;

/// Whether a video frame carries CEA-608 captions, in the way of ATSC A/53.
pub fn has_captions(sample: &Sample) -> bool {
    let codec = sample.track().codec;
    let is_caption = |kind, payload: &[u8]| kind == REGISTERED_USER_DATA && holds_cea_608(payload);
    codec.has_units() && units(&sample.frame.data).any(|unit| has_message(codec, unit, is_caption))
}

/// Encoders with open GOPs or intra refresh say by this message where a decoder may start.
pub(super) fn is_recovery_point(codec: Codec, unit: &[u8]) -> bool {
    has_message(codec, unit, |kind, _| kind == RECOVERY_POINT)
}

fn holds_cea_608(payload: &[u8]) -> bool {
    const VALID: u8 = 4;
    const IS_CEA_708: u8 = 2;
    let Some([count, _, triplets @ ..]) = payload.strip_prefix(b"\xb5\x00\x31GA94\x03") else { return false };
    let mut triplets = triplets.as_chunks::<3>().0.iter().take(usize::from(count & 0x1f));
    triplets.any(|[flags, ..]| flags & (VALID | IS_CEA_708) == VALID)
}

/// `is_wanted` gets each message's type and payload. A unit that is no SEI has none.
fn has_message(codec: Codec, unit: &[u8], is_wanted: impl Fn(usize, &[u8]) -> bool) -> bool {
    let body = match (codec, unit) {
        (Codec::H264, [header, body @ ..]) if header & 0x1f == 6 => unescape(body),
        (Codec::H265, [header, _, body @ ..]) if header >> 1 == 39 => unescape(body),
        _ => return false,
    };
    let mut rest = &body[..];
    let mut messages = iter::from_fn(|| {
        let kind = read_number(&mut rest)?;
        let size = read_number(&mut rest)?;
        Some((kind, rest.split_off(..size)?))
    });
    messages.any(|(kind, payload)| is_wanted(kind, payload))
}

fn read_number(rest: &mut &[u8]) -> Option<usize> {
    let full = rest.iter().take_while(|byte| **byte == 0xff).count();
    Some(rest.split_off(..=full)?.iter().map(|byte| usize::from(*byte)).sum())
}
