//! Gathers one track's frames into the CMAF parts of low-latency HLS and DASH.
//!
//! A part depends only on the frames of its own segment and on the frame after it. So nodes that joined at different
//! times make the same bytes. Frames get their dates as their times, so that all sources of a stream share one clock.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;

use super::{part, write::init};
use crate::{Frame, Kind, Micros, SECOND, Sample, Stamp, Tier, Track};

/// Only a source whose clock stands still gets this far.
const MAX_PART_BYTES: usize = 64 << 20;
const MAX_PART_FRAMES: usize = 1024;
const MAX_TAG_BYTES: usize = 1 << 20;
const USUAL_FRAME: Micros = SECOND / 30;
/// In percent of the target. Apple's players give up at a shorter part, unless it is independent or ends its segment.
const SHORTEST_PART: Micros = 86;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PartEnd {
    /// Its segment goes on.
    Open,
    /// The track goes on in the segment of this number and date.
    Segment(u64, Micros),
    /// It goes on in the segment of this number after a discontinuity.
    Break(u64),
    /// The source stopped inside the segment. Another node may have got more of it.
    CutShort,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Part {
    /// That of its segment's first frame, with the segment of the packager's tier.
    pub stamp: Stamp,
    pub index: u32,
    /// The date of its first frame.
    pub start: Micros,
    pub duration: Micros,
    pub is_independent: bool,
    pub end: PartEnd,
    pub track: Arc<Track>,
    pub init: Bytes,
    pub data: Bytes,
}

struct OpenSegment {
    stamp: Stamp,
    track: Arc<Track>,
    /// Unset if some of its frames were missed. Nothing is made of it then.
    init: Option<Bytes>,
    parts: u32,
    /// Those of the open part, which always has one.
    frames: Vec<Frame>,
    bytes: usize,
    step: Micros,
}

pub struct Packager {
    tier: Tier,
    part_target: Micros,
    /// Whether the next segment will be seen from its first frame on.
    is_whole: bool,
    open: Option<OpenSegment>,
    tags: Vec<(Micros, Bytes)>,
    parts: VecDeque<Part>,
}

impl Packager {
    /// `is_whole` tells that no frame of the track's first segment has been missed.
    pub fn new(tier: Tier, part_target: Micros, is_whole: bool) -> Self {
        Self { tier, part_target, is_whole, open: None, tags: Vec::new(), parts: VecDeque::new() }
    }

    pub fn push(&mut self, sample: &Sample, stamp: Stamp) {
        let stamp = stamp.in_tier(self.tier);
        let mut frame = Frame { dts: stamp.date_at(stamp.time), ..sample.frame.clone() };
        let Some(open) = &mut self.open else { return self.begin(sample.track(), frame, stamp) };
        let last = open.frames.last().map_or(frame.dts, |last| last.dts);
        let has_broken = stamp.discontinuity_sequence != open.stamp.discontinuity_sequence;
        if has_broken || *sample.track() != *open.track {
            let is_numbered = stamp.segment > open.stamp.segment;
            let end = match (is_numbered, has_broken) {
                (true, true) => PartEnd::Break(stamp.segment),
                (true, false) => PartEnd::Segment(stamp.segment, stamp.date),
                (false, _) => PartEnd::CutShort,
            };
            self.close_segment(None, end);
            self.is_whole = is_numbered;
            return self.begin(sample.track(), frame, stamp);
        }
        frame.dts = frame.dts.max(last + 1);
        let starts_segment = stamp.segment > open.stamp.segment
            && (stamp.time >= stamp.start || frame.is_key && open.track.kind() == Kind::Video);
        if starts_segment {
            let follows = stamp.segment == open.stamp.segment + 1;
            self.close_segment(follows.then_some(frame.dts), PartEnd::Segment(stamp.segment, stamp.date));
            return self.begin(sample.track(), frame, stamp);
        }
        open.step = frame.dts - last;
        self.split_overrun(frame.dts, false);
        let Some(open) = &self.open else { return };
        let (start, shortest) = (open.frames[0].dts, open.shortest_part(self.part_target));
        // After a dropped or late picture, none may begin where the part must end.
        let overrun = frame.dts - start - self.part_target;
        if shortest > 0 && (1..=self.part_target).contains(&overrun) {
            decode_at(&mut frame, start + self.part_target);
        }
        let length = frame.dts - start;
        let is_full = open.bytes >= MAX_PART_BYTES || open.frames.len() >= MAX_PART_FRAMES;
        if is_full || length >= shortest && length + open.step > self.part_target {
            self.close_part(open.frames.len(), frame.dts, PartEnd::Open);
        }
        self.open.iter_mut().for_each(|open| open.add(frame.clone()));
    }

    /// An ID3 tag goes out with the open part.
    pub fn push_tag(&mut self, date: Micros, tag: Bytes) {
        if self.tags.iter().map(|(_, tag)| tag.len()).sum::<usize>() < MAX_TAG_BYTES {
            self.tags.push((date, tag));
        }
    }

    /// The source has stopped, or frames were lost. `is_whole` is as for [`Packager::new`].
    pub fn interrupt(&mut self, is_whole: bool) {
        self.close_segment(None, PartEnd::CutShort);
        self.is_whole = is_whole;
    }

    pub fn pop(&mut self) -> Option<Part> {
        self.parts.pop_front()
    }

    fn begin(&mut self, track: &Track, frame: Frame, stamp: Stamp) {
        let is_whole = std::mem::replace(&mut self.is_whole, true);
        let open = self.open.insert(OpenSegment {
            stamp,
            track: track.clone().into(),
            init: is_whole.then(|| init(std::slice::from_ref(track)).into()),
            parts: 0,
            frames: Vec::new(),
            bytes: 0,
            step: track.samples_in(&frame.data).map_or(USUAL_FRAME, |samples| track.duration_of(samples.into())),
        });
        open.add(frame);
    }

    /// Without a next frame, the last one lasts as long as the one before it.
    fn close_segment(&mut self, next: Option<Micros>, end: PartEnd) {
        let Some(open) = &self.open else { return };
        let until = next.unwrap_or(open.frames.last().map_or(0, |last| last.dts) + open.step.min(self.part_target));
        self.split_overrun(until, true);
        self.close_part(self.open.as_ref().map_or(0, |open| open.frames.len()), until, end);
        self.open = None;
    }

    /// If the last frame turns out to last beyond the part target, it starts the next part. Where that would leave too
    /// short a part, it is decoded later, but only at a segment's end: elsewhere the next frame can give way.
    fn split_overrun(&mut self, until: Micros, ends_segment: bool) {
        let Some(open) = &mut self.open else { return };
        let shortest = open.shortest_part(self.part_target);
        if let [first, .., last] = &mut open.frames[..]
            && until - first.dts > self.part_target
            && (ends_segment || last.dts - first.dts >= shortest)
        {
            let split = last.dts.max(first.dts + shortest);
            decode_at(last, split);
            let count = open.frames.len() - 1;
            self.close_part(count, split, PartEnd::Open);
        }
    }

    fn close_part(&mut self, count: usize, until: Micros, end: PartEnd) {
        let Some(open) = &mut self.open else { return };
        let frames: Vec<_> = open.frames.drain(..count).collect();
        let tags = std::mem::take(&mut self.tags);
        open.bytes = 0;
        let (Some(init), Some(first)) = (&open.init, frames.first()) else { return };
        self.parts.push_back(Part {
            stamp: open.stamp,
            index: open.parts,
            start: first.dts,
            duration: (until - first.dts).max(1),
            is_independent: first.is_key,
            end,
            track: open.track.clone(),
            init: init.clone(),
            data: part::write(&open.track, &frames, until, &tags).into(),
        });
        open.parts += 1;
    }
}

/// The picture is still shown at its own time.
fn decode_at(frame: &mut Frame, dts: Micros) {
    frame.cts_offset += frame.dts - dts;
    frame.dts = dts;
}

impl OpenSegment {
    /// Every part of sound is independent.
    fn shortest_part(&self, target: Micros) -> Micros {
        if self.track.kind() == Kind::Video { target * SHORTEST_PART / 100 } else { 0 }
    }

    fn add(&mut self, frame: Frame) {
        self.bytes += frame.data.len();
        self.frames.push(frame);
    }
}
