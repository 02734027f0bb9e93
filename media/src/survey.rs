//! Measures what a multivariant playlist says of a stream: its tracks, their rates, and how long its segments are.

use std::collections::{BTreeMap, VecDeque};

use crate::{Cut, Kind, Micros, ROUNDING, SECOND, Sample, Stamp, Tier, Track, Tracks, codec::sei};

/// Older segments no longer count.
const MEMORY: Micros = 60 * SECOND;
const MAX_SEGMENTS: usize = 64;
/// A shorter segment is mostly its keyframe, so its rate says little.
const SHORTEST_MEASURED: Micros = SECOND;
/// A video track that is listed and sends nothing is waited for this long.
const LATE_TRACK_WAIT: Micros = 12 * SECOND;

#[derive(Debug, Clone, PartialEq)]
pub struct Measure {
    pub track: Track,
    /// Of the frames alone, in bits per second.
    pub peak_rate: u64,
    pub average_rate: u64,
    pub frame_rate: f64,
    pub has_captions: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    /// The shortest whose segments all start with a keyframe, if any is.
    pub tier: Tier,
    pub has_independent_segments: bool,
    /// How far behind a player must stay if segments come whole: twice the usual one, or the longest.
    pub burst_delay: Micros,
    /// The video and audio tracks that have sent a whole segment, each with its place among the tracks of its kind.
    pub measures: Vec<(usize, Measure)>,
    pub subtitles: Vec<Track>,
}

struct Tally {
    cut: Cut,
    /// Set once the next segment has begun.
    duration: Option<Micros>,
    /// Whether it was seen from its start.
    is_whole: bool,
    is_independent: bool,
    bytes: usize,
    frames: usize,
}

#[derive(Default)]
struct TrackTallies {
    tiers: [VecDeque<Tally>; 3],
    has_captions: bool,
}

#[derive(Default)]
pub struct Survey {
    tracks: Tracks,
    tallies: BTreeMap<u8, TrackTallies>,
    discontinuity_sequence: u64,
    /// The first and the latest time seen of these tracks.
    span: (Micros, Micros),
}

impl Survey {
    /// `is_first` marks the first frame of a source. Returns whether the summary may have changed.
    pub fn push(&mut self, sample: &Sample, stamp: Stamp, is_first: bool) -> bool {
        if self.tallies.is_empty() || !self.tracks.has_same_media(&sample.tracks) {
            let is_whole = is_first || !self.tallies.is_empty();
            let span = (if is_whole { stamp.time } else { stamp.time - 1 }, stamp.time);
            *self = Self { tracks: sample.tracks.clone(), span, ..Self::default() };
        }
        self.span.1 = stamp.time;
        if std::mem::replace(&mut self.discontinuity_sequence, stamp.discontinuity_sequence)
            != stamp.discontinuity_sequence
        {
            let tiers = self.tallies.values_mut().flat_map(|tallies| &mut tallies.tiers);
            tiers.for_each(|tier| tier.retain(|tally| tally.duration.is_some()));
        }
        let tallies = self.tallies.entry(sample.frame.track).or_default();
        tallies.has_captions = tallies.has_captions || sei::has_captions(sample);
        let mut has_changed = self.tracks != sample.tracks;
        if has_changed {
            self.tracks = sample.tracks.clone();
        }
        for (tier, cut) in tallies.tiers.iter_mut().zip(stamp.cuts) {
            let is_next =
                |open: &Tally| open.cut.number != cut.number && (stamp.time >= cut.start || sample.frame.is_key);
            if tier.back().is_none_or(is_next) {
                has_changed = true;
                if let Some(open) = tier.back_mut().filter(|open| open.duration.is_none()) {
                    open.duration = Some((cut.start - open.cut.start).max(1));
                }
                tier.retain(|tally| tally.cut.start + tally.duration.unwrap_or(0) + MEMORY >= stamp.time);
                tier.drain(..tier.len().saturating_sub(MAX_SEGMENTS));
                let is_whole = is_first || cut.start >= self.span.0 || !tier.is_empty();
                tier.push_back(Tally {
                    cut,
                    duration: None,
                    is_whole,
                    is_independent: sample.frame.is_key,
                    bytes: 0,
                    frames: 0,
                });
            }
            if let Some(open) = tier.back_mut() {
                open.bytes += sample.frame.data.len();
                open.frames += 1;
            }
        }
        has_changed
    }

