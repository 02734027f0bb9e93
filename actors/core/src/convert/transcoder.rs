//! Converts one audio track through ffmpeg, to bytes that are the same on every node.
//!
//! An encoder's output depends on all that it has seen, and nodes join a stream at different times. So the stream's
//! clock is divided into periods, and each gets an ffmpeg of its own. That also gets the audio on both sides of its
//! period, so that the periods join without a seam.

use std::{
    collections::VecDeque,
    ops::Range,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    process::{ChildStdin, ChildStdout},
};
use weir_media::{
    Codec, Demuxer, Frame, MILLISECOND, Micros, SECOND, Sample, Track, TrackAssembler, matroska, rescale, ts::TsDemuxer,
};

use crate::ffmpeg::{Ffmpeg, Priority, Process};

/// These two are whole numbers of AAC and of Opus frames. Nodes must agree on them.
const PERIOD: Micros = 2560 * MILLISECOND;
const PRE_ROLL: Micros = 320 * MILLISECOND;
const POST_ROLL: Micros = 160 * MILLISECOND;
const SAMPLE_RATE: i64 = 48_000;
/// Audio is placed to the sample at first, and after that moved only if it is 20 ms off.
const COMMON_ARGUMENTS: &str = "-b:a 128k -ac 2 -af aresample=48000:async=1:min_comp=0.00001:min_hard_comp=0.02:first_pts=0 \
    -flags:a +bitexact -f mpegts -muxdelay 0 -pes_payload_size 0";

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
    /// ffmpeg has ended early or could not start. The rest of its period is silent.
    Failure,
}

pub(super) struct Transcoder {
    ffmpeg: Ffmpeg,
    codec: Codec,
    /// Oldest first. At most the last two take input.
    runs: VecDeque<Run>,
    started: u64,
    /// What the open runs are fed, and the first period that has no run.
    input: Option<(Track, Micros)>,
    /// The last frame's time.
    fed: Micros,
}

/// One ffmpeg, for one period.
struct Run {
    number: u64,
    period: Micros,
    /// The part of the period that it has had input for.
    covered: Range<Micros>,
    /// From the stream's clock to the frames' own.
    offset: Micros,
    is_closed: bool,
    unwritten: Vec<u8>,
    input: Option<ChildStdin>,
    /// Unset once ffmpeg has ended.
    output: Option<(ChildStdout, Process)>,
    demuxer: TsDemuxer,
    assembler: TrackAssembler,
    /// Where the next frame begins, from the start of the pre-roll.
    samples: i64,
}

impl Transcoder {
    pub fn new(ffmpeg: Ffmpeg, codec: Codec) -> Self {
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
        let open = self.runs.iter().find(|run| !run.is_closed && time < run.period + PERIOD);
        open.map_or((self.started, Micros::MIN), |run| (run.number, time))
    }

