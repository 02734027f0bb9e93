//! Converts one audio track, in runs. Where ffmpeg does that, the bytes are the same on every node.
//!
//! An encoder's output depends on all that it has seen, and nodes join a stream at different times. So the stream's
//! clock is divided into periods, and each gets an ffmpeg of its own. That also gets the audio on both sides of its
//! period, so that the periods join without a seam. The node's own Opus reaches no cache, so its run has no end.

use std::{
    collections::VecDeque,
    ops::Range,
    task::{Context, Poll},
};

use weir_media::{Codec, Frame, MILLISECOND, Micros, SECOND, Sample, Track, rescale};

use super::engine::{Engine, delay, needs_ffmpeg};
use crate::ffmpeg::Ffmpeg;

/// These two are whole numbers of AAC and of Opus frames. Nodes must agree on them.
const PERIOD: Micros = 2560 * MILLISECOND;
const PRE_ROLL: Micros = 320 * MILLISECOND;
const POST_ROLL: Micros = 160 * MILLISECOND;
const SAMPLE_RATE: i64 = 48_000;
/// A run without end begins this long before its first input, which leaves room for the encoder's delay.
const LEAD: Micros = 20 * MILLISECOND;
const NEVER: Micros = Micros::MAX / 2;

/// The time from which the output is the same as on other nodes, if the input was joined at `time`.
pub(super) fn exact_from(time: Micros) -> Micros {
    ((time + PRE_ROLL).div_euclid(PERIOD) + 1) * PERIOD
}

/// How far the conversion has come: the number of a run, and a time in it.
pub(super) type Progress = (u64, Micros);

pub(super) enum Output {
    /// With its time on the stream's clock.
    Frame(Frame, Micros),
    /// Something has happened, which may be worth another look at the progress.
    Step,
    /// A run has ended early or could not start. The rest of its period is silent.
    Failure,
}

pub(super) struct Transcoder {
    ffmpeg: Option<Ffmpeg>,
    codec: Codec,
    /// Oldest first. At most the last two take input.
    runs: VecDeque<Run>,
    started: u64,
    /// What the open runs are fed, and the first period that has no run.
    input: Option<(Track, Micros)>,
    /// The last frame's time.
    fed: Micros,
}

/// One engine, for one period.
struct Run {
    number: u64,
    period: Range<Micros>,
    /// The part of the period that it has had input for.
    covered: Range<Micros>,
    /// From the stream's clock to the frames' own.
    offset: Micros,
    is_closed: bool,
    engine: Engine,
    /// Where the next frame begins, from the start of the pre-roll.
    samples: i64,
}

impl Transcoder {
    pub fn new(ffmpeg: Option<Ffmpeg>, codec: Codec) -> Self {
        Self { ffmpeg, codec, runs: VecDeque::new(), started: 0, input: None, fed: 0 }
    }

    pub fn runs(&self) -> usize {
        self.runs.len()
    }

    /// Everything before this has come out.
    pub fn progress(&self) -> Progress {
        self.runs.front().map_or((u64::MAX, 0), |run| (run.number, run.position()))
    }

    /// The progress at which no more than `lag` of the input so far is still inside.
    pub fn goal(&self, lag: Micros) -> Progress {
        let time = self.fed - lag;
        let open = self.runs.iter().find(|run| !run.is_closed && time < run.period.end);
        open.map_or((self.started, Micros::MIN), |run| (run.number, time))
    }

    /// `time` is on the clock that all nodes share.
    pub fn feed(&mut self, sample: &Sample, time: Micros) {
        let follows = (self.fed - SECOND / 2..self.fed + PERIOD).contains(&time);
        if !follows || self.input.as_ref().is_some_and(|(track, _)| track != sample.track()) {
            self.close();
        }
        self.fed = time;
        let has_periods = needs_ffmpeg(sample.track(), self.codec);
        let first = if has_periods { time - time.rem_euclid(PERIOD) } else { time - LEAD };
        let mut next = self.input.take().map_or(Micros::MIN, |(_, next)| next).max(first);
        while next - PRE_ROLL <= time {
            let end = if has_periods { next + PERIOD } else { NEVER };
            self.start(sample, time, next..end);
            next = end;
        }
        self.input = Some((sample.track().clone(), next));
        for run in self.runs.iter_mut().filter(|run| !run.is_closed) {
            run.is_closed = time >= run.period.end + POST_ROLL;
            if !run.is_closed {
                run.feed(sample, time);
            }
        }
    }

    /// What is fed after this has nothing to do with what was before.
    pub fn close(&mut self) {
        self.input = None;
        self.runs.iter_mut().for_each(|run| run.is_closed = true);
    }

    /// Kills the ffmpeg that is being waited for.
    pub fn give_up(&mut self) {
        self.end_run();
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Output> {
        let mut has_moved = false;
        for run in &mut self.runs {
            has_moved |= run.engine.exchange(cx, run.is_closed);
        }
        let Some(run) = self.runs.front_mut() else { return Poll::Pending };
        if let Some((frame, time)) = run.pop() {
            return Poll::Ready(Output::Frame(frame, time));
        }
        let is_complete = run.is_closed && run.position() >= run.covered.end;
        if is_complete || run.engine.is_over() {
            // At the end of its input, an encoder may leave out a last part of a frame. A stream may also end before
            // the period begins.
            let has_failed = !run.is_closed || !run.covered.is_empty() && run.position() + POST_ROLL < run.covered.end;
            self.end_run();
            return Poll::Ready(if has_failed { Output::Failure } else { Output::Step });
        }
        if has_moved { Poll::Ready(Output::Step) } else { Poll::Pending }
    }

    fn start(&mut self, first: &Sample, time: Micros, period: Range<Micros>) {
        let delay = delay(self.codec);
        self.runs.push_back(Run {
            number: self.started,
            covered: period.start.max(time - rescale(delay, SAMPLE_RATE, SECOND))..period.start,
            period,
            offset: first.frame.dts - time,
            is_closed: false,
            engine: Engine::start(self.ffmpeg.as_ref(), first.track(), self.codec),
            samples: -delay,
        });
        self.started += 1;
    }

    /// A run without end that fails is replaced a period later, as any other would be.
    fn end_run(&mut self) {
        let is_endless = self.runs.pop_front().is_some_and(|run| !run.is_closed && run.period.end == NEVER);
        if let Some((_, next)) = self.input.as_mut().filter(|_| is_endless) {
            *next = self.fed + PERIOD;
        }
    }
}

impl Run {
    fn position(&self) -> Micros {
        self.period.start - PRE_ROLL + rescale(self.samples, SAMPLE_RATE, SECOND)
    }

    fn feed(&mut self, sample: &Sample, time: Micros) {
        let mut shifted = sample.clone();
        shifted.frame.dts = time - (self.period.start - PRE_ROLL);
        self.engine.feed(&shifted);
        self.covered.end = (time + sample.frame.duration).clamp(self.covered.end, self.period.end);
    }

    fn pop(&mut self) -> Option<(Frame, Micros)> {
        loop {
            // The input that tells whether a frame is covered may be yet to come.
            if self.position() >= self.covered.end.max(self.period.start) {
                return None;
            }
            let (data, samples) = self.engine.pop()?;
            let time = self.position();
            self.samples += samples;
            if self.covered.contains(&time) {
                let duration = rescale(samples, SAMPLE_RATE, SECOND);
                return Some((
                    Frame { dts: time + self.offset, duration, is_key: true, data, ..Frame::default() },
                    time,
                ));
            }
        }
    }
}
