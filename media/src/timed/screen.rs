//! What one track of subtitles shows, and that as WebVTT.

use std::{collections::VecDeque, fmt::Write, ops::Range};

use bytes::Bytes;

use crate::{Frame, MILLISECOND, Micros, SECOND, Sample, rescale};

pub const LONGEST_LINE: Micros = 30 * SECOND;
/// For a line that has no duration, and that no other follows. Caption decoders do the same.
const OPEN_LINE: Micros = 16 * SECOND;
const MAX_LINES: usize = 512;
const MAX_LINE_BYTES: usize = 4096;

#[derive(Debug, Clone, PartialEq)]
struct Line {
    times: Range<Micros>,
    /// The next line of its kind may end it sooner.
    is_open: bool,
    text: Bytes,
}

#[derive(Debug, Clone, Default)]
pub struct Screen(VecDeque<Line>);

impl Screen {
    /// For the subtitles at this place among them. `shift` is added to the frames' times.
    pub fn of(samples: &[Sample], place: usize, shift: Micros) -> Self {
        let mut screen = Self::default();
        for Sample { frame, tracks } in samples {
            if tracks.subtitles().nth(place).is_some_and(|track| track.id == frame.track) {
                screen.show(frame, frame.dts + shift);
            }
        }
        screen
    }

    /// `time` is the frame's decode time, on the clock that the screen is to have.
    pub fn show(&mut self, frame: &Frame, time: Micros) {
        let start = time + frame.cts_offset;
        let text = frame.data.slice(..frame.data.len().min(MAX_LINE_BYTES));
        if self.0.iter().any(|line| line.times.start == start && line.text == text) {
            return;
        }
        let is_open = frame.duration <= 0;
        for line in self.0.iter_mut().filter(|line| is_open && line.is_open) {
            line.times.end = line.times.end.min(start);
        }
        if !text.trim_ascii().is_empty() {
            let times = start..start + if is_open { OPEN_LINE } else { frame.duration };
            self.0.push_back(Line { times, is_open, text });
            self.0.drain(..self.0.len().saturating_sub(MAX_LINES));
        }
    }

    pub fn forget_before(&mut self, time: Micros) {
        self.0.retain(|line| line.times.end > time);
    }

    /// What is still shown at `time`, as frames that are decoded then. With them, a segment needs no earlier one.
    pub(super) fn repeats(&self, time: Micros) -> impl Iterator<Item = Frame> {
        self.0.iter().filter(move |line| line.times.end > time).map(move |line| Frame {
            cts_offset: line.times.start - time,
            duration: if line.is_open { 0 } else { line.times.end - line.times.start },
            data: line.text.clone(),
            ..Frame::default()
        })
    }

    /// Each line that is shown within `span`, as the payload of a WebVTT cue. One whose end is not certain is cut to it.
    pub(crate) fn cues(&self, span: Range<Micros>) -> impl Iterator<Item = (Range<Micros>, String)> {
        self.0.iter().filter_map(move |Line { times, is_open, text }| {
            let inside = times.start.max(span.start)..times.end.min(span.end);
            (!inside.is_empty()).then(|| (if *is_open { inside } else { times.clone() }, payload(text)))
        })
    }

    /// A segment of HLS. Its times count from `origin`, which must be the same for all that a line may reach into.
    pub fn webvtt(&self, span: Range<Micros>, origin: Micros) -> String {
        let ticks = rescale(origin, SECOND, 90_000).rem_euclid(1 << 33);
        let clock = |time: Micros| {
            let millis = rescale(time - origin, MILLISECOND, 1).max(0);
            let seconds = millis / 1000;
            format!("{:02}:{:02}:{:02}.{:03}", seconds / 3600, seconds / 60 % 60, seconds % 60, millis % 1000)
        };
        let mut file = format!("WEBVTT\nX-TIMESTAMP-MAP=MPEGTS:{ticks},LOCAL:00:00:00.000\n\n");
        for (times, payload) in self.cues(span) {
            let [start, end] = [times.start, times.end].map(clock);
            if start != end {
                let _ = write!(file, "{start} --> {end}\n{payload}\n\n");
            }
        }
        file
    }
}

/// An empty line would end the cue, and let the text begin one of its own.
fn payload(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let lines = text.split(['\n', '\r']).map(|line| line.replace(char::is_control, " ").trim().to_owned());
    lines.filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n")
}
