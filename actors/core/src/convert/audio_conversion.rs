//! Replaces the audio among a stream's frames, and keeps the other frames in step with it.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Instant, Sleep, sleep};
use weir_media::{
    Codec, Frame, Kind, MILLISECOND, Micros, Sample, Stamp, Track, Tracks,
    codec::{aac, opus},
};
use weir_protocol::Epoch;

use super::{
    engine::needs_ffmpeg,
    transcoder::{Output, Progress, Transcoder},
};
use crate::{context::NodeContext, feed::Item};

/// What ffmpeg holds while it waits for more. Other frames go ahead of the audio by no more than this.
const PIPELINE: Micros = 250 * MILLISECOND;
const MAX_WAITING: usize = 256;
const MAX_TRACKS: usize = 4;
const MAX_RUNS: usize = 3;
/// More than ever fit in a period and its margins.
const MAX_STAMPS: usize = 4096;
/// An ffmpeg that is this long in answering is killed.
const FFMPEG_TIMEOUT: Duration = Duration::from_secs(15);

pub(crate) enum Converted {
    /// Its stream has no audio to convert.
    Same(Arc<Item>),
    /// A frame whose tracks name the new audio. It comes at the item's place.
    New(Arc<Item>, Stamp, Sample),
}

pub(crate) struct AudioConversion {
    node: Arc<NodeContext>,
    wanted: Codec,
    /// One for each track that is converted, in their order.
    slots: [TrackConversion; MAX_TRACKS],
    /// What the times of the last item were counted in.
    era: Option<(Epoch, u64)>,
    /// Items that wait for the audio that came before them.
    waiting: VecDeque<(Arc<Item>, [Progress; MAX_TRACKS])>,
    /// The last item to be passed on, and its tracks with the audio replaced.
    passed: Option<(Arc<Item>, Tracks)>,
    /// The next converted frame, and its slot. The items that are due go before it.
    made: Option<(usize, Frame, Stamp)>,
    timer: Pin<Box<Sleep>>,
    is_timing: bool,
}

struct TrackConversion {
    transcoder: Transcoder,
    /// Of the source's frames that are being converted.
    stamps: VecDeque<(Progress, Stamp)>,
    has_broken: bool,
    last_dts: Micros,
}

impl TrackConversion {
    fn close(&mut self) {
        self.transcoder.close();
        self.has_broken = true;
    }

    fn feed(&mut self, sample: &Sample, stamp: Stamp) {
        self.transcoder.feed(sample, stamp.time);
        // An encoder's first frame lies before its input, and must not get a stamp from before the break.
        let (run, time) = self.transcoder.goal(0);
        let from = if std::mem::take(&mut self.has_broken) { Micros::MIN } else { time };
        self.stamps.push_back(((run, from), stamp));
        self.stamps.drain(..self.stamps.len().saturating_sub(MAX_STAMPS));
    }

    /// That of the source's frame which covers the time, so that it is in the same segment on all nodes.
    fn stamp_at(&mut self, time: Micros) -> Option<Stamp> {
        let (run, _) = self.transcoder.progress();
        while self.stamps.get(1).is_some_and(|(next, _)| *next <= (run, time)) {
            self.stamps.pop_front();
        }
        self.stamps.front().map(|(_, stamp)| Stamp { time: time.max(0), ..*stamp })
    }
}

impl AudioConversion {
    /// `wanted` is as in `Form::Frames`.
    pub fn new(node: &Arc<NodeContext>, wanted: Codec) -> Self {
        let slot = |_| TrackConversion {
            transcoder: Transcoder::new(node.ffmpeg.clone(), made_for(wanted)),
            stamps: VecDeque::new(),
            has_broken: false,
            last_dts: -1,
        };
        Self {
            node: node.clone(),
            wanted,
            slots: std::array::from_fn(slot),
            era: None,
            waiting: VecDeque::new(),
            passed: None,
            made: None,
            timer: Box::pin(sleep(FFMPEG_TIMEOUT)),
            is_timing: false,
        }
    }