    /// `None` until there is a whole segment to start on. `target` is the configured target duration.
    pub fn summary(&self, target: Micros) -> Option<Summary> {
        let of_kind = |kind| self.tracks.of_kind(kind);
        let whole = |track: &Track, tier: Tier| {
            let tallies = self.tallies.get(&track.id).map(|tallies| &tallies.tiers[tier as usize]);
            tallies.into_iter().flatten().filter(|tally| tally.is_whole)
        };
        let fits = |tier: &Tier| {
            let mut all = of_kind(Kind::Video).chain(of_kind(Kind::Audio)).flat_map(|track| whole(track, *tier));
            all.all(|tally| tally.duration.unwrap_or(0) <= tier.target(target) + ROUNDING)
        };
        let is_independent =
            |tier: &Tier| of_kind(Kind::Video).flat_map(|track| whole(track, *tier)).all(|tally| tally.is_independent);
        let independent = Tier::ALL.into_iter().filter(fits).find(is_independent);
        let tier = independent.or_else(|| Tier::ALL.into_iter().find(fits)).unwrap_or(Tier::Long);
        let measure = |(place, track): (usize, &Track)| {
            let closed: Vec<_> = whole(track, tier).filter_map(|tally| Some((tally, tally.duration?))).collect();
            let has_captions = self.tallies.get(&track.id)?.has_captions;
            Some((place, Measure::of(track, &closed, has_captions)?))
        };
        let measures: Vec<_> =
            of_kind(Kind::Video).enumerate().chain(of_kind(Kind::Audio).enumerate()).filter_map(measure).collect();
        let is_pending = |track: &Track| {
            let is_sending = match self.tallies.contains_key(&track.id) {
                true => self.span.1 - self.span.0 < 2 * tier.target(target) + SECOND,
                false => track.kind() == Kind::Video && self.span.1 - self.span.0 < LATE_TRACK_WAIT,
            };
            is_sending && measures.iter().all(|(_, measure)| measure.track.id != track.id)
        };
        let is_ready = !measures.is_empty() && !of_kind(Kind::Video).chain(of_kind(Kind::Audio)).any(is_pending);
        let lead = of_kind(Kind::Video).chain(of_kind(Kind::Audio)).next();
        let mut durations: Vec<_> =
            lead.into_iter().flat_map(|lead| whole(lead, tier)).flat_map(|tally| tally.duration).collect();
        durations.sort_unstable();
        let burst_delay =
            durations.last().map_or(0, |longest| (2 * durations[(durations.len() - 1) / 2]).max(*longest));
        let (has_independent_segments, subtitles) = (independent.is_some(), self.tracks.subtitles().cloned().collect());
        is_ready.then_some(Summary { tier, has_independent_segments, burst_delay, measures, subtitles })
    }
}

impl Measure {
    /// Text weighs nothing beside a picture.
    pub fn of_subtitles(track: &Track) -> Self {
        Self { track: track.clone(), peak_rate: 256, average_rate: 256, frame_rate: 0.0, has_captions: false }
    }

    fn of(track: &Track, segments: &[(&Tally, Micros)], has_captions: bool) -> Option<Self> {
        let seconds = |duration: Micros| duration as f64 / SECOND as f64;
        let total = seconds(segments.iter().map(|(_, duration)| *duration).reduce(Micros::saturating_add)?);
        let average_rate = (segments.iter().map(|(tally, _)| tally.bytes).sum::<usize>() as f64 * 8.0 / total) as u64;
        let measured = segments.iter().filter(|(_, duration)| *duration >= SHORTEST_MEASURED);
        let peak_rate = measured.map(|(tally, duration)| (tally.bytes as f64 * 8.0 / seconds(*duration)) as u64).max();
        Some(Self {
            track: track.clone(),
            peak_rate: peak_rate.unwrap_or(0).max(average_rate),
            average_rate,
            frame_rate: segments.iter().map(|(tally, _)| tally.frames).sum::<usize>() as f64 / total,
            has_captions,
        })
    }
}
