//! Where every container's reader puts what it finds. Tracks are completed from the frames themselves.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::{
    Codec, Frame, Kind, Language, MediaError, Micros, SECOND, Sample, Track, Tracks,
    codec::{
        orientation,
        parsed::{Parsed, Time},
    },
    parser::{Chunk, Parser},
};

pub(crate) const MAX_TRACKS: usize = 16;
/// The first frames wait this long for tracks that were announced, so that a stream does not begin with a change.
const START_WAIT: Micros = 3 * SECOND / 2;
/// And this long for video or audio that a container need not announce.
const UNANNOUNCED_WAIT: Micros = SECOND / 4;
const START_WAIT_FRAMES: usize = 256;
const START_WAIT_BYTES: usize = 8 << 20;
/// Video that has had no keyframe for this long is reported as left out, until one comes.
const LONGEST_GOP: Micros = 30 * SECOND;
const MAX_OFFSET: Micros = 30 * SECOND;

/// Reads a container from bytes that are cut anywhere.
pub trait Demuxer: Send {
    fn push(&mut self, bytes: &[u8], assembler: &mut TrackAssembler) -> Result<(), MediaError>;

    /// The bytes that wait for the rest of their frame.
    fn held(&self) -> usize;
}

/// A frame as its container had it.
pub struct CodedFrame {
    pub track: u8,
    pub dts: Micros,
    pub cts_offset: Micros,
    pub is_key: bool,
    pub data: Bytes,
}

#[derive(Clone)]
struct Slot {
    parser: Parser,
    /// Unset until enough is known to set up a decoder.
    track: Option<Track>,
    /// A track is listed only once it has a frame, since players wait for one that they were told of.
    has_frames: bool,
    awaits_key: bool,
    /// The time of the first data, while none has made a frame.
    undecodable_since: Option<Micros>,
    /// Why it is reported as left out, until it has a frame.
    given_up: Option<&'static str>,
    language: Option<Language>,
    rotation: u16,
}

#[derive(Clone, Default)]
pub struct TrackAssembler {
    slots: BTreeMap<u8, Slot>,
    notes: Vec<String>,
    tracks: Tracks,
    has_started: bool,
    may_lack_announcements: bool,
    /// Of video whose container and bitstream say nothing of it.
    rotation: u16,
    /// Spare room for what a parser finds.
    parsed: Vec<Parsed>,
    early: Vec<Frame>,
    ready: VecDeque<Sample>,
}

impl TrackAssembler {
    /// For video that has passed through something which forgets how it is turned.
    pub fn turned(rotation: u16) -> Self {
        Self { rotation, ..Self::default() }
    }

    /// `init` is empty if it comes later, or inside the frames.
    pub fn declare(&mut self, id: u8, codec: Codec, init: &[u8]) -> Result<(), MediaError> {
        if self.codec_of(id) != Some(codec) {
            if self.slots.len() >= MAX_TRACKS && !self.slots.contains_key(&id) {
                return Err(MediaError::TooManyTracks);
            }
            self.early.retain(|frame| frame.track != id);
            let slot = Slot {
                parser: Parser::new(codec),
                track: None,
                has_frames: codec.kind() == Kind::Meta,
                awaits_key: true,
                undecodable_since: None,
                given_up: None,
                language: None,
                rotation: if codec.kind() == Kind::Video { self.rotation } else { 0 },
            };
            self.slots.insert(id, slot);
        }
        let track = self.parse(id, |parser, out| parser.declare(init, out))?;
        self.update(id, |slot| slot.track = track.or(slot.track.take()));
        Ok(())
    }

    /// For G.711, whose frames say nothing of themselves.
    pub fn declare_pcm(&mut self, id: u8, codec: Codec, sample_rate: u32, channels: u8) -> Result<(), MediaError> {
        if !(1000..=192_000).contains(&sample_rate) || channels == 0 {
            return Err(MediaError::Broken("a G.711 track has no sample rate or no channels"));
        }
        let track = Some(Track { sample_rate, channels, ..Track::new(0, codec, Bytes::new())? });
        if self.slots.get(&id).is_none_or(|slot| slot.track != track) {
            self.declare(id, codec, &[])?;
            self.update(id, |slot| slot.track = track);
        }
        Ok(())
    }