    /// Faces that want AAC offer each track. For the others, one that suits will do for each language.
    pub fn tracks_to_convert<'a>(&self, tracks: &'a Tracks) -> impl Iterator<Item = &'a Track> + use<'a> {
        let wanted = self.wanted;
        let suits = move |track: &Track| match (wanted, track.codec) {
            (Codec::Mp3, Codec::Aac) => aac::fits_adts(&track.init),
            (wanted, codec) => wanted == codec,
        };
        let sounds = tracks.of_kind(Kind::Audio);
        let all = sounds.clone();
        let is_needed = move |track: &Track| {
            let mut alike = all.clone().filter(|other| other.language == track.language);
            wanted == Codec::Aac || alike.next().is_some_and(|first| first.id == track.id) && !alike.any(suits)
        };
        let has_ffmpeg = self.node.ffmpeg.is_some();
        let is_possible = move |track: &Track| has_ffmpeg || !needs_ffmpeg(track, made_for(wanted));
        sounds.filter(move |track| !suits(track) && is_needed(track) && is_possible(track)).take(MAX_TRACKS)
    }

    /// Whether an ffmpeg converts any of these tracks. `None` if none is converted.
    pub fn needs_ffmpeg(&self, tracks: &Tracks) -> Option<bool> {
        self.tracks_to_convert(tracks).map(|track| needs_ffmpeg(track, made_for(self.wanted))).max()
    }

    /// The tracks as they come out.
    pub fn tracks(&self, source: &Tracks) -> Tracks {
        let codec = made_for(self.wanted);
        let init = if codec == Codec::Aac { aac::USUAL_CONFIG.into() } else { opus::head(2) };
        let replace = |old: &Track| match Track::new(old.id, codec, init.clone().into()) {
            Ok(new) if self.tracks_to_convert(source).any(|track| track == old) => {
                Track { language: old.language, ..new }
            }
            _ => old.clone(),
        };
        Tracks::new(source.all().iter().map(replace).collect(), source.notes().into())
    }

    pub fn has_room(&self) -> bool {
        self.waiting.len() < MAX_WAITING && self.slots.iter().all(|slot| slot.transcoder.runs() < MAX_RUNS)
    }

    /// How many items have not come out yet.
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    pub fn push(&mut self, item: Arc<Item>) {
        let Some(sample) = item.sample() else { return };
        let mut tracks = self.tracks_to_convert(&sample.tracks);
        let era = Some((item.position.epoch, item.stamp.discontinuity_sequence));
        let has_broken = std::mem::replace(&mut self.era, era) != era;
        for slot in &mut self.slots {
            let track = tracks.next();
            if has_broken || track.is_none() {
                slot.close();
            }
            if track.is_some_and(|track| track.id == sample.frame.track) {
                slot.feed(sample, item.stamp);
            }
        }
        drop(tracks);
        self.waiting.push_back((item, self.goals()));
    }

    /// For after the last item. `None` once all has come out.
    pub fn poll_rest(&mut self, cx: &mut Context<'_>) -> Poll<Option<Converted>> {
        self.slots.iter_mut().for_each(TrackConversion::close);
        match self.poll(cx) {
            Poll::Pending if self.slots.iter().all(|slot| slot.transcoder.runs() == 0) => Poll::Ready(None),
            polled => polled.map(Some),
        }
    }

    /// Pending also while there is nothing to do, so call it again after each push.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Converted> {
        loop {
            while self.waiting.front().is_some_and(|(_, goals)| self.behind(goals).is_none()) {
                if let Some(converted) = self.waiting.pop_front().and_then(|(item, _)| self.pass(item)) {
                    return Poll::Ready(converted);
                }
            }
            if let Some(converted) = self.take_made() {
                return Poll::Ready(converted);
            }
            let poll = |(index, slot): (usize, &mut TrackConversion)| match slot.transcoder.poll(cx) {
                Poll::Ready(output) => Some((index, output)),
                Poll::Pending => None,
            };
            match self.slots.iter_mut().enumerate().find_map(poll) {
                Some((index, Output::Frame(frame, time))) => {
                    self.made = self.slots[index].stamp_at(time).map(|stamp| (index, frame, stamp))
                }
                Some((_, Output::Step)) => {}
                Some((_, Output::Failure)) => self.count_failure(),
                None => {
                    let index = ready!(self.poll_timeout(cx));
                    self.slots[index].transcoder.give_up();
                    self.count_failure();
                }
            }
            self.is_timing = false;
        }
    }

    fn goals(&self) -> [Progress; MAX_TRACKS] {
        self.slots.each_ref().map(|slot| slot.transcoder.goal(PIPELINE))
    }

    /// The first slot that has not reached its goal.
    fn behind(&self, goals: &[Progress; MAX_TRACKS]) -> Option<usize> {
        self.slots.iter().zip(goals).position(|(slot, goal)| slot.transcoder.progress() < *goal)
    }

    fn pass(&mut self, item: Arc<Item>) -> Option<Converted> {
        let sample = item.sample()?;
        if self.tracks_to_convert(&sample.tracks).next().is_none() {
            self.passed = None;
            return Some(Converted::Same(item));
        }
        let known =
            self.passed.take().filter(|(last, _)| last.sample().is_some_and(|last| last.tracks == sample.tracks));
        let tracks = known.map_or_else(|| self.tracks(&sample.tracks), |(_, tracks)| tracks);
        self.passed = Some((item.clone(), tracks.clone()));
        let is_replaced = self.tracks_to_convert(&sample.tracks).any(|track| track.id == sample.frame.track);
        let sample = (!is_replaced).then(|| Sample { tracks, frame: sample.frame.clone() })?;
        Some(Converted::New(item.clone(), item.stamp, sample))
    }

    fn take_made(&mut self) -> Option<Converted> {
        let (index, frame, stamp) =
            self.made.take().filter(|(index, frame, _)| frame.dts > self.slots[*index].last_dts)?;
        let (near, tracks) = self.passed.clone()?;
        let track = self.tracks_to_convert(&near.sample()?.tracks).nth(index)?.id;
        self.slots[index].last_dts = frame.dts;
        Some(Converted::New(near, stamp, Sample { tracks, frame: Frame { track, ..frame } }))
    }

    /// Ready with the slot whose ffmpeg has hung. One that has made all that it was given input for has not.
    fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<usize> {
        let Some(index) = self.behind(&self.waiting.front().map_or_else(|| self.goals(), |(_, goals)| *goals)) else {
            self.is_timing = false;
            return Poll::Pending;
        };
        if !std::mem::replace(&mut self.is_timing, true) {
            self.timer.as_mut().reset(Instant::now() + FFMPEG_TIMEOUT);
        }
        self.timer.as_mut().poll(cx).map(|()| index)
    }

    fn count_failure(&self) {
        self.node.metrics.conversion_failures.inc();
        crate::throttled!(warn, "the conversion of a stream's audio stopped, and is started again");
    }
}

fn made_for(wanted: Codec) -> Codec {
    if wanted == Codec::Opus { Codec::Opus } else { Codec::Aac }
}
