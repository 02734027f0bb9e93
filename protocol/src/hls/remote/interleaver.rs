//! Makes one stream of a variant's frames and those of its audio renditions.
//!
//! Each media playlist is a *lane*, and the variant's own is the first. Their timestamps are on one clock, which jumps
//! at each discontinuity. Lanes count those differently, or leave them unmarked, so only the timestamps are believed:
//! the first lane to jump decides how the new clock follows on the old, and the others take that over.

use std::{
    collections::{BTreeMap, VecDeque},
    ops::Range,
};

use weir_media::{Kind, Language, MILLISECOND, Micros, SECOND, Sample, Track, Tracks};

use super::Sound;

/// The 33 bits of MPEG-TS.
const WRAP: Micros = (1 << 33) * 100 / 9;
/// Where a lane's next frames may begin on the same clock, from the end of its last. Segments may be missing between.
const GOES_ON: Range<Micros> = -SECOND..60 * SECOND;
/// The same after a marked discontinuity.
const SEAMLESS: Range<Micros> = -SECOND / 2..SECOND / 2;
/// Where they may begin on the clock that another lane has jumped to.
const SAME_JUMP: Range<Micros> = -3 * SECOND..30 * SECOND;
/// Where a lane that joins may begin, from where the stream is.
const SAME_CLOCK: Range<Micros> = -60 * SECOND..60 * SECOND;
/// Lanes that jump within this of each other are at the same discontinuity.
const SAME_PLACE: Micros = 5 * SECOND;
const USUAL_FRAME: Micros = 40 * MILLISECOND;
/// The audio renditions' ids are above those of a demuxer, in the order of the sounds.
const FIRST_SOUND: u8 = 32;
/// For further tracks of the variant's own segments.
const AFTER_SOUNDS: u8 = 64;

/// Frames on one clock, in the order of their times.
pub struct Run {
    samples: VecDeque<Sample>,
    is_discontinuous: bool,
}

/// Puts a segment's frames in order, since muxers put sound some way from its pictures. No track's own order changes.
pub fn runs(samples: Vec<Sample>, is_discontinuous: bool) -> Vec<Run> {
    let mut runs = vec![Vec::new()];
    // Each track's run, and its latest time in that.
    let mut places = BTreeMap::<u8, (usize, Micros)>::new();
    let mut last = (0, Micros::MIN);
    for sample in samples {
        let time = sample.frame.dts;
        // Metadata may be stamped with any time, and stays beside what came before it.
        if sample.track().kind() != Kind::Meta {
            last = match places.get(&sample.frame.track) {
                Some(&(run, latest)) if GOES_ON.contains(&(time - latest)) => (run, latest.max(time)),
                Some(&(run, _)) => (run + 1, time),
                None => (runs.len() - 1, time),
            };
            places.insert(sample.frame.track, last);
        }
        runs.resize_with(runs.len().max(last.0 + 1), Vec::new);
        runs[last.0].push((last.1, sample));
    }
    let sorted = |(index, mut run): (usize, Vec<(Micros, Sample)>)| {
        run.sort_by_key(|(time, _)| *time);
        let samples = run.into_iter().map(|(_, sample)| sample).collect();
        Run { samples, is_discontinuous: is_discontinuous && index == 0 }
    };
    runs.into_iter().filter(|run| !run.is_empty()).enumerate().map(sorted).collect()
}

#[derive(Default)]
struct Lane {
    /// Its place among the sounds, if it has one of them.
    sound: Option<(u8, Option<Language>)>,
    samples: VecDeque<Sample>,
    later: VecDeque<Run>,
    tracks: Tracks,
    /// Added to its timestamps.
    shift: Option<Micros>,
    /// Its timestamps fit no other lane's, so it was put where the stream was.
    is_guessed: bool,
    end: Micros,
    frame_duration: Option<Micros>,
    /// The others do not wait for it.
    is_absent: bool,
    failure: Option<String>,
}

/// The latest jump of the clock.
#[derive(Clone, Copy)]
struct Jump {
    lane: usize,
    at: Micros,
    shift: Micros,
}

