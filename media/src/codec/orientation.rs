//! The display orientation message of H.264 and H.265, for containers that cannot say how a picture is turned.

use super::sei;
use crate::{Codec, Sample};

const DISPLAY_ORIENTATION: u8 = 47;
/// For 90, 180 and 270 degrees clockwise. The message counts the other way, in 16 bits that follow three flags.
const H264_UNITS: [[u8; 7]; 3] = [h264(0x18), h264(0x10), h264(0x08)];
const H265_UNITS: [[u8; 8]; 3] = [h265(0x18), h265(0x10), h265(0x08)];

const fn h264(angle: u8) -> [u8; 7] {
    [6, DISPLAY_ORIENTATION, 3, angle, 0, 0x09, 0x80]
}

const fn h265(angle: u8) -> [u8; 8] {
    [39 << 1, 1, DISPLAY_ORIENTATION, 3, angle, 0, 0x18, 0x80]
}

/// In degrees clockwise, to the nearest quarter. A message that cancels or mirrors counts as no turn.
pub(crate) fn read(codec: Codec, frame: &[u8]) -> Option<u16> {
    sei::find_in_frame(codec, frame, |kind, payload| {
        let first = *payload.first().filter(|_| kind == usize::from(DISPLAY_ORIENTATION))?;
        Some(if first >> 5 == 0 { (4 - u16::from((first + 4) >> 3)) % 4 * 90 } else { 0 })
    })
}

/// The unit that a frame lacks. Each frame gets one, since ffmpeg turns only those that have it.
pub(crate) fn missing_unit(sample: &Sample) -> Option<&'static [u8]> {
    let track = sample.track();
    let index = usize::from(track.rotation / 90).checked_sub(1)?;
    let unit = match track.codec {
        Codec::H264 => &H264_UNITS.get(index)?[..],
        Codec::H265 => H265_UNITS.get(index)?,
        _ => return None,
    };
    read(track.codec, &sample.frame.data).is_none().then_some(unit)
}
