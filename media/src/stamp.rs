//! What a source decides once, so that every node makes the same timeline and the same HLS segments of its items.

use std::{fmt, str::FromStr};

use crate::{MILLISECOND, MediaError, Micros, SECOND, Sample, Timeline, Tracks, rtp, ts};

/// Numbers count from 2026, to stay small.
const ORIGIN_UNIX_MILLIS: u64 = 1_767_225_600_000;
/// A segment's duration may pass the target by this much, and still rounds to it.
const ROUNDING: Micros = 490 * MILLISECOND;
const MAX_PARTS: i64 = 64;
const MAX_TIME: Micros = 1 << 58;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The HLS media sequence number of the segment that the item is in.
    pub segment: u64,
    /// The HLS discontinuity sequence number.
    pub discontinuity_sequence: u64,
    /// When that segment starts.
    pub start: Micros,
    pub time: Micros,
}

impl Stamp {
    /// The segments that a fragment is served as: more than one if it is longer than the target duration.
    pub fn parts(seconds: f64, target: Micros) -> u64 {
        ((seconds * SECOND as f64 / (target + ROUNDING) as f64).ceil() as i64).clamp(1, MAX_PARTS) as u64
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}-{}", self.segment, self.discontinuity_sequence, self.start, self.time)
    }
}

impl FromStr for Stamp {
    type Err = MediaError;

    fn from_str(text: &str) -> Result<Self, MediaError> {
        let mut numbers = text.split('-').map(|number| number.parse::<i64>().ok().filter(|number| *number <= MAX_TIME));
        let mut next = || numbers.next().flatten().ok_or(MediaError::NotA("a stamp"));
        Ok(Self { segment: next()? as u64, discontinuity_sequence: next()? as u64, start: next()?, time: next()? })
    }
}

/// Where an earlier source of the stream stopped.
#[derive(Debug, Clone, Copy)]
pub struct PreviousSource {
    pub next_segment: u64,
    pub discontinuity_sequence: u64,
    pub end: Micros,
    /// Whether it is certain that no node has a later item of that source.
    pub is_whole: bool,
}

pub struct Stamper {
    target: Micros,
    /// For the first item.
    opening: Stamp,
    resumes_at: Option<Micros>,
    current: Option<Stamp>,
    starts_on_key: bool,
    tracks: Option<Tracks>,
    timeline: Timeline,
    rtp: rtp::Clock,
    last_seconds: f64,
    /// Of the last fragment that had timestamps: the first and the last, and its place on the timeline.
    timed: Option<((Micros, Micros), Micros)>,
}

impl Stamper {
    /// Numbers go on from a past that is whole. Otherwise they start from the wall clock, which is
    /// ahead of any that an earlier source has used.
    pub fn new(target: Micros, unix_millis: u64, past: Option<PreviousSource>) -> Self {
        let clock = unix_millis.saturating_sub(ORIGIN_UNIX_MILLIS);
        let (segment, discontinuity_sequence) = match past {
            Some(past) if past.is_whole => (past.next_segment, past.discontinuity_sequence + 1),
            Some(past) => (clock.max(past.next_segment + 1), (clock / 1000).max(past.discontinuity_sequence + 1)),
            None => (clock, clock / 1000),
        };
        let resumes_at = past.map(|past| past.end);
        Self {
            target,
            opening: Stamp { segment, discontinuity_sequence, start: 0, time: 0 },
            resumes_at,
            current: None,
            starts_on_key: false,
            tracks: None,
            timeline: Timeline::continuing(resumes_at),
            rtp: rtp::Clock::new(resumes_at.unwrap_or(SECOND)),
            last_seconds: 0.0,
            timed: None,
        }
    }

    pub fn fragment(&mut self, data: &[u8], seconds: f64) -> Stamp {
        let span = ts::span(data);
        let before = std::mem::replace(&mut self.last_seconds, seconds);
        let declared = self.current.map(|current| current.time + (before.min(3600.0) * SECOND as f64) as Micros);
        let mut time = declared.or(self.resumes_at).or(span.map(|(first, _)| first)).unwrap_or(0).min(MAX_TIME);
        let mut has_jumped = false;
        if let (Some(((began, ended), at)), Some((first, _))) = (self.timed, span) {
            // Tracks are interleaved loosely, so only after a fragment of some length is a small step back a jump.
            let is_repeat = ts::elapsed(began, first) <= 0 && ts::elapsed(began, ended) > 3 * SECOND / 4;
            has_jumped = is_repeat || !(-SECOND..(time - at).max(2 * SECOND)).contains(&ts::elapsed(ended, first));
            time = if has_jumped { time } else { (at + ts::elapsed(began, first)).max(0) };
        }
        self.timed = span.map(|span| (span, time)).or(self.timed);
        let next = self.current.map_or(self.opening, |current| Stamp {
            segment: current.segment + Stamp::parts(before, self.target),
            discontinuity_sequence: current.discontinuity_sequence + u64::from(has_jumped),
            ..current
        });
        *self.current.insert(Stamp { start: time, time, ..next })
    }

    /// Also puts the frame on the stream's timeline.
    pub fn sample(&mut self, sample: Sample) -> Option<(Sample, Stamp)> {
        let sample = self.timeline.place(sample)?;
        let has_changed = self.tracks.as_ref().is_some_and(|tracks| !tracks.has_same_media(&sample.tracks));
        if has_changed || self.tracks.is_none() {
            self.tracks = Some(sample.tracks.clone());
        }
        let stamp = self.cut(sample.frame.dts, sample.is_entry(), has_changed);
        Some((sample, stamp))
    }

    /// `arrival` is on any clock that runs steadily.
    pub fn batch(&mut self, batch: &rtp::Batch, arrival: Micros) -> Stamp {
        let time = self.rtp.time_of(batch, arrival);
        let leads = batch.kind == rtp::Kind::Video || !self.rtp.has_video();
        self.cut(time, leads && batch.has_keyframe, false)
    }

    fn cut(&mut self, time: Micros, is_entry: bool, has_changed: bool) -> Stamp {
        let Some(current) = self.current else {
            self.starts_on_key = is_entry;
            return *self.current.insert(Stamp { start: time, time, ..self.opening });
        };
        let elapsed = time - current.start;
        // With rounded times, a keyframe may come a hair early.
        let least = if self.starts_on_key { (self.target / 2).min(2 * SECOND) * 19 / 20 } else { SECOND / 2 };
        self.starts_on_key |= is_entry && elapsed < least;
        let is_break = has_changed || elapsed > self.target + ROUNDING;
        // A long GOP is cut anyway, since no segment may pass the target duration.
        if is_break || is_entry && elapsed >= least || elapsed >= self.target + ROUNDING / 2 {
            self.starts_on_key = is_entry;
            let segment = current.segment + 1;
            let discontinuity_sequence = current.discontinuity_sequence + u64::from(is_break);
            return *self.current.insert(Stamp { segment, discontinuity_sequence, start: time, time });
        }
        Stamp { time, ..current }
    }
}
