//! Has ffmpeg make a keyframe at each splice point. It cannot be told of one while it runs, so the picture's own time
//! says it: an odd millisecond, where all others have an even one.

use weir_media::{
    Codec, Kind, MILLISECOND, Micros, SECOND, Sample,
    timed::scte35::{self, Action},
};

/// In the language of ffmpeg's expressions.
pub(super) const IS_MARKED: &str = "mod(round(t*1000),2)";
const TOLERANCE: Micros = 5 * MILLISECOND;
const MAX_POINTS: usize = 64;

#[derive(Default)]
pub(super) struct Splices {
    points: Vec<Micros>,
    has_begun: bool,
}

impl Splices {
    /// `shift` leads to ffmpeg's clock.
    pub fn note(&mut self, sample: &Sample, shift: Micros) {
        let splice =
            Some(sample).filter(|own| own.track().codec == Codec::Scte35).and_then(|own| scte35::read(&own.frame.data));
        let Some(splice) = splice.filter(|splice| !matches!(splice.action, Action::Nothing | Action::Cancel)) else {
            return;
        };
        let point = sample.frame.dts + sample.frame.cts_offset + shift;
        let end = splice.duration.filter(|_| splice.returns_by_itself).map(|duration| point + duration);
        self.points.extend([point].into_iter().chain(end));
        self.points.drain(..self.points.len().saturating_sub(MAX_POINTS));
    }

    pub fn mark(&mut self, sample: &mut Sample) {
        if sample.track().kind() != Kind::Video {
            return;
        }
        let frame = &mut sample.frame;
        let shown = frame.dts + frame.cts_offset;
        self.points.retain(|point| *point > frame.dts - SECOND);
        let is_at_point =
            self.points.iter().any(|point| (0..frame.duration.max(1)).contains(&(shown + TOLERANCE - point)));
        // ffmpeg counts from its first picture, so that must be even.
        let is_marked = std::mem::replace(&mut self.has_begun, true) && is_at_point;
        let even = (shown + MILLISECOND).div_euclid(2 * MILLISECOND) * 2 * MILLISECOND;
        frame.cts_offset = even + Micros::from(is_marked) * MILLISECOND - frame.dts;
    }
}
