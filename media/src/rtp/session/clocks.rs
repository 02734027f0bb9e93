//! Puts the timestamps of a sender's video and audio on one timeline, and keeps them in step by its reports.

use bytes::Bytes;

use super::wire::Report;
use crate::{Kind, MILLISECOND, Micros, SECOND, rescale};

/// The time of the first frame. It leaves room for a track that turns out to begin earlier.
const START: Micros = MAX_SKEW;
/// Reports that would put the tracks further apart than this, as they arrive, are wrong.
const MAX_SKEW: Micros = 3 * SECOND;
/// A smaller error is left alone, and a greater one than `MAX_EASED` is mended in one step.
const MIN_EASED: Micros = 5 * MILLISECOND;
const MAX_EASED: Micros = 200 * MILLISECOND;
const MAX_FIRST_EASED: Micros = 40 * MILLISECOND;
/// How far one picture may be moved to bring the tracks in step.
const MAX_SLEW: Micros = 2 * MILLISECOND;
/// A longer wait for a frame is a pause of the sender, and not of the path.
const PAUSE: Micros = SECOND / 2;
const MAX_DOUBTED: usize = 32;

/// A picture, or a packet of sound.
pub(super) struct Unit {
    pub timestamp: u32,
    pub arrival: Micros,
    pub data: Bytes,
    pub is_key: bool,
    pub follows_loss: bool,
}

#[derive(Default)]
pub(super) struct Clocks {
    video: Clock,
    audio: Clock,
    /// How much too late the video was by the last pair of reports that could be true.
    error: Option<Micros>,
    /// What is left of that to ease out.
    easing: Micros,
}

#[derive(Default)]
struct Clock {
    rate: i64,
    has_begun: bool,
    /// The last timestamp that was believed, the same counted on past the wrap, and when it came.
    timestamp: u32,
    ticks: i64,
    arrival: Micros,
    shift: Micros,
    newest: Micros,
    /// For video the mean step between frames, and for audio the last.
    step: Micros,
    /// The longest recent step.
    peak: Micros,
    reorders: bool,
    /// The units of a frame with an odd time. The next tells whether the clock has jumped, or only this one has strayed.
    doubted: Vec<Unit>,
    /// The timestamp at which playing was said to start.
    origin: Option<u32>,
    /// Unset once it has been compared with the other track's.
    report: Option<Report>,
}

impl Clocks {
    pub fn declare(&mut self, kind: Kind, rate: u32) {
        let step = 100 * MILLISECOND;
        *self.both(kind).0 = Clock { rate: rate.into(), step, peak: step, ..Clock::default() };
    }

    pub fn held(&self) -> usize {
        [&self.video, &self.audio].into_iter().flat_map(|clock| &clock.doubted).map(|unit| unit.data.len()).sum()
    }

    pub fn set_origin(&mut self, kind: Kind, timestamp: u32) {
        self.both(kind).0.origin = Some(timestamp);
    }

    /// Audio keeps its own pace, since each change of it is heard.
    pub fn report(&mut self, kind: Kind, report: Report) {
        self.both(kind).0.report = Some(report);
        let Self { video, audio, .. } = self;
        let (true, Some(of_video), Some(of_audio)) = (video.has_begun && audio.has_begun, video.report, audio.report)
        else {
            return;
        };
        (video.report, audio.report) = (None, None);
        let error = video.delay(of_video) - audio.delay(of_audio);
        if (video.lead() - audio.lead() - error).abs() > MAX_SKEW {
            return;
        }
        // A camera that sets its wall clock between two reports gives one false pair, so two must agree.
        let (agreed, most_eased) = match self.error.replace(error) {
            None => (error, MAX_FIRST_EASED),
            Some(before) => (error.clamp(before.min(0), before.max(0)), MAX_EASED),
        };
        self.easing = if (MIN_EASED..=most_eased).contains(&agreed.abs()) { agreed } else { 0 };
        if agreed.abs() > most_eased {
            // Time cannot go back, so the track that is early waits.
            let early = if agreed > 0 { audio } else { video };
            early.shift += agreed.abs();
            early.newest += agreed.abs();
            self.error = Some(error - agreed);
        }
    }

