//! Writes a CMAF chunk: the frames of one track, after any ID3 tags as events.

use bytes::Bytes;

use super::{
    boxes::{boxed, words},
    write::timescale,
};
use crate::{Frame, Kind, Micros, SECOND, Sample, Track, checksum, id3, rescale};

pub const ID3_SCHEME: &str = "https://aomedia.org/emsg/ID3";
const EVENT_TIMESCALE: u32 = 90_000;

/// Each frame lasts until the next, and the last one until `end`.
pub(super) fn write(track: &Track, frames: &[Frame], end: Micros, tags: &[(Micros, Bytes)]) -> Vec<u8> {
    const BASE_IS_MOOF: u32 = 0x2_0000;
    const SIGNED_WITH_ALL_FIELDS: u32 = 0x100_0f01;
    const FIXED_BYTES: usize = 96;
    let ticks = |time| rescale(time, SECOND, timescale(track).into());
    let start = frames.first().map_or(end, |first| first.dts);
    let mut run = vec![SIGNED_WITH_ALL_FIELDS, frames.len() as u32, (FIXED_BYTES + 16 * frames.len()) as u32];
    for (frame, next) in frames.iter().zip(frames.iter().skip(1).map(|next| next.dts).chain([end])) {
        let duration = track.samples_in(&frame.data).unwrap_or((ticks(next) - ticks(frame.dts)).max(1) as u32);
        let flags = if frame.is_key { 0x200_0000 } else { 0x101_0000 };
        let offset = ticks(frame.dts + frame.cts_offset) - ticks(frame.dts);
        run.extend([duration, frame.data.len() as u32, flags, offset as u32]);
    }
    let header = boxed(b"tfhd", &[&words(&[BASE_IS_MOOF, u32::from(track.id) + 1])]);
    let time = boxed(b"tfdt", &[&[1, 0, 0, 0], &ticks(start).to_be_bytes()]);
    let fragment = boxed(b"traf", &[&header, &time, &boxed(b"trun", &[&words(&run)])]);
    let number = boxed(b"mfhd", &[&words(&[0, (start / 1000) as u32])]);
    let size: usize = frames.iter().map(|frame| frame.data.len()).sum();

    let mut out: Vec<u8> = tags.iter().flat_map(|(time, tag)| event(*time, tag)).collect();
    out.extend(boxed(b"moof", &[&number, &fragment]));
    out.reserve_exact(8 + size);
    out.extend((8 + size as u32).to_be_bytes());
    out.extend(b"mdat");
    frames.iter().for_each(|frame| out.extend_from_slice(&frame.data));
    out
}

fn event(time: Micros, tag: &[u8]) -> Vec<u8> {
    const VERSION_1: u32 = 1 << 24;
    const UNKNOWN_DURATION: u32 = u32::MAX;
    let ticks = rescale(time, SECOND, EVENT_TIMESCALE.into());
    // Players drop an event whose id they have seen.
    let id = checksum(tag) ^ ticks as u32;
    let timing = [&words(&[VERSION_1, EVENT_TIMESCALE])[..], &ticks.to_be_bytes(), &words(&[UNKNOWN_DURATION, id])];
    boxed(b"emsg", &[&timing.concat(), ID3_SCHEME.as_bytes(), b"\0\0", tag])
}

/// A whole segment of one track, with `shift` added to its times. The last frame lasts as long as the one before it.
pub fn segment(track: &Track, samples: &[Sample], shift: Micros) -> Vec<u8> {
    let own = samples.iter().map(|sample| &sample.frame).filter(|frame| frame.track == track.id);
    let frames: Vec<_> = own.map(|frame| Frame { dts: (frame.dts + shift).max(0), ..frame.clone() }).collect();
    let carries_tags = |sample: &&Sample| track.kind() == Kind::Video || sample.tracks.first(Kind::Video).is_none();
    let tag = |sample: &Sample| Some((sample.frame.dts + shift, id3::tag(sample)?));
    let tags: Vec<_> = samples.iter().filter(carries_tags).filter_map(tag).collect();
    match &frames[..] {
        [] => Vec::new(),
        [only] => write(track, &frames, only.dts + only.duration, &tags),
        [.., before, last] => write(track, &frames, 2 * last.dts - before.dts, &tags),
    }
}
