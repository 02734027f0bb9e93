//! The containers that a body can be in.

use weir_core::feed::Item;
use weir_media::{Micros, Sounds, Track, Tracks, flv, mp4, ts};
use weir_protocol::{
    Framing, Head,
    hls::{MP4_TYPE, SEGMENT_TYPE},
    srt::TS_PACKETS,
};

static MP4_FRAGMENT: Framing = Framing(|sample| Head { bytes: mp4::frame_header(sample).into(), is_all: false });

pub(super) enum Container {
    Mp4,
    Ts(Box<ts::ContinuousMuxer>),
    Flv,
}

impl Container {
    pub fn from_suffix(suffix: &str) -> Option<Self> {
        match suffix {
            "mp4" => Some(Self::Mp4),
            "ts" => Some(Self::Ts(Box::default())),
            "flv" => Some(Self::Flv),
            _ => None,
        }
    }

    pub fn content_type(&self) -> &'static str {
        match self {
            Self::Mp4 => MP4_TYPE,
            Self::Ts(_) => SEGMENT_TYPE,
            Self::Flv => "video/x-flv",
        }
    }

    pub fn why_unsupported(&self) -> fn(&Track) -> Option<&'static str> {
        match self {
            Self::Mp4 => mp4::why_unsupported,
            Self::Ts(_) => ts::why_unsupported,
            Self::Flv => flv::why_unsupported,
        }
    }

    /// For a viewer that asks for no language.
    pub fn sounds(&self) -> Sounds {
        if let Self::Flv = self { Sounds::First } else { Sounds::All }
    }

    /// Returns false if the container cannot go on with other tracks than it began with.
    pub fn describe(&mut self, tracks: &Tracks, time: Micros, is_first: bool, out: &mut Vec<u8>) -> bool {
        match self {
            Self::Mp4 if !is_first => return false,
            Self::Mp4 => out.extend(mp4::init(tracks.all())),
            Self::Ts(muxer) => muxer.set_tracks(tracks.clone()),
            Self::Flv => {
                out.extend(is_first.then(|| flv::file_header(tracks)).into_iter().flatten());
                tracks.all().iter().for_each(|track| flv::put_tag(out, track.kind(), time, [&flv::init(track), &[]]));
            }
        }
        true
    }

    pub fn write(&mut self, item: &Item, out: &mut Vec<u8>) {
        let Some(sample) = item.sample() else { return };
        match self {
            Self::Mp4 => item.framed(&MP4_FRAGMENT).into_iter().for_each(|part| out.extend_from_slice(part)),
            Self::Ts(muxer) => muxer.write_packets(sample, item.framed(&TS_PACKETS)[0], out),
            Self::Flv => flv::put_tag(
                out,
                sample.track().kind(),
                sample.frame.dts,
                [&flv::frame_header(sample), &sample.frame.data],
            ),
        }
    }
}