pub struct Interleaver {
    lanes: Vec<Lane>,
    notes: Vec<String>,
    tracks: Tracks,
    latest: Option<Jump>,
    /// The time of the last frame that came out.
    position: Option<Micros>,
}

impl Interleaver {
    /// Each sound with a URL gets a lane after the first, in their order.
    pub fn new(sounds: &[Sound], notes: Vec<String>) -> Self {
        let mut lanes = vec![Lane::default()];
        for (place, Sound { url, language }) in (FIRST_SOUND..AFTER_SOUNDS).zip(sounds) {
            let sound = Some((place, *language));
            match url {
                Some(_) => lanes.push(Lane { sound, ..Lane::default() }),
                None => lanes[0].sound = sound,
            }
        }
        Self { lanes, notes, tracks: Tracks::default(), latest: None, position: None }
    }

    /// Whether the lane has given out all that it had.
    pub fn is_empty(&self, lane: usize) -> bool {
        self.lanes[lane].samples.is_empty() && self.lanes[lane].later.is_empty()
    }

    pub fn push(&mut self, lane: usize, runs: Vec<Run>) {
        self.lanes[lane].later.extend(runs);
    }

    /// The others go on without the lane until it has frames again. With a failure, its track is left out meanwhile.
    pub fn pass_over(&mut self, index: usize, failure: Option<String>) {
        let lane = &mut self.lanes[index];
        // The stream begins with the first lane.
        lane.is_absent = index > 0 || self.position.is_some();
        if failure.is_some() {
            lane.failure = failure;
            lane.tracks = Tracks::default();
            self.list_tracks();
        }
    }

    /// `None` if a lane needs more.
    pub fn pop(&mut self) -> Option<Sample> {
        loop {
            if (0..self.lanes.len()).any(|index| self.is_empty(index) && !self.lanes[index].is_absent) {
                return None;
            }
            (0..self.lanes.len()).for_each(|index| self.begin_run(index));
            if self.latest.is_none() {
                continue;
            }
            let due = |(index, lane): (usize, &Lane)| Some((lane.due()?, index));
            let (time, index) = self.lanes.iter().enumerate().filter_map(due).min()?;
            let lane = &mut self.lanes[index];
            let mut sample = lane.samples.pop_front()?;
            sample.frame.dts += lane.shift?;
            if sample.track().kind() != Kind::Meta {
                lane.end = lane.end.max(time + lane.duration_of(&sample));
            }
            // Sound from before the first picture, or from a rendition that is back, comes too late.
            if index > 0 && self.position.is_none_or(|position| time < position - SECOND) {
                continue;
            }
            if lane.tracks != sample.tracks {
                lane.tracks = sample.tracks.clone();
                lane.failure = None;
                self.list_tracks();
            }
            if sample.track().kind() != Kind::Meta {
                self.position = Some(time);
            }
            if let Some(Track { id, .. }) = self.carried(index, sample.track()) {
                sample.frame.track = id;
                return Some(Sample { tracks: self.tracks.clone(), frame: sample.frame });
            }
        }
    }

    fn begin_run(&mut self, index: usize) {
        if index > 0 && self.latest.is_none() {
            return;
        }
        let lane = &mut self.lanes[index];
        let Some(run) = lane.later.pop_front_if(|_| lane.samples.is_empty()) else { return };
        lane.samples = run.samples;
        let Some(first) = lane.samples.iter().find(|sample| sample.track().kind() != Kind::Meta) else {
            // Metadata alone tells nothing of the clock.
            return lane.samples.retain(|_| lane.shift.is_some());
        };
        let (time, tracks) = (first.frame.dts, first.tracks.clone());
        let shift = self.shift_for(index, time, run.is_discontinuous);
        let lane = &mut self.lanes[index];
        (lane.shift, lane.end, lane.is_absent) = (Some(shift), time + shift, false);
        // A stream must not begin with a change of its tracks.
        if self.position.is_none() {
            (lane.tracks, lane.failure) = (tracks, None);
            self.list_tracks();
        }
    }