    /// `take` gets each unit whose time is settled.
    pub fn place(&mut self, kind: Kind, unit: Unit, take: &mut impl FnMut(Micros, Unit)) {
        if !self.both(kind).0.has_begun {
            self.begin(kind, &unit);
        }
        if kind == Kind::Video {
            let most = MAX_SLEW.min(self.video.step / 8).max(0);
            let slew = self.easing.clamp(-most, most);
            self.easing -= slew;
            self.video.shift -= slew;
        }
        let (clock, other) = self.both(kind);
        let mut doubted = std::mem::take(&mut clock.doubted);
        if let Some(first) = doubted.first() {
            if first.timestamp == unit.timestamp && doubted.len() < MAX_DOUBTED {
                doubted.push(unit);
                clock.doubted = doubted;
                return;
            }
            let time = clock.settle(kind, first, unit.timestamp, other);
            doubted.into_iter().for_each(|unit| take(time, unit));
        }
        let step = clock.step_to(unit.timestamp);
        let waited = unit.arrival - clock.arrival;
        let most = clock.longest_step(kind);
        let least = if kind == Kind::Video { -most } else { 0 };
        if (least..=most).contains(&step) || waited > PAUSE && (step - waited).abs() <= most {
            take(clock.follow(kind, &unit), unit);
        } else {
            clock.doubted.push(unit);
        }
    }

    fn both(&mut self, kind: Kind) -> (&mut Clock, &Clock) {
        if kind == Kind::Video { (&mut self.video, &self.audio) } else { (&mut self.audio, &self.video) }
    }

    /// The second track begins where the reports put it, or else the stated origins, or else its arrival.
    fn begin(&mut self, kind: Kind, unit: &Unit) {
        let (clock, other) = self.both(kind);
        (clock.has_begun, clock.timestamp, clock.arrival) = (true, unit.timestamp, unit.arrival);
        let by_arrival = if other.has_begun { other.lead() + unit.arrival } else { START };
        let by = |pair: Option<(Report, Report)>| {
            let time = pair.filter(|_| other.has_begun).map(|(own, others)| other.delay(others) - clock.delay(own));
            time.filter(|time| (time - by_arrival).abs() <= MAX_SKEW)
        };
        let origin = |clock: &Clock| clock.origin.map(|timestamp| Report { wall: 0, timestamp });
        let by_reports = by(clock.report.zip(other.report));
        clock.shift = by_reports.or(by(origin(clock).zip(origin(other)))).unwrap_or(by_arrival);
        clock.newest = clock.shift;
        if by_reports.is_some() {
            (self.video.report, self.audio.report, self.error) = (None, None, Some(0));
        }
    }
}

impl Clock {
    fn time_of(&self, timestamp: u32) -> Micros {
        self.shift + rescale(self.ticks + i64::from(timestamp.wrapping_sub(self.timestamp) as i32), self.rate, SECOND)
    }

    fn step_to(&self, timestamp: u32) -> Micros {
        self.time_of(timestamp) - self.time_of(self.timestamp)
    }

    /// The timeline, less the sender's wall clock. Tracks are in step when theirs are equal.
    fn delay(&self, report: Report) -> Micros {
        self.time_of(report.timestamp) - report.wall
    }

    /// The timeline, less the clock of arrivals.
    fn lead(&self) -> Micros {
        self.newest - self.arrival
    }

    /// Up to 16 B-frames lie between two other pictures.
    fn longest_step(&self, kind: Kind) -> Micros {
        match kind {
            Kind::Video => (self.step * if self.reorders { 18 } else { 6 }).max(SECOND / 4),
            _ => self.peak * 3 / 2 + 10 * MILLISECOND,
        }
    }

    /// Believes a unit's timestamp, and returns its time.
    fn follow(&mut self, kind: Kind, unit: &Unit) -> Micros {
        let step = self.step_to(unit.timestamp).min(SECOND);
        self.reorders |= step < 0;
        if step != 0 {
            self.step = if kind == Kind::Video { self.step + (step - self.step) / 32 } else { step };
            self.peak = step.max(self.peak - self.peak / 16);
        }
        self.ticks += i64::from(unit.timestamp.wrapping_sub(self.timestamp) as i32);
        (self.timestamp, self.arrival) = (unit.timestamp, unit.arrival);
        let time = self.time_of(unit.timestamp);
        self.newest = self.newest.max(time);
        time
    }

    /// The time of a unit that was doubted, now that the next one's timestamp is known.
    fn settle(&mut self, kind: Kind, unit: &Unit, next: u32, other: &Self) -> Micros {
        let (step, span, most) = (self.step_to(unit.timestamp), self.step_to(next), self.longest_step(kind));
        let is_between = (0..=span).contains(&step);
        let is_apart = if kind == Kind::Video { (step - span).abs() > most / 2 } else { span >= 0 };
        if span.abs() <= 2 * most && is_apart && !is_between {
            return self.time_of(self.timestamp) + span / 2;
        }
        let waited = unit.arrival - self.arrival;
        let latest = (self.newest + waited).max(if other.has_begun { other.newest } else { 0 }) + MAX_SKEW / 2;
        if step > 0 && self.time_of(unit.timestamp) <= latest {
            return self.follow(kind, unit);
        }
        self.newest += if waited > PAUSE + self.step { waited } else { self.step.max(MILLISECOND) };
        (self.timestamp, self.ticks, self.arrival, self.shift) = (unit.timestamp, 0, unit.arrival, self.newest);
        self.newest
    }
}
