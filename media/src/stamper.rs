//! Stamps a source's items: where segments begin, what their numbers are, and when they were made.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    Cut, Kind, MILLISECOND, Micros, SECOND, Sample, Stamp, Tier, Timeline, Tracks, rtp,
    stamp::{MAX_TIME, ROUNDING},
    timed::{Annotator, Attacher, Cue, Insert, TimedInsert},
    ts,
};

/// A new stream's numbers are the seconds since 2026. They wrap early enough to leave decades of room in 31 bits.
const ORIGIN_UNIX_SECONDS: u64 = 1_767_225_600;
const NUMBERS: u64 = 1 << 30;
/// How far past the target a long GOP is cut anyway. Audio waits longer, so that a picture starts the segment.
const VIDEO_OVERRUN: Micros = ROUNDING / 2;
const AUDIO_OVERRUN: Micros = 400 * MILLISECOND;

/// Where an earlier source of the stream stopped. Nodes tell each other.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PreviousSource {
    pub next_segment: u64,
    pub discontinuity_sequence: u64,
    /// The next number in each tier.
    pub next_numbers: [u64; 3],
    /// The same for each video track but the first.
    pub next_numbers_of: BTreeMap<u8, [u64; 3]>,
    /// Unset if the stream has ended since, so that the new source keeps its own clock.
    pub end: Option<Micros>,
    pub end_date: Micros,
    /// The cue of the ad break that it stopped in.
    pub open_break: Option<Cue>,
}

/// How an item bears on the cuts.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Entry,
    Picture,
    Follower,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Opening {
    Keyframe,
    /// After a discontinuity, and before its first keyframe.
    Waiting,
    /// Inside a GOP that is too long.
    Forced,
}

/// One video track's open segments.
#[derive(Clone, Copy)]
struct Cutter {
    cuts: [(Cut, Opening); 3],
    discontinuity_sequence: u64,
}

impl Cutter {
    fn new(numbers: [u64; 3], start: Micros, role: Role, discontinuity_sequence: u64) -> Self {
        let opening = if role == Role::Entry { Opening::Keyframe } else { Opening::Waiting };
        Self { cuts: numbers.map(|number| (Cut { number, start }, opening)), discontinuity_sequence }
    }

    /// `splice` is when the first video track was last cut for a cue.
    fn advance(
        &mut self,
        (time, role): (Micros, Role),
        discontinuity_sequence: u64,
        target: Micros,
        splice: Option<Micros>,
    ) -> [Cut; 3] {
        if self.discontinuity_sequence != discontinuity_sequence {
            *self = Self::new(self.cuts.map(|(cut, _)| cut.number + 1), time, role, discontinuity_sequence);
        }
        let overrun = if role == Role::Follower { AUDIO_OVERRUN } else { VIDEO_OVERRUN };
        for ((cut, opening), tier) in self.cuts.iter_mut().zip(Tier::ALL) {
            let shortest = match opening {
                // With rounded times, a keyframe may come a hair early.
                Opening::Keyframe => (target / 2).min(2 * SECOND) * 19 / 20,
                Opening::Waiting => SECOND / 2,
                Opening::Forced => MILLISECOND,
            };
            let elapsed = time - cut.start;
            let is_spliced = splice.is_some_and(|splice| cut.start < splice && splice <= time);
            if role == Role::Entry && (elapsed >= shortest || is_spliced) || elapsed >= tier.target(target) + overrun {
                *cut = Cut { number: cut.number + 1, start: time };
                *opening = Opening::Forced;
            }
            if role == Role::Entry {
                *opening = Opening::Keyframe;
            }
        }
        self.cuts.map(|(cut, _)| cut)
    }
}

pub struct Stamper {
    target: Micros,
    /// What the first item takes up from.
    past: PreviousSource,
    current: Option<Stamp>,
    leading: Option<Cutter>,
    others: BTreeMap<u8, Cutter>,
    /// The first video track's numbers when the tracks last changed.
    announced_at: [u64; 3],
    tracks: Option<Tracks>,
    timeline: Timeline,
    rtp: rtp::Clock,
    layers: rtp::Layers,
    last_seconds: f64,
    /// Of the last fragment that had timestamps: the first and the last, and its place on the timeline.
    timed: Option<((Micros, Micros), Micros)>,
    annotator: Annotator,
    attacher: Attacher,
    /// What waits for the next item, each with how long ago it came.
    inserts: Vec<(Insert, Micros)>,
    /// When the next picture is shown that is later than all so far.
    horizon: Micros,
    lead_time: Option<Micros>,
    splice: Option<Micros>,
}

