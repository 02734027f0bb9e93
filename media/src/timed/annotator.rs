//! Adds to a stream's frames those of its captions, of an application's inserts, and of what its cues mean. After each
//! segment's first frame it repeats what still holds, so that a segment can be understood alone.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{Cue, Insert, Marks, Screen, TimedInsert, breaks::Breaks, captions::Captions, scte35};
use crate::{Codec, Frame, Language, Micros, SECOND, Sample, Stamp, Track, Tracks};

/// No container's own tracks get this far, and so they keep their places.
const FIRST_ADDED_ID: u8 = 200;
pub(super) const MAX_ADDED: usize = 16;
const MAX_INSERTS: usize = 1024;

#[derive(Default)]
pub struct Annotator {
    /// The source's tracks, those that are added, and both together.
    source: Tracks,
    added: Vec<Track>,
    tracks: Tracks,
    inserts: VecDeque<TimedInsert>,
    /// Unset until a picture has any.
    captions: Option<Box<Captions>>,
    screens: BTreeMap<u8, Screen>,
    breaks: Breaks,
    segment: Option<u64>,
    /// The decode time and the stamp of the last frame, which those that are made after it share.
    host: (Micros, Stamp),
    made: VecDeque<Frame>,
}

impl Annotator {
    /// `open_break` is what the stream's last source was in.
    pub fn new(open_break: Option<Cue>) -> Self {
        let mut annotator = Self::default();
        open_break.into_iter().for_each(|cue| annotator.breaks.adopt(cue));
        annotator
    }

    pub fn insert(&mut self, insert: TimedInsert) {
        if self.inserts.len() < MAX_INSERTS {
            self.inserts.push_back(insert);
        }
    }

    /// Whether a keyframe that is shown at this date must begin a segment.
    pub(crate) fn is_splice(&self, shown: Micros) -> bool {
        self.breaks.is_due(shown)
    }

    /// Returns the frame with all tracks, unless it is one that is made anew here. Call [`Annotator::pop`] next.
    pub fn push(&mut self, mut sample: Sample, stamp: Stamp) -> Option<Sample> {
        if self.source != sample.tracks {
            self.source = sample.tracks.clone();
            self.screens.retain(|id, _| sample.tracks.get(*id).is_some() || *id >= FIRST_ADDED_ID);
            self.list_tracks();
        }
        self.made.clear();
        self.host = (sample.frame.dts, stamp);
        let frame = &sample.frame;
        match sample.track().codec {
            Codec::Subtitle if !frame.is_key => return None,
            Codec::Subtitle => self.screens.entry(frame.track).or_default().show(frame, stamp.time),
            Codec::Scte35 => _ = self.breaks.take(&frame.data, stamp.date_at(stamp.time + frame.cts_offset)),
            Codec::Marks => {
                let marks = Marks::read(&sample)?;
                let cue = marks.open_break()?.clone();
                self.breaks.adopt(Cue { date: stamp.date_at(stamp.time + cue.date - marks.date), ..cue });
                return None;
            }
            _ if sample.leads() => self.follow(&sample, stamp),
            _ => {}
        }
        if !self.added.is_empty() {
            sample.tracks = self.tracks.clone();
        }
        Some(sample)
    }

    /// The frames that follow the last one.
    pub fn pop(&mut self) -> Option<(Sample, Stamp)> {
        let frame = Frame { dts: self.host.0, ..self.made.pop_front()? };
        Some((Sample { tracks: self.tracks.clone(), frame }, self.host.1))
    }

    fn follow(&mut self, lead: &Sample, stamp: Stamp) {
        let begins_segment = self.segment != Some(stamp.segment) && (stamp.time >= stamp.start || lead.frame.is_key);
        // A cue is told before its time, as an encoder would tell it.
        while let Some(due) = self.inserts.iter().position(|own| own.time <= stamp.time || own.insert.is_cue()) {
            self.inserts.remove(due).into_iter().for_each(|insert| self.make_insert(insert, stamp));
        }
        if begins_segment {
            self.segment = Some(stamp.segment);
            self.begin_segment(lead, stamp);
        }
        self.read_captions(lead);
    }

