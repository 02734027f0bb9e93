//! A track of silence, for servers that take no stream without sound.

use bytes::Bytes;

use crate::{Codec, Frame, Micros, Sample, Track, Tracks, codec::aac};

/// A pair of channels without any band, and the frame's end.
const SILENT_FRAME: &[u8] = &[0x21, 0x10, 0x04, 0x60, 0x8c, 0x1c];
const FRAME_SAMPLES: i64 = 1024;

pub struct SilentTrack {
    tracks: Tracks,
    start: Micros,
    samples: i64,
}

impl SilentTrack {
    const ID: u8 = u8::MAX;

    pub fn starting_at(start: Micros) -> Self {
        let track = Track::new(Self::ID, Codec::Aac, Bytes::from_static(&aac::USUAL_CONFIG));
        Self { tracks: Tracks::new(track.into_iter().collect(), Vec::new()), start, samples: 0 }
    }

    pub fn added_to(&self, tracks: &Tracks) -> Tracks {
        Tracks::new([tracks.all(), self.tracks.all()].concat(), tracks.notes().into())
    }

    /// The next frame, unless it begins after `time`.
    pub fn next_until(&mut self, time: Micros) -> Option<Sample> {
        let track = self.tracks.get(Self::ID)?;
        let dts = Some(self.start + track.duration_of(self.samples)).filter(|dts| *dts <= time)?;
        self.samples += FRAME_SAMPLES;
        let (duration, data) = (track.duration_of(FRAME_SAMPLES), Bytes::from_static(SILENT_FRAME));
        let frame = Frame { track: Self::ID, dts, duration, is_key: true, data, ..Frame::default() };
        Some(Sample { tracks: self.tracks.clone(), frame })
    }
}