    pub fn set_language(&mut self, id: u8, language: Option<Language>) {
        self.update(id, |slot| slot.language = language);
    }

    pub(crate) fn set_rotation(&mut self, id: u8, degrees: u16) {
        self.update(id, |slot| slot.rotation = degrees);
    }

    /// Whether a container's track after this many can still be taken. If not, that is noted.
    pub(crate) fn has_room_after(&mut self, count: usize) -> bool {
        if count >= MAX_TRACKS {
            self.note(format!("tracks after the first {MAX_TRACKS} are left out: there is no room for them"));
        }
        count < MAX_TRACKS
    }

    /// Notes a track that cannot be read.
    pub fn reject(&mut self, what: &str) {
        let what: String = what.chars().filter(|letter| letter.is_ascii_graphic() || *letter == ' ').take(40).collect();
        self.note(format!("a track ({what}) is left out: its codec is not supported"));
    }

    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) && self.notes.len() < MAX_TRACKS {
            self.notes.push(note);
            self.list_tracks();
        }
    }

    pub(crate) fn give_up(&mut self, id: u8, why: &'static str) {
        if self.slots.get(&id).is_some_and(|slot| slot.given_up.is_none()) {
            self.update(id, |slot| slot.given_up = Some(why));
        }
    }

    /// The container lists its tracks anew.
    pub fn retain(&mut self, keep: impl Fn(u8) -> bool) {
        if self.slots.keys().any(|id| !keep(*id)) {
            self.start();
            self.slots.retain(|id, _| keep(*id));
            self.list_tracks();
        }
    }

    pub fn codec_of(&self, id: u8) -> Option<Codec> {
        self.slots.get(&id).map(|slot| slot.parser.codec)
    }

    /// What is known of a track, even before it is listed. Its id is not set.
    pub(crate) fn description_of(&self, id: u8) -> Option<&Track> {
        self.slots.get(&id)?.track.as_ref()
    }

    /// Those that have had a frame.
    pub fn tracks(&self) -> &Tracks {
        &self.tracks
    }

    /// Why nothing can be played, if every track is left out.
    pub fn why_empty(&self) -> Option<String> {
        let is_hopeless =
            |slot: &Slot| slot.parser.codec.kind() == Kind::Meta || slot.given_up.is_some() && !slot.has_frames;
        (self.slots.values().all(is_hopeless) && !self.tracks.notes().is_empty())
            .then(|| self.tracks.notes().join("; "))
    }

    /// The bytes that wait for the rest of their frame.
    pub fn held(&self) -> usize {
        self.slots.values().map(|slot| slot.parser.held()).sum()
    }

    /// Frames were lost, so the next ones cannot be decoded.
    pub fn resync(&mut self, id: u8) {
        let _ = self.parse(id, |parser, out| {
            parser.forget(out);
            Ok(())
        });
        self.slots.entry(id).and_modify(|slot| slot.awaits_key = true);
    }

    /// The input goes on somewhere else, so all that is held is of no use.
    pub(crate) fn skip(&mut self) {
        self.ids().into_iter().for_each(|id| self.resync(id));
        self.early.clear();
        self.ready.clear();
    }

    /// For containers that promise whole pictures. The frame is still split if it holds several.
    pub fn add(&mut self, coded: CodedFrame) -> Result<(), MediaError> {
        self.add_coded(coded, true)
    }

    /// For metadata that has a duration, or is for a later time than a frame can be shown at.
    pub fn add_timed(&mut self, frame: Frame) {
        if self.codec_of(frame.track).is_some_and(|codec| codec.kind() == Kind::Meta) && !frame.data.is_empty() {
            self.early.push(Frame { is_key: true, ..frame });
            if self.has_started || self.has_waited_enough() {
                self.release();
            }
        }
    }

    /// For RTMP, whose encoders may spread a picture over several messages, and whose MP3 and G.711 just begin.
    pub(crate) fn add_message(&mut self, coded: CodedFrame) -> Result<(), MediaError> {
        self.may_lack_announcements = true;
        self.add_coded(coded, false)
    }

    /// For an elementary stream, which may be cut anywhere.
    pub(crate) fn add_chunk(&mut self, id: u8, chunk: &Chunk<'_>) -> Result<(), MediaError> {
        self.parse(id, |parser, out| parser.push_chunk(chunk, out))?;
        chunk.time.iter().for_each(|time| self.watch_for_frames(id, time.dts));
        Ok(())
    }

    /// A packet of an elementary stream has ended. So has its frame if `is_certain`, or if all others' did.
    pub(crate) fn end_packet(&mut self, id: u8, is_certain: bool) -> Result<(), MediaError> {
        self.parse(id, |parser, out| if is_certain || parser.is_aligned() { parser.flush(out) } else { Ok(()) })
    }

    /// The input has ended: gives up waiting for the rest of any frame, and for tracks that have not begun.
    pub fn start(&mut self) {
        for id in self.ids() {
            // What is broken in a last frame is of no consequence any more.
            let _ = self.end_packet(id, true);
        }
        self.release();
    }

    /// The input was broken off at any byte: as [`TrackAssembler::start`], but without a picture that may be torn.
    pub fn break_off(&mut self) {
        for id in self.ids() {
            if self.slots.get(&id).is_some_and(|slot| slot.parser.takes_chunks && slot.parser.codec.has_units()) {
                self.resync(id);
            }
        }
        self.start();
    }

    pub fn pop(&mut self) -> Option<Sample> {
        self.ready.pop_front()
    }

    /// Whether there is no frame, or the next waits for the one that tells its duration and there is room to wait.
    pub(crate) fn needs_lookahead(&self, most_frames: usize, most_bytes: usize) -> bool {
        let Some(next) = self.ready.front() else { return true };
        let bytes = || self.ready.iter().skip(1).map(|sample| sample.frame.data.len()).sum::<usize>();
        next.frame.duration == 0
            && next.track().kind() == Kind::Video
            && self.ready.len() < most_frames
            && bytes() < most_bytes
    }

    fn ids(&self) -> Vec<u8> {
        self.slots.keys().copied().collect()
    }

    fn update(&mut self, id: u8, change: impl FnOnce(&mut Slot)) {
        self.slots.entry(id).and_modify(change);
        self.list_tracks();
    }

    fn add_coded(&mut self, coded: CodedFrame, is_whole: bool) -> Result<(), MediaError> {
        let CodedFrame { track: id, dts, cts_offset, is_key, data } = coded;
        let time = Time { dts, cts_offset: cts_offset.clamp(-MAX_OFFSET, MAX_OFFSET) };
        self.parse(id, |parser, out| parser.push_message(Parsed { track: None, time, is_key, data }, is_whole, out))?;
        self.watch_for_frames(id, dts);
        Ok(())
    }

    fn parse<T>(
        &mut self,
        id: u8,
        step: impl FnOnce(&mut Parser, &mut Vec<Parsed>) -> Result<T, MediaError>,
    ) -> Result<T, MediaError> {
        let slot = self.slots.get_mut(&id).ok_or(MediaError::UnknownTrack(id))?;
        let mut parsed = std::mem::take(&mut self.parsed);
        let result = step(&mut slot.parser, &mut parsed);
        parsed.drain(..).for_each(|frame| self.accept(id, frame));
        self.parsed = parsed;
        result
    }

    fn accept(&mut self, id: u8, parsed: Parsed) {
        let Parsed { track, time, is_key, data } = parsed;
        let Some(slot) = self.slots.get_mut(&id) else { return };
        let mut is_news = track.is_some() && track != slot.track;
        if is_news {
            slot.track = track;
        }
        if let Some(rotation) = is_key.then(|| orientation::read(slot.parser.codec, &data)).flatten() {
            is_news |= std::mem::replace(&mut slot.rotation, rotation) != rotation;
        }
        slot.awaits_key = data.is_empty() || slot.awaits_key && !(is_key && slot.track.is_some());
        let is_usable = !slot.awaits_key;
        let is_first = is_usable && !std::mem::replace(&mut slot.has_frames, true);
        let is_video = slot.parser.codec.kind() == Kind::Video;
        is_news |= is_first;
        if is_news {
            self.list_tracks();
        }
        if !is_usable {
            return;
        }
        let cts_offset = time.cts_offset.clamp(-MAX_OFFSET, MAX_OFFSET);
        let frame = Frame { track: id, dts: time.dts, cts_offset, is_key, data, ..Frame::default() };
        if is_video {
            self.end_earlier_frames(&frame);
        }
        // The first picture is held longer than the sound beside it, and viewers begin at that picture.
        let passed = self.early.iter().rev().take_while(|early| is_first && is_video && early.dts >= frame.dts).count();
        self.early.insert(self.early.len() - passed, frame);
        if self.has_started || self.has_waited_enough() {
            self.release();
        }
    }

    /// Gives the track's frames that are still here their true duration.
    fn end_earlier_frames(&mut self, next: &Frame) {
        let waiting = self.ready.iter_mut().map(|sample| &mut sample.frame).chain(&mut self.early);
        let earlier = waiting.rev().filter(|frame| frame.track == next.track);
        earlier
            .take_while(|frame| frame.duration == 0 && frame.dts < next.dts)
            .for_each(|frame| frame.duration = next.dts - frame.dts);
    }

    /// Tells of a track whose data keeps coming and never makes a frame.
    fn watch_for_frames(&mut self, id: u8, now: Micros) {
        let Some(slot) = self.slots.get_mut(&id).filter(|slot| !slot.has_frames) else { return };
        let (longest_wait, why) = match slot.parser.codec.kind() {
            Kind::Video => (LONGEST_GOP, "no keyframe with its headers has come"),
            _ => (START_WAIT / 2, "its config has not come, or its frames cannot be read"),
        };
        if now - *slot.undecodable_since.get_or_insert(now) >= longest_wait {
            self.give_up(id, why);
        }
    }

    fn release(&mut self) {
        self.has_started |= !self.early.is_empty();
        let tracks = &self.tracks;
        self.ready.extend(self.early.drain(..).map(|frame| Sample { tracks: tracks.clone(), frame }));
    }

    fn has_waited_enough(&self) -> bool {
        let span = self.early.first().zip(self.early.last()).map_or(0, |(first, last)| last.dts - first.dts);
        let has = |kind| self.slots.values().any(|slot| slot.parser.codec.kind() == kind);
        let knows_all =
            !self.may_lack_announcements || has(Kind::Video) && has(Kind::Audio) || span >= UNANNOUNCED_WAIT;
        knows_all && self.slots.values().all(|slot| slot.has_frames || slot.given_up.is_some())
            || span >= START_WAIT
            || self.early.len() >= START_WAIT_FRAMES
            || self.early.iter().map(|frame| frame.data.len()).sum::<usize>() >= START_WAIT_BYTES
    }

    fn list_tracks(&mut self) {
        let mut tracks = Vec::new();
        let mut notes = self.notes.clone();
        for (&id, slot) in &self.slots {
            match (&slot.track, slot.has_frames) {
                (Some(track), true) => {
                    tracks.push(Track { id, language: slot.language, rotation: slot.rotation, ..track.clone() })
                }
                _ => notes.extend(slot.given_up.map(|why| slot.parser.codec.left_out(id, why))),
            }
        }
        let tracks = Tracks::new(tracks, notes);
        if tracks != self.tracks {
            self.tracks = tracks;
        }
    }
}
