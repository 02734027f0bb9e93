//! Where every container's reader puts what it finds. Tracks are completed from the frames themselves.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::{
    Codec, Frame, Kind, Language, MediaError, Micros, SECOND, Sample, Track, Tracks,
    codec::{av1, nal, opus, vpx},
};

const MAX_TRACKS: usize = 16;
/// The first frames wait this long for tracks that were announced, so that a stream does not begin with a change.
const START_WAIT: Micros = 3 * SECOND / 2;
const START_WAIT_FRAMES: usize = 256;
const START_WAIT_BYTES: usize = 8 << 20;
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

struct Slot {
    codec: Codec,
    /// Unset until enough is known to set up a decoder.
    track: Option<Track>,
    sets: nal::ParameterSets,
    awaits_key: bool,
    language: Option<Language>,
}

#[derive(Default)]
pub struct TrackAssembler {
    slots: BTreeMap<u8, Slot>,
    notes: Vec<String>,
    tracks: Tracks,
    has_started: bool,
    early: Vec<Frame>,
    ready: VecDeque<Sample>,
}

impl TrackAssembler {
    /// `init` is empty if it comes later, or inside the frames.
    pub fn declare(&mut self, id: u8, codec: Codec, init: &[u8]) -> Result<(), MediaError> {
        if self.codec_of(id) != Some(codec) {
            if self.slots.len() >= MAX_TRACKS && !self.slots.contains_key(&id) {
                return Err(MediaError::TooManyTracks);
            }
            self.early.retain(|frame| frame.track != id);
            self.slots.insert(
                id,
                Slot { codec, track: None, sets: nal::ParameterSets::default(), awaits_key: true, language: None },
            );
        }
        let Some(slot) = self.slots.get_mut(&id) else { return Ok(()) };
        let init = match codec {
            Codec::Json | Codec::Subtitle | Codec::Id3 => Some(init.into()),
            Codec::Vp8 | Codec::Vp9 => None,
            _ if init.is_empty() => None,
            Codec::Av1 if !av1::has_sequence_header(init) => None,
            Codec::H264 | Codec::H265 => slot.sets.declare(codec, init)?,
            _ => Some(init.into()),
        };
        if let Some(init) = init.filter(|init| slot.track.as_ref().is_none_or(|track| track.init != *init)) {
            slot.track = Some(Track::new(id, codec, init.into())?);
        }
        self.list_tracks();
        Ok(())
    }

    pub fn set_language(&mut self, id: u8, language: Option<Language>) {
        self.slots.entry(id).and_modify(|slot| slot.language = language);
        self.list_tracks();
    }

    /// Notes a track that cannot be read.
    pub fn reject(&mut self, what: &str) {
        let what: String = what.chars().filter(|letter| letter.is_ascii_graphic() || *letter == ' ').take(40).collect();
        let note = format!("a track ({what}) is left out: its codec is not supported");
        if !self.notes.contains(&note) && self.notes.len() < MAX_TRACKS {
            self.notes.push(note);
            self.list_tracks();
        }
    }

    /// The container lists its tracks anew.
    pub fn retain(&mut self, keep: impl Fn(u8) -> bool) {
        self.start();
        self.slots.retain(|id, _| keep(*id));
        self.list_tracks();
    }

    pub fn codec_of(&self, id: u8) -> Option<Codec> {
        self.slots.get(&id).map(|slot| slot.codec)
    }

    pub fn tracks(&self) -> &Tracks {
        &self.tracks
    }

    /// Frames were lost, so the next ones cannot be decoded.
    pub fn resync(&mut self, id: u8) {
        self.slots.entry(id).and_modify(|slot| slot.awaits_key = true);
    }

    pub fn add(&mut self, coded: CodedFrame) -> Result<(), MediaError> {
        let CodedFrame { track: id, dts: time, cts_offset: offset, mut is_key, mut data } = coded;
        let slot = self.slots.get_mut(&id).ok_or(MediaError::UnknownTrack(id))?;
        let mut found = None;
        match slot.codec {
            Codec::H264 | Codec::H265 => {
                let read = slot.sets.read(slot.codec, data);
                found = read.init.and_then(|init| Track::new(id, slot.codec, init.into()).ok());
                is_key = is_key || read.is_key;
                data = read.data;
            }
            Codec::Vp8 | Codec::Vp9 => {
                found = vpx::keyframe(id, slot.codec, &data);
                is_key = found.is_some();
            }
            Codec::Av1 => {
                data = av1::without_delimiter(data);
                found = av1::init_from(&data).and_then(|init| Track::new(id, Codec::Av1, init.into()).ok());
                is_key |= av1::is_keyframe(&data);
            }
            // Only now is it certain that the source sends no header of its own.
            Codec::Opus if slot.track.is_none() => {
                found = Some(Track::new(id, Codec::Opus, opus::head(2).into())?);
                is_key = true;
            }
            Codec::Aac | Codec::Opus | Codec::Json | Codec::Subtitle | Codec::Id3 => is_key = true,
        }
        let is_news = found.is_some() && found != slot.track;
        slot.track = found.or(slot.track.take());
        slot.awaits_key &= !(is_key && slot.track.is_some() && !data.is_empty());
        let is_usable = !slot.awaits_key && !data.is_empty();
        if is_news {
            self.list_tracks();
        }
        if is_usable {
            let offset = offset.clamp(-MAX_OFFSET, MAX_OFFSET);
            self.early.push(Frame {
                track: id,
                dts: time,
                cts_offset: offset,
                duration: 0,
                is_key,
                is_hidden: false,
                data,
            });
            if self.has_started || self.has_waited_enough() {
                self.start();
            }
        }
        Ok(())
    }

    /// Gives up waiting for tracks that have not begun.
    pub fn start(&mut self) {
        self.has_started |= !self.early.is_empty();
        let tracks = &self.tracks;
        self.ready.extend(self.early.drain(..).map(|frame| Sample { tracks: tracks.clone(), frame }));
    }

    pub fn pop(&mut self) -> Option<Sample> {
        self.ready.pop_front()
    }

    fn has_waited_enough(&self) -> bool {
        let span = self.early.first().zip(self.early.last()).map_or(0, |(first, last)| last.dts - first.dts);
        self.slots.values().all(|slot| slot.track.is_some() || slot.codec.kind() == Kind::Meta)
            || span >= START_WAIT
            || self.early.len() >= START_WAIT_FRAMES
            || self.early.iter().map(|frame| frame.data.len()).sum::<usize>() >= START_WAIT_BYTES
    }

    fn list_tracks(&mut self) {
        let listed = |slot: &Slot| Some(Track { language: slot.language, ..slot.track.clone()? });
        let tracks = Tracks::new(self.slots.values().filter_map(listed).collect(), self.notes.clone());
        if tracks != self.tracks {
            self.tracks = tracks;
        }
    }
}
