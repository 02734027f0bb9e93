//! Makes one steady clock of whatever times a source gives.

use std::collections::BTreeMap;

use crate::{Frame, Kind, MILLISECOND, Micros, SECOND, Sample, timed::LONGEST_LINE};

/// A longer step forward is a jump of the clock, and not elapsed time.
const LONGEST_STEP: Micros = 10 * SECOND;
const LONGEST_STEP_BACK: Micros = SECOND / 2;
/// How far the tracks of one stream may be apart.
const MAX_SKEW: Micros = 3 * SECOND;
/// Audio this near to where its samples put it is there, so times in whole milliseconds cause no clicks.
const AUDIO_SNAP: Micros = 3 * MILLISECOND;
/// Tracks on unrelated clocks that begin within this of each other have begun together.
const SAME_START: Micros = SECOND / 4;
const USUAL_FRAME: Micros = 40 * MILLISECOND;

#[derive(Clone)]
struct TrackClock {
    /// Added to the source's times. After a jump, each track keeps the old one until it has jumped too.
    shift: Micros,
    last: Micros,
    /// The last time as the source gave it.
    last_raw: Option<Micros>,
    step: Micros,
    /// The longest recent step.
    peak: Micros,
    /// Where the present run of audio began, and its samples so far.
    run: (Micros, i64),
}

#[derive(Clone, Default)]
pub struct Timeline {
    clocks: BTreeMap<u8, TrackClock>,
    shift: Option<Micros>,
    /// When the present source's first frame is shown.
    first_shown: Micros,
    /// Where the newest frame ends. Unset if the source's own clock is to be kept.
    end: Option<Micros>,
    /// Whether a frame lasts as long as it says, however long that is.
    trusts_durations: bool,
}

impl Timeline {
    pub fn continuing(end: Option<Micros>) -> Self {
        Self { end, ..Self::default() }
    }

    /// For a file whose clock cannot jump, in which a still picture may last for minutes.
    pub(crate) fn trusting_durations() -> Self {
        Self { trusts_durations: true, ..Self::default() }
    }

    pub fn end(&self) -> Option<Micros> {
        self.end
    }

    /// The next frame follows on `end`, whatever its time says.
    pub fn restart(&mut self, end: Option<Micros>) {
        self.shift = None;
        self.end = self.end.max(end);
    }

    /// Sets the frame's time, and its duration unless that is known. Audio that repeats what has been is dropped.
    pub fn place(&mut self, mut sample: Sample) -> Option<Sample> {
        let id = sample.frame.track;
        let kind = sample.track().kind();
        let raw = sample.frame.dts;
        let shift = self.shift_for(&sample.frame, kind);
        let mut time = raw + shift;
        let fresh = TrackClock { shift, last: -1, last_raw: None, step: 0, peak: USUAL_FRAME, run: (time, 0) };
        let clock = self.clocks.entry(id).or_insert(fresh);
        clock.shift = shift;
        // Encoders that stamp by the wall clock give a burst of audio frames one time.
        if kind == Kind::Audio && clock.last_raw.replace(raw) == Some(raw) && clock.last - time < LONGEST_STEP_BACK {
            time = clock.run.0 + sample.track().duration_of(clock.run.1);
        }
        let known =
            Some(sample.frame.duration).filter(|known| *known > 0 && (self.trusts_durations || *known <= LONGEST_STEP));
        let (placed, duration) = match (kind, sample.track().samples_in(&sample.frame.data)) {
            (Kind::Audio, _) if time <= clock.last => return None,
            (_, Some(samples)) => {
                let expected = clock.run.0 + sample.track().duration_of(clock.run.1);
                let placed = if (time - expected).abs() <= AUDIO_SNAP { expected } else { time };
                if placed != expected {
                    clock.run = (time, 0);
                }
                clock.run.1 += i64::from(samples);
                (placed.max(clock.last + 1), sample.track().duration_of(samples.into()))
            }
            (Kind::Meta, _) => (time.max(clock.last).max(0), sample.frame.duration.clamp(0, LONGEST_LINE)),
            _ => {
                let placed = if time > clock.last { time } else { clock.last + MILLISECOND };
                sample.frame.cts_offset =
                    (sample.frame.cts_offset - (placed - time)).max(sample.frame.cts_offset.min(0));
                (placed, known.unwrap_or(clock.guess_duration(placed)))
            }
        };
        clock.last = placed;
        if kind != Kind::Meta {
            let length = if kind == Kind::Video && known.is_none() && clock.step > 0 {
                clock.step.min(duration)
            } else {
                duration
            };
            self.end = self.end.max(Some(placed + length));
        }
        sample.frame.dts = placed;
        sample.frame.duration = duration;
        Some(sample)
    }

    fn shift_for(&mut self, frame: &Frame, kind: Kind) -> Micros {
        let (id, raw) = (frame.track, frame.dts);
        let (Some(latest), Some(end)) = (self.shift, self.end) else {
            let shift = self.end.unwrap_or(raw.max(0)) - raw;
            self.clocks.values_mut().for_each(|clock| clock.shift = shift);
            self.first_shown = raw + shift + frame.cts_offset;
            return *self.shift.insert(shift);
        };
        let clock = self.clocks.get(&id);
        let goes_on =
            |clock: &TrackClock, shift| (clock.last - LONGEST_STEP_BACK..end + LONGEST_STEP).contains(&(raw + shift));
        let is_near = (raw + latest - end).abs() <= MAX_SKEW;
        match clock {
            _ if kind == Kind::Meta => {
                if is_near {
                    latest
                } else {
                    end - raw
                }
            }
            Some(clock)
                if clock.shift != latest && is_near && (raw + clock.shift - clock.last).abs() > LONGEST_STEP_BACK =>
            {
                latest
            }
            Some(clock) if goes_on(clock, clock.shift) => clock.shift,
            None if (raw + latest - end).abs() <= LONGEST_STEP => latest,
            // A new track with a clock of its own must not move the others.
            None if end - self.first_shown < SAME_START => (self.first_shown - frame.cts_offset).max(0) - raw,
            None => self.clocks.values().map(|other| other.last).max().unwrap_or(end).min(end) - raw,
            Some(_) => *self.shift.insert(end - raw),
        }
    }
}

impl TrackClock {
    /// Media Source drops video up to the next keyframe if a frame comes more than two durations
    /// after the last, and does not mind an overlap. So an uneven track gets generous guesses.
    fn guess_duration(&mut self, time: Micros) -> Micros {
        if self.last < 0 {
            return USUAL_FRAME;
        }
        let step = (time - self.last).min(LONGEST_STEP);
        let before = std::mem::replace(&mut self.step, step);
        self.peak = if before == 0 && step > 4 * MILLISECOND { step } else { step.max(self.peak - self.peak / 64) };
        if self.peak - step <= 2 * MILLISECOND && (before == 0 || (before - step).abs() <= 2 * MILLISECOND) {
            step
        } else {
            2 * self.peak
        }
    }
}