impl Stamper {
    /// Numbers go on from an earlier source, whatever the clock says. Only without one do they start from the clock.
    pub fn new(target: Micros, unix_millis: u64, past: Option<PreviousSource>) -> Self {
        let clock = (unix_millis / 1000).saturating_sub(ORIGIN_UNIX_SECONDS) % NUMBERS;
        let follows = past.is_some();
        let mut past = past.unwrap_or_else(|| PreviousSource {
            next_segment: clock,
            discontinuity_sequence: clock,
            next_numbers: [clock; 3],
            next_numbers_of: BTreeMap::new(),
            end: None,
            end_date: 0,
            open_break: None,
        });
        past.discontinuity_sequence += u64::from(follows);
        // Dates name segments, and the earlier source may be going on where this node cannot see it.
        past.end_date = (past.end_date + Micros::from(follows)).max(unix_millis as Micros * MILLISECOND);
        Self {
            target,
            current: None,
            leading: None,
            others: BTreeMap::new(),
            announced_at: past.next_numbers,
            tracks: None,
            timeline: Timeline::continuing(past.end),
            rtp: rtp::Clock::new(past.end.unwrap_or(SECOND)),
            layers: rtp::Layers::default(),
            last_seconds: 0.0,
            timed: None,
            annotator: Annotator::new(past.open_break.clone()),
            attacher: Attacher::default(),
            inserts: Vec::new(),
            horizon: 0,
            lead_time: None,
            splice: None,
            past,
        }
    }

    /// It is stamped with the next item. `age` is how long ago it came.
    pub fn insert(&mut self, insert: Insert, age: Micros) {
        self.inserts.push((insert, age));
    }

    /// What the last fragment or batch is to carry. A fragment comes whole, so what came meanwhile lies inside it.
    pub fn attached(&mut self) -> Vec<TimedInsert> {
        let Some(stamp) = self.current else { return Vec::new() };
        let length = (self.last_seconds.min(3600.0) * SECOND as f64) as Micros;
        let time = |age: Micros| stamp.time + (length - age).max(0);
        let new = self.inserts.drain(..).map(|(insert, age)| TimedInsert { insert, time: time(age), is_repeat: false });
        self.attacher.attach(new.collect(), stamp.segment)
    }

    /// The frames that follow the last one: subtitles that are made of its captions, inserts, and what cues mean.
    pub fn pop_added(&mut self) -> Option<(Sample, Stamp)> {
        self.annotator.pop()
    }

    pub fn fragment(&mut self, data: &[u8], seconds: f64) -> Stamp {
        let span = ts::span(data);
        let before = std::mem::replace(&mut self.last_seconds, seconds);
        let declared = self.current.map(|current| current.time + (before.min(3600.0) * SECOND as f64) as Micros);
        let mut time = declared.or(self.past.end).or(span.map(|(first, _)| first)).unwrap_or(0).min(MAX_TIME);
        let mut has_jumped = false;
        if let (Some(((began, ended), at)), Some((first, _))) = (self.timed, span) {
            // Tracks are interleaved loosely, so only after a fragment of some length is a small step back a jump.
            let is_repeat = ts::elapsed(began, first) <= 0 && ts::elapsed(began, ended) > 3 * SECOND / 4;
            has_jumped = is_repeat || !(-SECOND..(time - at).max(2 * SECOND)).contains(&ts::elapsed(ended, first));
            time = if has_jumped { time } else { (at + ts::elapsed(began, first)).max(0) };
        }
        self.timed = span.map(|span| (span, time)).or(self.timed);
        let next = match self.current {
            None => self.first(time),
            Some(current) => Stamp {
                segment: current.segment + Stamp::parts(before, self.target),
                discontinuity_sequence: current.discontinuity_sequence + u64::from(has_jumped),
                start: time,
                time,
                date: current.date_at(time),
                since: if has_jumped { current.date_at(time) } else { current.since },
                cuts: current.cuts.map(|cut| Cut { number: cut.number + 1, start: time }),
            },
        };
        *self.current.insert(next)
    }