    fn shift_for(&mut self, index: usize, time: Micros, is_discontinuous: bool) -> Micros {
        let Some(latest) = self.latest else {
            self.latest = Some(Jump { lane: index, at: time, shift: 0 });
            return 0;
        };
        let fit = |shift: Micros, from: Micros, range: Range<Micros>| {
            let step = (time + shift - from + WRAP / 2).rem_euclid(WRAP) - WRAP / 2;
            range.contains(&step).then_some(from + step - time)
        };
        let position = self.position.unwrap_or(latest.at);
        let lane = &mut self.lanes[index];
        let own = lane.shift.and_then(|shift| fit(shift, lane.end, if is_discontinuous { SEAMLESS } else { GOES_ON }));
        if index > 0 && (lane.shift.is_none() || lane.is_absent || lane.is_guessed) {
            let shared = fit(latest.shift, position, SAME_CLOCK);
            lane.is_guessed = shared.is_none() && (lane.is_guessed || own.is_none());
            return shared
                .or(own)
                .unwrap_or(if lane.shift.is_some() { lane.end.max(position) } else { position } - time);
        }
        if let Some(own) = own.filter(|_| !is_discontinuous) {
            return own;
        }
        let end = if lane.is_absent { lane.end.max(position) } else { lane.end };
        let has_other_jumped = latest.lane != index && (end - latest.at).abs() <= SAME_PLACE;
        let may_follow = has_other_jumped || lane.is_absent || lane.shift != Some(latest.shift);
        fit(latest.shift, end, SAME_JUMP).filter(|_| may_follow).unwrap_or_else(|| {
            let shift = own.unwrap_or(end - time);
            self.latest = Some(Jump { lane: index, at: end, shift });
            shift
        })
    }

    /// A lane's track as the stream has it. Audio renditions replace the variant's own sound, unless that is one of them.
    fn carried(&self, index: usize, track: &Track) -> Option<Track> {
        let lane = &self.lanes[index];
        let has_sound = |lane: &Lane| lane.tracks.first(Kind::Audio).is_some();
        let is_first = lane.tracks.first(Kind::Audio).is_some_and(|first| first.id == track.id);
        match lane.sound {
            _ if track.kind() != Kind::Audio => (index == 0).then(|| track.clone()),
            Some((id, language)) if is_first => {
                Some(Track { id, language: language.or(track.language), ..track.clone() })
            }
            Some(_) => (index == 0).then(|| Track { id: AFTER_SOUNDS.saturating_add(track.id), ..track.clone() }),
            None => (!self.lanes[1..].iter().any(has_sound)).then(|| track.clone()),
        }
    }

    fn list_tracks(&mut self) {
        let mut tracks = Vec::new();
        let mut notes = self.notes.clone();
        for (index, lane) in self.lanes.iter().enumerate() {
            tracks.extend(lane.tracks.all().iter().filter_map(|track| self.carried(index, track)));
            notes.extend_from_slice(lane.tracks.notes());
            let language = lane.sound.and_then(|(_, language)| language);
            let name = language.map_or(index.to_string(), |language| language.to_string());
            notes.extend(lane.failure.as_ref().map(|why| format!("audio rendition {name} is left out: {why}")));
        }
        let tracks = Tracks::new(tracks, notes);
        if tracks != self.tracks {
            self.tracks = tracks;
        }
    }
}

impl Lane {
    /// When its next frame is due. Metadata is due at once.
    fn due(&self) -> Option<Micros> {
        let next = self.samples.front()?;
        Some(if next.track().kind() == Kind::Meta { Micros::MIN / 2 } else { next.frame.dts + self.shift? })
    }

    /// A segment's last picture does not say how long it lasts.
    fn duration_of(&mut self, sample: &Sample) -> Micros {
        if let Some(samples) = sample.track().samples_in(&sample.frame.data) {
            return sample.track().duration_of(samples.into());
        }
        self.frame_duration =
            Some(sample.frame.duration).filter(|known| (1..SECOND).contains(known)).or(self.frame_duration);
        self.frame_duration.unwrap_or(USUAL_FRAME)
    }
}
