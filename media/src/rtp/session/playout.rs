//! Gives frames what RTP does not carry: a picture its decode time, and sound an even pace.

use std::collections::VecDeque;

use crate::{Kind, MILLISECOND, Micros, SECOND, Sample, Track, decode_times::DecodeTimes};

/// Unless the headers rule out B-frames, the first frames wait for this many pictures, which show their order.
const PROBED_PICTURES: usize = 8;
const MAX_PROBED_FRAMES: usize = 128;
/// Cameras stamp sound by their wall clock. Within this of where its samples put it, it is there.
const AUDIO_JITTER: Micros = 40 * MILLISECOND;

#[derive(Default)]
pub(super) struct Playout {
    frames: VecDeque<Sample>,
    /// Unset while the first pictures are probed.
    decode_times: Option<DecodeTimes>,
    /// Where the present run of audio began, and its samples so far.
    run: Option<(Micros, i64)>,
    is_finished: bool,
}

impl Playout {
    pub fn held(&self) -> usize {
        self.frames.iter().map(|sample| sample.frame.data.len()).sum()
    }

    pub fn has_had_video(&self) -> bool {
        self.decode_times.is_some() || self.frames.iter().any(is_video)
    }

    /// The next sound does not follow on the last.
    pub fn break_sound(&mut self) {
        self.run = None;
    }

    /// A picture's `dts` and `cts_offset` add up to when it is shown.
    pub fn push(&mut self, mut sample: Sample) {
        if !is_video(&sample) {
            sample.frame.dts = self.pace(sample.track(), &sample.frame.data, sample.frame.dts);
        }
        self.frames.push_back(sample);
    }

    pub fn finish(&mut self) {
        self.is_finished = true;
    }

    pub fn pop(&mut self) -> Option<Sample> {
        if is_video(self.frames.front()?) && self.decode_times.is_none() {
            self.decode_times = Some(self.probe()?);
        }
        let mut sample = self.frames.pop_front()?;
        if let Some(decode_times) = self.decode_times.as_mut().filter(|_| is_video(&sample)) {
            let shown = shown(&sample);
            let frame = &mut sample.frame;
            frame.dts = decode_times.place(shown);
            (frame.cts_offset, frame.duration) = (shown - frame.dts, 0);
        }
        Some(sample)
    }

    fn probe(&self) -> Option<DecodeTimes> {
        let stated = self.frames.front()?.track().reorder;
        if stated == Some(0) {
            return Some(DecodeTimes::default());
        }
        let times: Vec<_> = self.frames.iter().filter(|sample| is_video(sample)).map(shown).collect();
        let is_slow = times.last()? - times.first()? >= SECOND;
        let is_enough = times.len() >= PROBED_PICTURES || self.frames.len() >= MAX_PROBED_FRAMES;
        (is_enough || is_slow || self.is_finished)
            .then(|| DecodeTimes::for_pictures(&times, stated.unwrap_or(0).into()))
    }

    fn pace(&mut self, track: &Track, data: &[u8], time: Micros) -> Micros {
        let expected = |(start, samples): (Micros, i64)| start + track.duration_of(samples);
        let run = self.run.filter(|run| (expected(*run) - time).abs() <= AUDIO_JITTER).unwrap_or((time, 0));
        self.run = track.samples_in(data).map(|samples| (run.0, run.1 + i64::from(samples)));
        expected(run)
    }
}

fn is_video(sample: &Sample) -> bool {
    sample.track().kind() == Kind::Video
}

fn shown(sample: &Sample) -> Micros {
    sample.frame.dts + sample.frame.cts_offset
}
