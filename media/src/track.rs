//! What a stream's frames are coded as.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    Language, MediaError, Micros, SECOND, VideoRange,
    codec::{aac, ac3, av1, h264, h265, mpeg_audio, opus, vpx},
    rescale,
};

/// Every relayed frame repeats the init data, so it must stay small.
const MAX_INIT_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Video,
    Audio,
    Meta,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Video, Self::Audio, Self::Meta];

    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Meta => "meta",
        }
    }
}

/// The numbers travel between nodes, and are stored in recordings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Codec {
    H264 = 0,
    H265 = 1,
    Vp8 = 2,
    Vp9 = 3,
    Av1 = 4,
    Aac = 5,
    Opus = 6,
    Json = 7,
    /// Plain text. A frame without a duration is shown until the next, and one that is no keyframe is a repeat.
    Subtitle = 8,
    /// Whole ID3v2 tags.
    Id3 = 9,
    Mp3 = 10,
    Mp2 = 11,
    Ac3 = 12,
    Eac3 = 13,
    /// The two kinds of G.711.
    Alaw = 14,
    Ulaw = 15,
    /// Linear, in 16 bits with the low byte first.
    Pcm = 16,
    /// Whole sections. A frame is shown at its splice point.
    Scte35 = 17,
    /// What cues mean for one segment: [`Marks`](crate::timed::Marks) as JSON.
    Marks = 18,
}

impl Codec {
    pub const ALL: [Self; 19] = [
        Self::H264,
        Self::H265,
        Self::Vp8,
        Self::Vp9,
        Self::Av1,
        Self::Aac,
        Self::Opus,
        Self::Json,
        Self::Subtitle,
        Self::Id3,
        Self::Mp3,
        Self::Mp2,
        Self::Ac3,
        Self::Eac3,
        Self::Alaw,
        Self::Ulaw,
        Self::Pcm,
        Self::Scte35,
        Self::Marks,
    ];

    pub fn kind(self) -> Kind {
        match self {
            Self::H264 | Self::H265 | Self::Vp8 | Self::Vp9 | Self::Av1 => Kind::Video,
            Self::Json | Self::Subtitle | Self::Id3 | Self::Scte35 | Self::Marks => Kind::Meta,
            _ => Kind::Audio,
        }
    }

