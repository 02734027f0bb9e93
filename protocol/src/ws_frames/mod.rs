//! Frames over websocket: JSON in text messages, and media in binary ones.

mod description;
mod metadata;
mod pacer;
mod player;
mod request;
mod selection;

pub use description::{describe, offline};
pub use player::{Effect, Player, Verdict};
pub use request::{Rate, Request, Target};
pub use selection::Selection;
use weir_media::{
    Codec, Demuxer, MILLISECOND, Micros, Track,
    matroska::{self, MatroskaDemuxer},
    mp4::{self, Mp4Demuxer},
    raw::{self, RawDemuxer},
    rescale,
};

use crate::{Framing, payload};

pub const MAX_TEXT_BYTES: usize = 16 * 1024;

/// What the path's suffix asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Container {
    Mp4,
    Webm,
    Matroska,
    Raw,
    AnnexB,
}

impl Container {
    pub const ALL: [Self; 5] = [Self::Mp4, Self::Webm, Self::Matroska, Self::Raw, Self::AnnexB];

    pub fn suffix(self) -> &'static str {
        match self {
            Self::Mp4 => "mp4",
            Self::Webm => "webm",
            Self::Matroska => "mkv",
            Self::Raw => "raw",
            Self::AnnexB => "h264",
        }
    }

    pub fn from_suffix(suffix: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|container| container.suffix() == suffix)
    }

    /// What a browser has recorded, by its first bytes. MP4 begins with a small size.
    pub fn of_recording(first: &[u8]) -> Self {
        if first.starts_with(&[0]) { Self::Mp4 } else { Self::Webm }
    }

    pub fn framing(self) -> &'static Framing {
        match self {
            Self::Mp4 => &payload::MP4_MESSAGE,
            Self::Webm | Self::Matroska => &payload::MATROSKA_MESSAGE,
            Self::Raw => &payload::RAW_MESSAGE,
            Self::AnnexB => &payload::ANNEX_B_MESSAGE,
        }
    }

    pub fn demuxer(self) -> Box<dyn Demuxer> {
        match self {
            Self::Mp4 => Box::new(Mp4Demuxer::default()),
            Self::Webm | Self::Matroska => Box::new(MatroskaDemuxer::default()),
            Self::Raw | Self::AnnexB => Box::new(RawDemuxer),
        }
    }

    fn why_unsupported(self, track: &Track) -> Option<&'static str> {
        match self {
            Self::Mp4 => mp4::why_unsupported(track),
            Self::Webm => matroska::why_not_in_webm(track),
            Self::Matroska => matroska::why_unsupported(track),
            Self::Raw => None,
            Self::AnnexB => (!track.codec.has_units()).then_some(".h264 carries only H.264 and H.265"),
        }
    }

    /// The messages that set up decoders for these tracks.
    fn init(self, tracks: &[Track]) -> Vec<Vec<u8>> {
        match self {
            _ if tracks.is_empty() => Vec::new(),
            Self::Mp4 => vec![mp4::init(tracks)],
            Self::Webm | Self::Matroska => vec![matroska::init(tracks)],
            Self::Raw | Self::AnnexB => {
                tracks.iter().filter_map(|track| raw::init(track, self == Self::AnnexB)).collect()
            }
        }
    }
}

/// What can be played at the moment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Window {
    pub begin: Micros,
    pub end: Micros,
    pub is_live: bool,
    /// How unevenly frames arrive: a fragment's length, if that is how they come.
    pub jitter: Micros,
}

fn millis(time: Micros) -> i64 {
    rescale(time, MILLISECOND, 1)
}

/// One that audio can be converted to.
fn audio_codec(name: &str) -> Option<Codec> {
    Codec::from_name(name).filter(|codec| matches!(codec, Codec::Aac | Codec::Opus))
}

#[cfg(test)]
mod tests;
