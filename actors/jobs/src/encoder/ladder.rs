//! Joins the source and what ffmpeg makes of it into the tracks of one stream.

use std::collections::VecDeque;

use weir_media::{Kind, Sample, Track, Tracks};

use super::outlet::Outlet;

/// Frames that wait for ffmpeg's first of each track.
const QUEUE: usize = 4096;
const MAX_HELD_BYTES: usize = 64 << 20;

/// Where a frame comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Input {
    Source,
    Transcoder,
}

/// Its tracks are numbered in order: the original if it is kept, the encoded renditions, the audio, the metadata.
pub(super) struct Ladder {
    has_original: bool,
    is_transcoded: bool,
    source: Tracks,
    /// Unset until ffmpeg has made a frame of the source's present tracks.
    transcoded: Option<Tracks>,
    /// The input and the id that each track has there.
    origins: Vec<(Input, u8)>,
    tracks: Tracks,
    held: VecDeque<(Input, Sample)>,
    held_bytes: usize,
    outlet: Outlet,
}

impl Ladder {
    pub fn new(has_original: bool, is_transcoded: bool, outlet: Outlet) -> Self {
        Self {
            has_original,
            is_transcoded,
            source: Tracks::default(),
            transcoded: None,
            origins: Vec::new(),
            tracks: Tracks::default(),
            held: VecDeque::new(),
            held_bytes: 0,
            outlet,
        }
    }

    /// The source's frames wait until all tracks are known, since each change of tracks interrupts the players.
    pub fn take_source(&mut self, sample: &Sample) {
        if self.source != sample.tracks {
            self.transcoded.take_if(|_| !self.source.has_same_media(&sample.tracks));
            self.source = sample.tracks.clone();
            self.number_tracks();
        }
        self.take(Input::Source, sample);
    }

    pub fn take_transcoded(&mut self, sample: &Sample) {
        if self.transcoded.as_ref() != Some(&sample.tracks) {
            self.transcoded = Some(sample.tracks.clone());
            self.number_tracks();
        }
        self.take(Input::Transcoder, sample);
    }

    fn take(&mut self, input: Input, sample: &Sample) {
        if !self.is_transcoded || self.transcoded.is_some() && self.held.is_empty() {
            return self.send(input, sample.clone());
        }
        self.held_bytes += sample.frame.data.len();
        self.held.push_back((input, sample.clone()));
        let has_begun = |track: &Track| {
            self.held.iter().rev().any(|(input, held)| *input == Input::Transcoder && held.frame.track == track.id)
        };
        if self.transcoded.as_ref().is_some_and(|tracks| tracks.all().iter().all(has_begun)) {
            // A node waits only briefly for a track's first frame, so the tracks must begin side by side.
            self.held.make_contiguous().sort_by_key(|(_, held)| held.frame.dts);
            self.held_bytes = 0;
            std::mem::take(&mut self.held).into_iter().for_each(|(input, held)| self.send(input, held));
        }
        while self.held.len() > QUEUE || self.held_bytes > MAX_HELD_BYTES {
            self.held_bytes -= self.held.pop_front().map_or(0, |(_, oldest)| oldest.frame.data.len());
        }
    }

    fn number_tracks(&mut self) {
        let transcoded = self.transcoded.clone().unwrap_or_default();
        let of = |input, kind| {
            let tracks = if input == Input::Source { &self.source } else { &transcoded };
            tracks.of_kind(kind).map(move |track| (input, track))
        };
        let audio_input = if self.has_original { Input::Source } else { Input::Transcoder };
        let chosen = of(Input::Source, Kind::Video)
            .take(self.has_original.into())
            .chain(of(Input::Transcoder, Kind::Video))
            .chain(of(audio_input, Kind::Audio))
            .chain(of(Input::Source, Kind::Meta));
        let numbered =
            chosen.zip(0..=u8::MAX).map(|((input, track), id)| ((input, track.id), Track { id, ..track.clone() }));
        let (origins, tracks) = numbered.unzip();
        self.origins = origins;
        self.tracks = Tracks::new(tracks, Vec::new());
    }

    fn send(&self, input: Input, mut sample: Sample) {
        let Some(id) = self.origins.iter().position(|origin| *origin == (input, sample.frame.track)) else { return };
        sample.frame.track = id as u8;
        sample.tracks = self.tracks.clone();
        self.outlet.send(sample);
    }
}
