//! Gathers frames into the segments that their stamps name.

use std::collections::VecDeque;

use super::{Segment, carried, mux};
use crate::{
    Kind, MILLISECOND, Micros, SECOND, Sample, Stamp, Tracks,
    timed::{MarkLog, Marks},
};

/// How long a segment waits for a track that lags.
const MAX_TRACK_LAG: Micros = SECOND / 2;
const MAX_BYTES: usize = 64 << 20;
const MAX_FRAMES: usize = 16_384;

/// Frames are sorted into segments by their time and not by their arrival, which differs between nodes.
#[derive(Default)]
pub struct Segmenter {
    /// The first stamp seen of each segment that is not done.
    open: VecDeque<Stamp>,
    samples: Vec<(Sample, Stamp)>,
    bytes: usize,
    /// Whether the segment before the first open one was seen.
    has_begun: bool,
    tracks: Tracks,
    carried: Tracks,
    log: MarkLog,
    /// The date of the last segment, and its marks.
    last: Option<(Micros, Option<Marks>)>,
}

impl Segmenter {
    /// The tracks that segments now hold, and notes on the others.
    pub fn carried(&self) -> &Tracks {
        &self.carried
    }

    /// What cues mean for the segment that was popped last.
    pub fn marks(&self) -> Option<&Marks> {
        self.last.as_ref()?.1.as_ref()
    }

    /// Whether no segment is open. After a `pop`, that one was the last.
    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn push(&mut self, sample: &Sample, stamp: Stamp) {
        if self.open.back().is_none_or(|newest| newest.segment < stamp.segment) {
            self.open.push_back(stamp);
        }
        self.push_by_time(sample, stamp);
    }

    /// For a frame whose stamp names the segments of some other video track than this one's.
    pub fn push_by_time(&mut self, sample: &Sample, stamp: Stamp) {
        if self.tracks != sample.tracks {
            self.tracks = sample.tracks.clone();
            self.carried = carried(&sample.tracks);
        }
        self.log.push(sample);
        // Only a source whose clock stands still gets this far.
        if self.carried.get(sample.frame.track).is_some() && self.bytes < MAX_BYTES && self.samples.len() < MAX_FRAMES {
            let mut sample = sample.clone();
            sample.frame.dts = stamp.time;
            self.bytes += sample.frame.data.len();
            self.samples.push((sample, stamp));
        }
    }

    /// The next segment that is complete. After the last frame, every one is.
    pub fn pop(&mut self, is_over: bool) -> Option<(Segment, Stamp)> {
        loop {
            let first = *self.open.front()?;
            let next = self.open.get(1).copied();
            let boundary =
                next.filter(|next| next.discontinuity_sequence == first.discontinuity_sequence).map(|next| next.start);
            if !is_over && (next.is_none() || self.open.len() == 2 && boundary.is_some_and(|at| !self.has_passed(at))) {
                return None;
            }
            self.open.pop_front();
            let belongs = |(_, stamp): &mut (Sample, Stamp)| {
                stamp.discontinuity_sequence <= first.discontinuity_sequence
                    && boundary.is_none_or(|at| stamp.time < at)
            };
            let mut samples: Vec<_> = self.samples.extract_if(.., belongs).map(|(sample, _)| sample).collect();
            // Converted audio arrives between other frames on each node.
            samples.sort_by_key(|sample| (sample.frame.dts, sample.frame.track));
            self.bytes -= samples.iter().map(|sample| sample.frame.data.len()).sum::<usize>();
            let first_picture = samples.iter().find(|sample| sample.track().kind() == Kind::Video);
            let is_whole =
                first.time - first.start < MAX_TRACK_LAG && first_picture.is_none_or(|sample| sample.frame.is_key);
            if !std::mem::replace(&mut self.has_begun, true) && !is_whole {
                continue;
            }
            let tracks = samples.last().map_or_else(|| self.carried.clone(), |last| carried(&last.tracks));
            let last_end =
                samples.iter().map(|sample| sample.frame.dts + sample.frame.duration.min(MAX_TRACK_LAG / 5)).max();
            let duration = (boundary.or(last_end).unwrap_or(first.start) - first.start).max(MILLISECOND);
            let previous = self.last.take().map(|(date, _)| date);
            self.last = Some((first.date, self.log.at(first.date, previous)));
            let data = mux(&tracks, &samples, first.segment, first.discontinuity_sequence).into();
            return Some((
                Segment { duration: duration as f64 / SECOND as f64, data },
                Stamp { time: first.start, ..first },
            ));
        }
    }

    fn has_passed(&self, boundary: Micros) -> bool {
        let beyond =
            || self.samples.iter().rev().map(|(sample, _)| &sample.frame).filter(|frame| frame.dts >= boundary);
        self.carried
            .all()
            .iter()
            .all(|track| track.kind() == Kind::Meta || beyond().any(|frame| frame.track == track.id))
            || beyond().any(|frame| frame.dts >= boundary + MAX_TRACK_LAG)
    }
}
