//! Keeps Media Source playing when a live frame comes later than was expected.
//!
//! A live frame is sent before the next one is there, so its duration is a guess. If the next is decoded more than two
//! such durations later, Media Source drops the video up to a keyframe.

use crate::{Kind, Micros, Sample};

/// One viewer's video so far: each track's last decode time and duration.
#[derive(Default)]
pub struct GapFiller(Vec<(u8, Micros, Micros)>);

impl GapFiller {
    /// The frame to send in place of this one, if there is a gap before it. It is decoded where the last one ended, and
    /// lasts that much longer. It is shown at its own time if the container `has_decode_times`, and otherwise early.
    pub fn fill(&mut self, sample: &Sample, has_decode_times: bool) -> Option<Sample> {
        let frame = &sample.frame;
        if sample.track().kind() != Kind::Video {
            return None;
        }
        let last = self.0.iter().position(|(track, ..)| *track == frame.track).map(|index| self.0.swap_remove(index));
        // Times may be rounded to milliseconds on the way, so there is a margin.
        let late = last.filter(|(_, dts, duration)| frame.dts - dts > 7 * duration / 4);
        let gap = late.map_or(0, |(_, dts, duration)| frame.dts - dts - duration);
        self.0.push((frame.track, frame.dts - gap, frame.duration + gap));
        let mut filled = (gap > 0).then(|| sample.clone())?;
        filled.frame.dts -= gap;
        filled.frame.duration += gap;
        filled.frame.cts_offset += if has_decode_times { gap } else { 0 };
        Some(filled)
    }
}