    fn begin_segment(&mut self, lead: &Sample, stamp: Stamp) {
        for (&track, screen) in &mut self.screens {
            screen.forget_before(stamp.time);
            self.made.extend(screen.repeats(stamp.time).map(|frame| Frame { track, ..frame }));
        }
        let offset = lead.frame.cts_offset;
        let marks = self.breaks.marks(lead.frame.is_key.then(|| (stamp.date_at(stamp.time + offset), offset)));
        if !marks.is_empty() {
            let data = serde_json::to_vec(&Marks { date: stamp.date, marks }).unwrap_or_default();
            self.make((Codec::Marks, None, ""), data, 0, 0);
        }
    }

    fn read_captions(&mut self, picture: &Sample) {
        // The source of a ladder has decoded them already.
        if self.source.all().iter().any(|track| track.caption_channel().is_some()) {
            return;
        }
        if self.captions.is_none() && crate::codec::sei::has_captions(picture) {
            self.captions = Some(Box::default());
            self.track_for((Codec::Subtitle, None, super::CAPTION_CHANNELS[0]));
        }
        let Some(captions) = &mut self.captions else { return };
        captions.take(picture);
        for (channel, text) in Vec::from_iter(captions.changes(picture.frame.dts)) {
            self.make((Codec::Subtitle, None, channel), (text + "\n").into(), 0, 0);
        }
    }

    fn make_insert(&mut self, TimedInsert { insert, time, is_repeat }: TimedInsert, stamp: Stamp) {
        let date = stamp.date_at(time);
        let (kind, data, duration) = match insert {
            Insert::Json(text) => ((Codec::Json, None, ""), text.into(), 0),
            Insert::Subtitle { language, text, duration } => {
                ((Codec::Subtitle, Some(language), ""), text.into(), duration)
            }
            Insert::In if is_repeat => ((Codec::Scte35, None, ""), Vec::new(), 0),
            cue => {
                let own_id = (date / (SECOND / 10)) as u32;
                let section = match cue {
                    Insert::Out { duration } => scte35::write(own_id, true, time, duration),
                    _ => scte35::write(self.breaks.open_id().unwrap_or(own_id), false, time, None),
                };
                let is_new = self.breaks.take(&section, date) && !is_repeat;
                ((Codec::Scte35, None, ""), if is_new { section } else { Vec::new() }, 0)
            }
        };
        let offset = if kind.0 == Codec::Scte35 { time - stamp.time } else { 0 };
        self.make(kind, data, offset, duration);
    }

    /// Without data, only the track is added.
    fn make(&mut self, kind: TrackKind, data: Vec<u8>, cts_offset: Micros, duration: Micros) {
        let Some(track) = self.track_for(kind).filter(|_| !data.is_empty()) else { return };
        let frame = Frame { track, cts_offset, duration, is_key: true, data: data.into(), ..Frame::default() };
        if kind.0 == Codec::Subtitle {
            self.screens.entry(track).or_default().show(&frame, self.host.1.time);
        }
        self.made.push_back(frame);
    }

    /// The source's own track is used if it has one of the kind.
    fn track_for(&mut self, (codec, language, channel): TrackKind) -> Option<u8> {
        let fits = |track: &&Track| {
            let is_in_language = language.is_none_or(|wanted| track.language.is_some_and(|own| own.is(wanted)));
            track.codec == codec && is_in_language && track.caption_channel().unwrap_or_default() == channel
        };
        if let Some(track) = self.tracks.all().iter().find(fits) {
            return Some(track.id);
        }
        let is_free = |id: &u8| self.tracks.get(*id).is_none();
        let id = (FIRST_ADDED_ID..=u8::MAX).find(is_free).filter(|_| self.added.len() < MAX_ADDED)?;
        self.added.push(Track { language, ..Track::new(id, codec, Bytes::from_static(channel.as_bytes())).ok()? });
        self.list_tracks();
        Some(id)
    }

    fn list_tracks(&mut self) {
        self.added.retain(|added| self.source.get(added.id).is_none());
        self.tracks = match self.added.is_empty() {
            true => self.source.clone(),
            false => Tracks::new([self.source.all(), &self.added].concat(), self.source.notes().into()),
        };
    }
}

/// A codec, a language, and a channel of captions.
type TrackKind = (Codec, Option<Language>, &'static str);