    /// Also puts the frame on the stream's timeline.
    pub fn sample(&mut self, sample: Sample) -> Option<(Sample, Stamp)> {
        let sample = self.timeline.place(sample)?;
        // Metadata may run ahead of the picture, and must not end a segment for that.
        if let Some(current) = self.current.filter(|_| sample.track().kind() == Kind::Meta) {
            let stamp = Stamp { time: sample.frame.dts, ..current };
            return Some((self.annotator.push(sample, stamp)?, stamp));
        }
        let has_changed = self.tracks.as_ref().is_some_and(|tracks| !tracks.has_same_media(&sample.tracks));
        if has_changed || self.tracks.is_none() {
            self.tracks = Some(sample.tracks.clone());
        }
        let frame = &sample.frame;
        let is_video = sample.track().kind() == Kind::Video;
        let is_leading = sample.tracks.first(Kind::Video).is_some_and(|first| first.id == frame.track);
        let role = match (sample.is_entry(), is_leading) {
            (true, _) => Role::Entry,
            (false, true) => Role::Picture,
            (false, false) => Role::Follower,
        };
        let other = (is_video && !is_leading).then_some((frame.track, frame.is_key));
        let (time, shown) = (frame.dts, frame.dts + frame.cts_offset);
        if sample.leads() {
            let step = self.lead_time.replace(time).map_or(frame.duration, |before| time - before);
            self.horizon = self.horizon.max(shown + step.min(SECOND));
            if frame.is_key && self.current.is_some_and(|current| self.annotator.is_splice(current.date_at(shown))) {
                self.splice = Some(time);
            }
            for (insert, _) in self.inserts.drain(..) {
                // An encoder can still make a keyframe of a picture that it has not been given.
                let time = if insert.is_cue() { self.horizon } else { time };
                self.annotator.insert(TimedInsert { insert, time, is_repeat: false });
            }
        }
        let stamp = self.stamp(time, role, has_changed, other);
        Some((self.annotator.push(sample, stamp)?, stamp))
    }

    /// `arrival` is on any clock that runs steadily.
    pub fn batch(&mut self, batch: &rtp::Batch, arrival: Micros) -> Stamp {
        let time = self.rtp.time_of(batch, arrival);
        let before = std::mem::replace(&mut self.layers, batch.layers);
        let has_changed = before.is_layered() && before != batch.layers;
        self.others.retain(|track, _| batch.layers.iter().any(|layer| rtp::track_of(layer) == *track));
        let is_video = batch.kind == rtp::Kind::Video;
        let is_other = is_video && batch.layers.iter().next() != Some(batch.layer);
        let role = match (is_video && !is_other || !self.rtp.has_video(), batch.has_keyframe) {
            (true, true) => Role::Entry,
            (true, false) => Role::Picture,
            (false, _) => Role::Follower,
        };
        if role == Role::Entry && self.attacher.take_splice(time) {
            self.splice = Some(time);
        }
        self.stamp(time, role, has_changed, is_other.then(|| (rtp::track_of(batch.layer), batch.has_keyframe)))
    }

    /// `other` is set for a video track that is not the first, with whether this is a keyframe of it.
    fn stamp(&mut self, time: Micros, role: Role, has_changed: bool, other: Option<(u8, bool)>) -> Stamp {
        let mut stamp = self.cut(time, role, has_changed);
        if has_changed {
            self.announced_at = stamp.cuts.map(|cut| cut.number);
        }
        if let Some((track, is_key)) = other {
            let role = if is_key { Role::Entry } else { Role::Picture };
            // A new track may lag. It is numbered from where it was announced, so that aligned renditions agree.
            let numbers = self.past.next_numbers_of.get(&track).copied().unwrap_or(self.announced_at);
            let fresh = Cutter::new(numbers, time, role, stamp.discontinuity_sequence);
            let cutter = self.others.entry(track).or_insert(fresh);
            stamp.cuts = cutter.advance((time, role), stamp.discontinuity_sequence, self.target, self.splice);
        }
        stamp
    }

    fn first(&self, time: Micros) -> Stamp {
        Stamp {
            segment: self.past.next_segment,
            discontinuity_sequence: self.past.discontinuity_sequence,
            start: time,
            time,
            date: self.past.end_date,
            since: self.past.end_date,
            cuts: self.past.next_numbers.map(|number| Cut { number, start: time }),
        }
    }

    fn cut(&mut self, time: Micros, role: Role, has_changed: bool) -> Stamp {
        let last = self.current.unwrap_or_else(|| self.first(time));
        let is_break = has_changed || time - last.start > self.target + ROUNDING;
        let discontinuity_sequence = last.discontinuity_sequence + u64::from(is_break);
        let fresh = Cutter::new(self.past.next_numbers, time, role, discontinuity_sequence);
        let cuts =
            self.leading.get_or_insert(fresh).advance((time, role), discontinuity_sequence, self.target, self.splice);
        let Cut { number, start } = cuts[Tier::Short as usize];
        let segment = last.segment + (number - last.cut(Tier::Short).number);
        let date = last.date_at(start);
        let since = if is_break { date } else { last.since };
        *self.current.insert(Stamp { segment, discontinuity_sequence, start, time, date, since, cuts })
    }
}