    /// The short name that players list.
    pub fn name(self) -> &'static str {
        match self {
            Self::H264 => "H264",
            Self::H265 => "HEVC",
            Self::Vp8 => "VP8",
            Self::Vp9 => "VP9",
            Self::Av1 => "AV1",
            Self::Aac => "AAC",
            Self::Opus => "opus",
            Self::Json => "JSON",
            Self::Subtitle => "subtitle",
            Self::Id3 => "ID3",
            Self::Mp3 => "MP3",
            Self::Mp2 => "MP2",
            Self::Ac3 => "AC3",
            Self::Eac3 => "EAC3",
            Self::Alaw => "ALAW",
            Self::Ulaw => "ULAW",
            Self::Pcm => "PCM",
            Self::Scte35 => "SCTE35",
            Self::Marks => "marks",
        }
    }

    /// Reads a short name or an RFC 6381 string.
    pub fn from_name(name: &str) -> Option<Self> {
        if ["mp4a.40.34", "mp4a.69", "mp4a.6b"].iter().any(|mp3| name.trim().eq_ignore_ascii_case(mp3)) {
            return Some(Self::Mp3);
        }
        Some(match name.trim().split('.').next()?.to_ascii_lowercase().as_str() {
            "h264" | "avc" | "avc1" | "avc3" => Self::H264,
            "h265" | "hevc" | "hvc1" | "hev1" => Self::H265,
            "vp8" | "vp08" => Self::Vp8,
            "vp9" | "vp09" => Self::Vp9,
            "av1" | "av01" => Self::Av1,
            "aac" | "mp4a" => Self::Aac,
            "opus" => Self::Opus,
            "json" => Self::Json,
            "subtitle" => Self::Subtitle,
            "id3" => Self::Id3,
            "scte35" => Self::Scte35,
            "marks" => Self::Marks,
            "mp3" => Self::Mp3,
            "mp2" => Self::Mp2,
            "ac3" | "ac-3" => Self::Ac3,
            "eac3" | "ec-3" => Self::Eac3,
            "alaw" | "pcma" => Self::Alaw,
            "ulaw" | "pcmu" => Self::Ulaw,
            "pcm" | "pcm-s16" => Self::Pcm,
            _ => return None,
        })
    }

    pub(crate) fn left_out(self, track: u8, why: &str) -> String {
        format!("{} track {track} ({}) is left out: {why}", self.kind().name(), self.name())
    }

    /// Whether it is audio that nearly every player decodes.
    pub fn is_common_audio(self) -> bool {
        matches!(self, Self::Aac | Self::Opus | Self::Mp3)
    }

    /// Whether its frames are bare samples, which say nothing of their rate and channels.
    pub fn is_pcm(self) -> bool {
        matches!(self, Self::Alaw | Self::Ulaw | Self::Pcm)
    }

    /// Whether its frames are NAL units.
    pub fn has_units(self) -> bool {
        matches!(self, Self::H264 | Self::H265)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Track {
    pub id: u8,
    pub codec: Codec,
    /// As Matroska's `CodecPrivate`: avcC, hvcC, av1C, AudioSpecificConfig or OpusHead. For AC-3, MP4's dac3 or dec3.
    pub init: Bytes,
    pub width: u16,
    pub height: u16,
    /// Of VP9, which has no init data.
    pub profile: u8,
    pub bit_depth: u8,
    pub range: VideoRange,
    pub sample_rate: u32,
    pub channels: u8,
    /// By how many frames decoding may run ahead of showing, if the codec's headers say.
    pub reorder: Option<u8>,
    pub language: Option<Language>,
    /// By how many degrees the picture is to be turned clockwise: 0, 90, 180 or 270.
    pub rotation: u16,
}

impl Track {
    pub fn new(id: u8, codec: Codec, init: Bytes) -> Result<Self, MediaError> {
        if init.len() > MAX_INIT_BYTES {
            return Err(MediaError::Broken("a track's init data is over 4 KiB"));
        }
        let mut track = Self {
            id,
            codec,
            init,
            width: 0,
            height: 0,
            profile: 0,
            bit_depth: 8,
            range: VideoRange::Sdr,
            sample_rate: 0,
            channels: 0,
            reorder: Some(0),
            language: None,
            rotation: 0,
        };
        match codec {
            Codec::H264 => h264::describe(&mut track).map_err(|_| MediaError::Broken("the avcC cannot be read"))?,
            Codec::H265 => h265::describe(&mut track).map_err(|_| MediaError::Broken("the hvcC cannot be read"))?,
            Codec::Av1 => av1::describe(&mut track).map_err(|_| MediaError::Broken("the av1C cannot be read"))?,
            Codec::Aac => aac::describe(&mut track).map_err(|_| MediaError::Broken("the AAC config cannot be read"))?,
            Codec::Opus => opus::describe(&mut track).map_err(|_| MediaError::Broken("the OpusHead cannot be read"))?,
            // Their frames or their container say more.
            Codec::Alaw | Codec::Ulaw | Codec::Pcm | Codec::Mp3 | Codec::Mp2 | Codec::Ac3 | Codec::Eac3 => {
                track.sample_rate = 8000;
                track.channels = 1;
            }
            Codec::Vp8 | Codec::Vp9 | Codec::Json | Codec::Subtitle | Codec::Id3 | Codec::Scte35 | Codec::Marks => {}
        }
        Ok(track)
    }

    pub fn kind(&self) -> Kind {
        self.codec.kind()
    }

    /// For subtitles that were made of captions in the video: their channel, such as `CC1`.
    pub fn caption_channel(&self) -> Option<&str> {
        let channels = crate::timed::CAPTION_CHANNELS.into_iter();
        channels.filter(|_| self.codec == Codec::Subtitle).find(|name| self.init == name.as_bytes())
    }

    /// The init data as Matroska and WebCodecs have it.
    pub fn codec_private(&self) -> &[u8] {
        if matches!(self.codec, Codec::Ac3 | Codec::Eac3) { &[] } else { &self.init }
    }

    /// As RFC 6381 and the WebCodecs registry write it.
    pub fn codec_string(&self) -> String {
        match self.codec {
            Codec::H264 => h264::codec_string(&self.init),
            Codec::H265 => h265::codec_string(&self.init),
            Codec::Vp8 => "vp8".into(),
            Codec::Vp9 => format!("vp09.{:02}.{}.{:02}", self.profile, vpx::level(self), self.bit_depth),
            Codec::Av1 => av1::codec_string(self),
            Codec::Aac => aac::codec_string(&self.init),
            Codec::Pcm => "pcm-s16".into(),
            Codec::Ac3 => "ac-3".into(),
            Codec::Eac3 => "ec-3".into(),
            Codec::Mp3 | Codec::Mp2 | Codec::Alaw | Codec::Ulaw => self.codec.name().to_ascii_lowercase(),
            _ => self.codec.name().into(),
        }
    }

    /// How many samples an audio frame holds.
    pub fn samples_in(&self, frame: &[u8]) -> Option<u32> {
        match self.codec {
            Codec::Aac => aac::frame_samples(&self.init),
            Codec::Mp3 | Codec::Mp2 => mpeg_audio::read_header(frame).map(|header| header.samples),
            Codec::Ac3 | Codec::Eac3 => ac3::read_header(frame).map(|header| header.samples),
            Codec::Alaw | Codec::Ulaw => (frame.len() as u32).checked_div(self.channels.into()),
            Codec::Pcm => (frame.len() as u32 / 2).checked_div(self.channels.into()),
            Codec::Opus => opus::samples_in(frame),
            _ => None,
        }
    }

    pub fn duration_of(&self, samples: i64) -> Micros {
        rescale(samples, self.sample_rate.into(), SECOND)
    }

    /// 0 for audio.
    pub fn pixels(&self) -> u64 {
        u64::from(self.width) * u64::from(self.height)
    }

    /// Tells a client why this track does not reach it.
    pub fn left_out(&self, why: &str) -> String {
        self.codec.left_out(self.id, why)
    }
}

/// All tracks of a stream at one moment. It is cheap to clone and to compare.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Tracks(Arc<(Vec<Track>, Vec<String>)>);

impl Tracks {
    /// `notes` name what the source also has, in codecs that are not known here.
    pub fn new(mut tracks: Vec<Track>, notes: Vec<String>) -> Self {
        tracks.sort_by_key(|track| track.id);
        Self(Arc::new((tracks, notes)))
    }

    pub fn all(&self) -> &[Track] {
        &self.0.0
    }

    pub fn notes(&self) -> &[String] {
        &self.0.1
    }

    pub fn get(&self, id: u8) -> Option<&Track> {
        self.all().iter().find(|track| track.id == id)
    }

    pub fn of_kind(&self, kind: Kind) -> impl DoubleEndedIterator<Item = &Track> + Clone {
        self.all().iter().filter(move |track| track.kind() == kind)
    }

    pub fn first(&self, kind: Kind) -> Option<&Track> {
        self.all().iter().find(|track| track.kind() == kind)
    }

    /// Whether video and audio are the same. Metadata and notes come and go without a change for decoders.
    pub fn has_same_media(&self, other: &Self) -> bool {
        let is_media = |track: &&Track| track.kind() != Kind::Meta;
        self == other || self.all().iter().filter(is_media).eq(other.all().iter().filter(is_media))
    }

    pub fn subtitles(&self) -> impl Iterator<Item = &Track> + Clone {
        self.all().iter().filter(|track| track.codec == Codec::Subtitle)
    }
}