    /// `time` is on the clock that all nodes share.
    pub fn feed(&mut self, sample: &Sample, time: Micros) {
        if self.input.as_ref().is_some_and(|(track, _)| track != sample.track()) || time < self.fed - SECOND / 2 {
            self.close();
        }
        self.fed = time;
        let mut next = self.input.take().map_or(Micros::MIN, |(_, next)| next).max(time - time.rem_euclid(PERIOD));
        while next - PRE_ROLL <= time {
            self.start(sample, time, next);
            next += PERIOD;
        }
        self.input = Some((sample.track().clone(), next));
        for run in self.runs.iter_mut().filter(|run| !run.is_closed) {
            run.is_closed = time >= run.period + PERIOD + POST_ROLL;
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
        self.runs.pop_front();
    }

    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Output> {
        let mut has_moved = false;
        for run in &mut self.runs {
            has_moved |= run.exchange(cx);
        }
        let Some(run) = self.runs.front_mut() else { return Poll::Pending };
        if let Some((frame, time)) = run.pop() {
            return Poll::Ready(Output::Frame(frame, time));
        }
        let is_complete = run.is_closed && run.position() >= run.covered.end;
        if is_complete || run.output.is_none() {
            // At the end of its input, an encoder may leave out a last part of a frame. A stream may also end before
            // the period begins.
            let has_failed = !run.is_closed || !run.covered.is_empty() && run.position() + POST_ROLL < run.covered.end;
            self.runs.pop_front();
            return Poll::Ready(if has_failed { Output::Failure } else { Output::Step });
        }
        if has_moved { Poll::Ready(Output::Step) } else { Poll::Pending }
    }

    fn start(&mut self, first: &Sample, time: Micros, period: Micros) {
        let (encoder, delay) = match self.codec {
            Codec::Opus => ("-c:a libopus -compression_level 5", 312),
            _ => ("-c:a aac -aac_coder fast", 1024),
        };
        let spawned = self.ffmpeg.spawn(Priority::Live, encoder.split(' ').chain(COMMON_ARGUMENTS.split(' ')));
        let spawned = spawned.inspect_err(|error| crate::throttled!(warn, %error, "cannot start ffmpeg")).ok();
        let (input, output) = spawned.map(|(process, input, output)| (input, (output, process))).unzip();
        self.runs.push_back(Run {
            number: self.started,
            period,
            covered: period.max(time - rescale(delay, SAMPLE_RATE, SECOND))..period,
            offset: first.frame.dts - time,
            is_closed: false,
            unwritten: matroska::precise_init(std::slice::from_ref(first.track())),
            input,
            output,
            demuxer: TsDemuxer::default(),
            assembler: TrackAssembler::default(),
            samples: -delay,
        });
        self.started += 1;
    }
}

impl Run {
    fn position(&self) -> Micros {
        self.period - PRE_ROLL + rescale(self.samples, SAMPLE_RATE, SECOND)
    }

    fn feed(&mut self, sample: &Sample, time: Micros) {
        let mut shifted = sample.clone();
        shifted.frame.dts = time - (self.period - PRE_ROLL);
        self.unwritten.extend(matroska::precise_frame_header(&shifted));
        self.unwritten.extend(&sample.frame.data);
        self.covered.end = (time + sample.frame.duration).clamp(self.covered.end, self.period + PERIOD);
    }

    fn pop(&mut self) -> Option<(Frame, Micros)> {
        loop {
            // The input that tells whether a frame is covered may be yet to come.
            if self.position() >= self.covered.end.max(self.period) {
                return None;
            }
            let made = self.assembler.pop()?;
            let time = self.position();
            let samples = i64::from(made.track().samples_in(&made.frame.data).unwrap_or(0));
            self.samples += samples;
            if self.covered.contains(&time) {
                let duration = made.track().duration_of(samples);
                return Some((Frame { dts: time + self.offset, duration, ..made.frame }, time));
            }
        }
    }

    /// Writes and reads a little. Returns whether anything moved.
    fn exchange(&mut self, cx: &mut Context<'_>) -> bool {
        let mut has_moved = false;
        if let Some(input) = self.input.as_mut().filter(|_| !self.unwritten.is_empty())
            && let Poll::Ready(written) = Pin::new(input).poll_write(cx, &self.unwritten)
        {
            // The end of the output tells of a failure.
            self.unwritten.drain(..written.unwrap_or(self.unwritten.len()));
            has_moved = true;
        }
        self.input.take_if(|_| self.is_closed && self.unwritten.is_empty());
        let mut buffer = [0; 4096];
        let mut made = ReadBuf::new(&mut buffer);
        if let Some((output, _)) = &mut self.output
            && let Poll::Ready(read) = Pin::new(output).poll_read(cx, &mut made)
        {
            let made = made.filled();
            if read.is_err() || made.is_empty() || self.demuxer.push(made, &mut self.assembler).is_err() {
                self.output = None;
            }
            has_moved = true;
        }
        has_moved
    }
}
