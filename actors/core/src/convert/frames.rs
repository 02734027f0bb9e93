//! From a source of any shape to frames, on a clock that never jumps.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use weir_media::{
    Demuxer, Kind, MediaError, Micros, SECOND, Sample, Stamp, Timeline, TrackAssembler,
    rtp::{self, Batch, Depacketizer},
    timed::Annotator,
    ts::{self, TsDemuxer},
};
use weir_protocol::{Payload, Shape};

use super::io::{ConvertError, ConverterIo, Step};
use crate::feed::Item;

/// A WebRTC source sends keyframes only when asked, and viewers of other faces can begin only at one.
const KEYFRAME_INTERVAL: Duration = Duration::from_secs(2);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(500);

/// What is thrown away when the source's stream begins anew.
#[derive(Default)]
struct Demuxing {
    assembler: TrackAssembler,
    demuxer: TsDemuxer,
    depacketizer: Depacketizer,
    /// From the times that are read to those of the source's stamps.
    shift: Option<Micros>,
    has_frames: bool,
}

struct Conversion {
    demuxing: Demuxing,
    timeline: Timeline,
    /// For fragments and RTP. A source of frames has one of its own.
    annotator: Annotator,
    /// From a source's own frames to this feed's clock.
    drift: Micros,
    end: Option<Micros>,
    /// The source's video tracks that have lost frames since their last keyframe.
    damaged: Vec<u8>,
    last: Option<Arc<Item>>,
    /// Why nothing could be read, while that is so.
    error: Option<String>,
    keyframe_due: Instant,
}

pub(super) async fn convert(io: &mut ConverterIo) -> Result<(), ConvertError> {
    let mut state = Conversion {
        demuxing: Demuxing::default(),
        timeline: Timeline::default(),
        annotator: Annotator::default(),
        drift: 0,
        end: None,
        damaged: Vec::new(),
        last: None,
        error: None,
        keyframe_due: Instant::now(),
    };
    loop {
        match io.next().await? {
            Step::Item(item) => state.read(item, io)?,
            Step::Gap => state.restart(io)?,
            Step::CaughtUp => io.open(),
            Step::End => return state.restart(io),
        }
        if let Some(error) = state.error.take_if(|_| !io.is_filling) {
            return Err(ConvertError::Media(error));
        }
    }
}

impl Conversion {
    fn read(&mut self, item: Arc<Item>, io: &ConverterIo) -> Result<(), ConvertError> {
        let is_fragment = item.payload.shape() == Shape::Fragments;
        let has_broken = |last: &Arc<Item>| {
            last.position.epoch != item.position.epoch
                || is_fragment && last.stamp.discontinuity_sequence != item.stamp.discontinuity_sequence
        };
        let is_new = self.last.as_ref().is_none_or(has_broken);
        if is_new {
            self.restart(io)?;
        }
        if self.last.as_ref().is_some_and(|last| last.position.epoch != item.position.epoch) {
            self.annotator = Annotator::default();
        }
        item.inserts.iter().for_each(|insert| self.annotator.insert(insert.clone()));
        let follows_gap =
            self.last.replace(item.clone()).is_some_and(|last| !is_new && last.position.next() != item.position);
        if let Some(sample) = item.sample().filter(|_| follows_gap) {
            let videos = sample.tracks.of_kind(Kind::Video);
            self.damaged = videos.map(|track| track.id).collect();
        }
        let read = match &item.payload {
            Payload::Fragment(fragment) => self.read_fragment(&fragment.data, item.stamp),
            Payload::Rtp(batch) => self.read_batch(batch, item.stamp, io),
            Payload::Frame(sample) => return self.pass(&item, sample, is_new, io),
        };
        self.drain(io)?;
        self.error = None;
        match read {
            Err(error) if self.demuxing.has_frames => {
                crate::throttled!(info, reason = %error, "a stream's media is broken, and is read on from its next keyframe");
                self.demuxing = Demuxing { has_frames: true, ..Demuxing::default() };
            }
            Err(error) => {
                self.error = Some(error.to_string());
                self.demuxing = Demuxing::default();
            }
            Ok(()) => self.error = self.demuxing.assembler.why_empty(),
        }
        Ok(())
    }

    fn read_fragment(&mut self, data: &[u8], stamp: Stamp) -> Result<(), MediaError> {
        let Demuxing { demuxer, assembler, shift, .. } = &mut self.demuxing;
        if let (None, Some((first, _))) = (*shift, ts::span(data)) {
            demuxer.near(first);
            *shift = Some(stamp.time - first);
        }
        demuxer.push(data, assembler).and_then(|()| demuxer.flush(false, assembler))
    }

    fn read_batch(&mut self, batch: &Batch, stamp: Stamp, io: &ConverterIo) -> Result<(), MediaError> {
        let now = Instant::now();
        let Demuxing { depacketizer, assembler, .. } = &mut self.demuxing;
        depacketizer.push(batch, stamp.time, assembler)?;
        if batch.kind == rtp::Kind::Video && batch.has_keyframe {
            self.keyframe_due = now + KEYFRAME_INTERVAL;
        } else if now >= self.keyframe_due || depacketizer.needs_keyframe() && now + ASK_AGAIN_AFTER < self.keyframe_due
        {
            io.input.request_keyframe();
            self.keyframe_due = now + ASK_AGAIN_AFTER;
        }
        Ok(())
    }

    /// The source has put them in order. So they are shared as they are, unless it began on another clock.
    fn pass(&mut self, item: &Arc<Item>, sample: &Sample, is_new: bool, io: &ConverterIo) -> Result<(), ConvertError> {
        self.damaged.retain(|track| !is_new && (*track != sample.frame.track || !sample.frame.is_key));
        if self.damaged.contains(&sample.frame.track) {
            return Ok(());
        }
        if let Some(end) = self.end.filter(|_| is_new) {
            self.drift = if (sample.frame.dts - end).abs() < SECOND / 2 { 0 } else { end - sample.frame.dts };
        }
        self.end = self.end.max(Some(item.span().1 + self.drift));
        if self.drift == 0 {
            return Ok(io.output.forward(item.clone())?);
        }
        let mut sample = sample.clone();
        sample.frame.dts += self.drift;
        io.write(Shape::Frames, item.position, item.stamp, Payload::Frame(sample))
    }

    fn drain(&mut self, io: &ConverterIo) -> Result<(), ConvertError> {
        let Some(from) = &self.last else { return Ok(()) };
        while let Some(mut sample) = self.demuxing.assembler.pop() {
            sample.frame.dts += self.demuxing.shift.unwrap_or(0);
            let stamp = Stamp { time: sample.frame.dts.max(0), ..from.stamp };
            let Some(sample) = self.timeline.place(sample) else { continue };
            self.end = self.timeline.end();
            self.demuxing.has_frames = true;
            let own = self.annotator.push(sample, stamp).map(|sample| (sample, stamp));
            for (sample, stamp) in own.into_iter().chain(std::iter::from_fn(|| self.annotator.pop())) {
                io.write(from.origin, from.position, stamp, Payload::Frame(sample))?;
            }
        }
        Ok(())
    }

    fn restart(&mut self, io: &ConverterIo) -> Result<(), ConvertError> {
        // What is broken in the last frames is of no consequence any more.
        let _ = self.demuxing.demuxer.flush(true, &mut self.demuxing.assembler);
        self.demuxing.assembler.start();
        self.drain(io)?;
        self.timeline.restart(self.end);
        self.demuxing = Demuxing::default();
        Ok(())
    }
}
