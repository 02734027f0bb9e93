//! From a source of any shape to frames, on a clock that never jumps.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use weir_media::{
    Demuxer, Kind, MediaError, Micros, SECOND, Sample, Stamp, Timeline, TrackAssembler,
    rtp::{self, Batch, Depacketizer},
    ts::{self, TsDemuxer},
};
use weir_protocol::{Payload, Shape};

use super::{Fault, Line, Step};
use crate::feed::Item;

/// A WebRTC source sends keyframes only when asked, and viewers of other faces can begin only at one.
const KEYFRAME_INTERVAL: Duration = Duration::from_secs(2);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(500);

/// What is thrown away when the source's stream begins anew.
#[derive(Default)]
struct Reading {
    assembler: TrackAssembler,
    demuxer: TsDemuxer,
    depacketizer: Depacketizer,
    /// From the times that are read to those of the source's stamps.
    shift: Option<Micros>,
    has_frames: bool,
}

struct Unpacking {
    reading: Reading,
    timeline: Timeline,
    /// From a source's own frames to this feed's clock.
    drift: Micros,
    end: Option<Micros>,
    /// The source's video tracks that have lost frames since their last keyframe.
    damaged: Vec<u8>,
    last: Option<Arc<Item>>,
    /// Why nothing could be read, while that is so.
    fault: Option<String>,
    keyframe_due: Instant,
}

pub(super) async fn convert(line: &mut Line) -> Result<(), Fault> {
    let (reading, timeline) = Default::default();
    let mut state = Unpacking {
        reading,
        timeline,
        drift: 0,
        end: None,
        damaged: Vec::new(),
        last: None,
        fault: None,
        keyframe_due: Instant::now(),
    };
    loop {
        match line.next().await? {
            Step::Item(item) => state.read(item, line)?,
            Step::Gap => state.begin_anew(line)?,
            Step::CaughtUp => line.open(),
            Step::End => return state.begin_anew(line),
        }
        if let Some(fault) = state.fault.take_if(|_| !line.is_filling) {
            return Err(Fault::Media(fault));
        }
    }
}

impl Unpacking {
    fn read(&mut self, item: Arc<Item>, line: &Line) -> Result<(), Fault> {
        let is_fragment = item.payload.shape() == Shape::Fragments;
        let has_broken = |last: &Arc<Item>| {
            last.position.epoch != item.position.epoch
                || is_fragment && last.stamp.discontinuity_sequence != item.stamp.discontinuity_sequence
        };
        let is_new = self.last.as_ref().is_none_or(has_broken);
        if is_new {
            self.begin_anew(line)?;
        }
        let follows_gap =
            self.last.replace(item.clone()).is_some_and(|last| !is_new && last.position.next() != item.position);
        if let Some(sample) = item.sample().filter(|_| follows_gap) {
            let videos = sample.tracks.all().iter().filter(|track| track.kind() == Kind::Video);
            self.damaged = videos.map(|track| track.id).collect();
        }
        let read = match &item.payload {
            Payload::Fragment(fragment) => self.read_fragment(&fragment.data, item.stamp),
            Payload::Rtp(batch) => self.read_batch(batch, item.stamp, line),
            Payload::Frame(sample) => return self.pass(&item, sample, is_new, line),
        };
        self.drain(line)?;
        let tracks = self.reading.assembler.tracks();
        let is_foreign = tracks.all().is_empty() && !tracks.notes().is_empty();
        self.fault = None;
        match read {
            Err(error) if self.reading.has_frames => {
                crate::throttled!(info, reason = %error, "a stream's media is broken, and is read on from its next keyframe");
                self.reading = Reading { has_frames: true, ..Reading::default() };
            }
            Err(error) => {
                self.fault = Some(error.to_string());
                self.reading = Reading::default();
            }
            Ok(()) if is_foreign => self.fault = Some(tracks.notes().join("; ")),
            Ok(()) => {}
        }
        Ok(())
    }

    fn read_fragment(&mut self, data: &[u8], stamp: Stamp) -> Result<(), MediaError> {
        let Reading { demuxer, assembler, shift, .. } = &mut self.reading;
        if let (None, Some((first, _))) = (*shift, ts::span(data)) {
            demuxer.near(first);
            *shift = Some(stamp.time - first);
        }
        demuxer.push(data, assembler).and_then(|()| demuxer.flush(false, assembler))
    }

    fn read_batch(&mut self, batch: &Batch, stamp: Stamp, line: &Line) -> Result<(), MediaError> {
        let now = Instant::now();
        let Reading { depacketizer, assembler, .. } = &mut self.reading;
        depacketizer.push(batch, stamp.time, assembler)?;
        if batch.kind == rtp::Kind::Video && batch.has_keyframe {
            self.keyframe_due = now + KEYFRAME_INTERVAL;
        } else if now >= self.keyframe_due || depacketizer.needs_keyframe() && now + ASK_AGAIN_AFTER < self.keyframe_due
        {
            line.input.request_keyframe();
            self.keyframe_due = now + ASK_AGAIN_AFTER;
        }
        Ok(())
    }

    /// The source has put them in order. So they are shared as they are, unless it began on another clock.
    fn pass(&mut self, item: &Arc<Item>, sample: &Sample, is_new: bool, line: &Line) -> Result<(), Fault> {
        self.damaged.retain(|track| !is_new && (*track != sample.frame.track || !sample.frame.is_key));
        if self.damaged.contains(&sample.frame.track) {
            return Ok(());
        }
        if let Some(end) = self.end.filter(|_| is_new) {
            self.drift = if (sample.frame.dts - end).abs() < SECOND / 2 { 0 } else { end - sample.frame.dts };
        }
        self.end = self.end.max(Some(item.span().1 + self.drift));
        if self.drift == 0 {
            return Ok(line.output.forward(item.clone())?);
        }
        let mut sample = sample.clone();
        sample.frame.dts += self.drift;
        line.write(Shape::Frames, item.position, item.stamp, Payload::Frame(sample))
    }

    fn drain(&mut self, line: &Line) -> Result<(), Fault> {
        let Some(from) = &self.last else { return Ok(()) };
        while let Some(mut sample) = self.reading.assembler.pop() {
            sample.frame.dts += self.reading.shift.unwrap_or(0);
            let stamp = Stamp { time: sample.frame.dts.max(0), ..from.stamp };
            let Some(sample) = self.timeline.place(sample) else { continue };
            self.end = self.timeline.end();
            self.reading.has_frames = true;
            line.write(from.origin, from.position, stamp, Payload::Frame(sample))?;
        }
        Ok(())
    }

    fn begin_anew(&mut self, line: &Line) -> Result<(), Fault> {
        // What is broken in the last frames is of no consequence any more.
        let _ = self.reading.demuxer.flush(true, &mut self.reading.assembler);
        self.reading.assembler.start();
        self.drain(line)?;
        self.timeline.restart(self.end);
        self.reading = Reading::default();
        Ok(())
    }
}
