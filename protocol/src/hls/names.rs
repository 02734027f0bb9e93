//! The files in a live stream's folder. No name is ever used for two contents.
//!
//! ```text
//! index.m3u8       {epoch}-{sequence}.ts
//! live.m3u8        {sequence}.ts
//! v0-ts1.m3u8      v0-ts1_{source}-{sequence}.ts
//! s0-ts1.m3u8      s0-ts1_{source}-{sequence}.vtt
//! a0-ll1x2.m3u8    a0-ll1x2_t{date}.m4s    a0-ll1x2_{source}-{sequence}.{part}.m4s    a0-ll1x2_init-{checksum}.mp4
//! ```

use std::{fmt, str::FromStr};

use weir_media::{Codec, Kind, MILLISECOND, Micros, Tier, Track};

use super::{MP4_TYPE, SEGMENT_TYPE, SUBTITLES_TYPE};
use crate::{Epoch, IdError, encryption::Scheme};

const LAST: &str = "-last";

/// A segment of `index.m3u8`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SegmentName {
    pub epoch: Epoch,
    pub sequence: u64,
    /// It was closed because its source ended. A node that got more of that source has a longer one of this number.
    pub is_last: bool,
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}{}.ts", self.epoch, self.sequence, if self.is_last { LAST } else { "" })
    }
}

impl FromStr for SegmentName {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let stem = text.strip_suffix(".ts").unwrap_or_default();
        let position: crate::Position = stem.strip_suffix(LAST).unwrap_or(stem).parse()?;
        Ok(Self { epoch: position.epoch, sequence: position.seq, is_last: stem.ends_with(LAST) })
    }
}

/// A track, by its place among those of its kind. Unlike its id, that stays when the face changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rendition {
    Video(u8),
    Audio(u8),
    /// In files of WebVTT, for HLS.
    Subtitles(u8),
    /// The same subtitles in CMAF, for DASH.
    Text(u8),
}

impl Rendition {
    pub fn new(kind: Kind, place: usize) -> Option<Self> {
        match kind {
            Kind::Video => place.try_into().ok().map(Self::Video),
            Kind::Audio => place.try_into().ok().map(Self::Audio),
            Kind::Meta => None,
        }
    }

    pub fn kind(self) -> Kind {
        match self {
            Self::Video(_) => Kind::Video,
            Self::Audio(_) => Kind::Audio,
            Self::Subtitles(_) | Self::Text(_) => Kind::Meta,
        }
    }

    pub fn place(self) -> u8 {
        let (Self::Video(place) | Self::Audio(place) | Self::Subtitles(place) | Self::Text(place)) = self;
        place
    }

    pub fn find_in<'a>(self, tracks: impl IntoIterator<Item = &'a Track>) -> Option<&'a Track> {
        let is_of_kind = |track: &&Track| {
            track.kind() == self.kind() && (track.kind() != Kind::Meta || track.codec == Codec::Subtitle)
        };
        tracks.into_iter().filter(is_of_kind).nth(self.place().into())
    }

    pub fn parse(text: &str) -> Option<Self> {
        match text.split_at_checked(1)? {
            ("v", place) => place.parse().ok().map(Self::Video),
            ("a", place) => place.parse().ok().map(Self::Audio),
            ("s", place) => place.parse().ok().map(Self::Subtitles),
            ("t", place) => place.parse().ok().map(Self::Text),
            _ => None,
        }
    }
}

impl fmt::Display for Rendition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Video(place) => write!(f, "v{place}"),
            Self::Audio(place) => write!(f, "a{place}"),
            Self::Subtitles(place) => write!(f, "s{place}"),
            Self::Text(place) => write!(f, "t{place}"),
        }
    }
}

/// The part target, as a multiple of the shortest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PartLength(u8);

impl PartLength {
    const ALL: [Self; 3] = [Self(1), Self(2), Self(6)];
    /// Whole frames fill at least 85% of it at 24 to 60 frames a second, and of AAC and Opus.
    const UNIT: Micros = 171 * MILLISECOND;

    pub fn target(self) -> Micros {
        Self::UNIT * Micros::from(self.0)
    }

    /// The shortest that whole frames of every rate fill well enough.
    pub fn fitting(frame_rates: impl Iterator<Item = f64> + Clone) -> Self {
        let fits = |length: &Self| {
            let seconds = length.target() as f64 / 1e6;
            frame_rates.clone().all(|rate| (seconds * rate + 0.02).floor() / rate >= 0.85 * seconds)
        };
        Self::ALL.into_iter().find(fits).unwrap_or(Self::ALL[2])
    }
}

/// How many seconds behind the players of a source of fragments stay. It is 0 for any other source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BurstDelay(pub u8);

impl BurstDelay {
    const ALL: [u8; 9] = [0, 1, 2, 4, 6, 8, 12, 20, 44];

    /// Fragments may be a tenth longer than they are meant to be.
    pub fn covering(delay: Micros) -> Self {
        Self(Self::ALL.into_iter().find(|&seconds| Micros::from(seconds) * 1100 * MILLISECOND >= delay).unwrap_or(44))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Format {
    /// MPEG-TS. A video rendition also holds the first audio track.
    Classic(Tier),
    /// CMAF in parts, with one track in each rendition. Its name holds all that a playlist must never change.
    Cmaf { tier: Tier, parts: PartLength, converts_audio: bool, burst_delay: BurstDelay },
}

impl Format {
    pub fn tier(self) -> Tier {
        let (Self::Classic(tier) | Self::Cmaf { tier, .. }) = self;
        tier
    }

    pub fn burst_seconds(self) -> u8 {
        if let Self::Cmaf { burst_delay, .. } = self { burst_delay.0 } else { 0 }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let tier = |digit: u8| Tier::ALL.get(usize::from(digit.wrapping_sub(b'0'))).copied();
        let (stem, delay) = text.split_once('b').unwrap_or((text, "0"));
        match *stem.as_bytes() {
            [b't', b's', digit] => tier(digit).map(Self::Classic),
            [b'l', b'l', digit, b'x', multiple, ref rest @ ..] if matches!(rest, b"" | b"aac") => Some(Self::Cmaf {
                tier: tier(digit)?,
                parts: PartLength::ALL.into_iter().find(|length| length.0 + b'0' == multiple)?,
                converts_audio: !rest.is_empty(),
                burst_delay: BurstDelay(delay.parse().ok().filter(|delay| BurstDelay::ALL.contains(delay))?),
            }),
            _ => None,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Classic(tier) => write!(f, "ts{}", tier as u8),
            Self::Cmaf { tier, parts, converts_audio, burst_delay: BurstDelay(seconds) } => {
                write!(f, "ll{}x{}{}", tier as u8, parts.0, if converts_audio { "aac" } else { "" })?;
                if seconds > 0 { write!(f, "b{seconds}") } else { Ok(()) }
            }
        }
    }
}

/// One media playlist.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Variant {
    pub rendition: Rendition,
    pub format: Format,
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.rendition, self.format)
    }
}

impl Variant {
    fn parse(text: &str) -> Option<Self> {
        let (rendition, format) = text.split_once('-')?;
        Some(Self { rendition: Rendition::parse(rendition)?, format: Format::parse(format)? })
    }

    pub fn is_cmaf(self) -> bool {
        matches!(self.format, Format::Cmaf { .. }) && !matches!(self.rendition, Rendition::Subtitles(_))
    }

    /// The suffix of its segments, and their content type.
    pub fn container(self) -> (&'static str, &'static str) {
        match self.rendition {
            Rendition::Subtitles(_) => ("vtt", SUBTITLES_TYPE),
            _ if self.is_cmaf() => ("m4s", MP4_TYPE),
            _ => ("ts", SEGMENT_TYPE),
        }
    }

    /// The names of its CMAF segments, as DASH writes them.
    pub fn template(self) -> String {
        format!("{self}_t$Time$.m4s")
    }
}

/// What stands before `-last`, and the checksum after it.
fn split_checksum(text: &str) -> Option<(&str, Option<u32>)> {
    let Some((text, checksum)) = text.split_once(LAST) else { return Some((text, None)) };
    Some((text, Some(u32::from_str_radix(checksum, 16).ok()?)))
}

/// A whole CMAF segment. DASH asks for it by its time alone, and HLS does the same so that a cache holds it once.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DatedName {
    pub date: Micros,
    /// As in [`MediaName`]. Without it, the name stands for as much of the segment as the node has got.
    pub cut_short: Option<u32>,
}

impl DatedName {
    /// A DASH player may work a date out from a duration that was only expected.
    const TOLERANCE: Micros = 100 * MILLISECOND;

    pub fn is_of(self, date: Micros) -> bool {
        (0..Self::TOLERANCE).contains(&self.date.saturating_sub(date))
    }

    fn parse(text: &str) -> Option<Self> {
        let (date, cut_short) = split_checksum(text.strip_prefix('t')?)?;
        Some(Self { date: date.parse().ok()?, cut_short })
    }
}

/// A segment of MPEG-TS or WebVTT, or a part.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct MediaName {
    /// Tells one source of the stream from the next.
    pub source: u32,
    pub sequence: u64,
    pub part: Option<u32>,
    /// The checksum of one that its source's end cut short, since nodes may have got more or less of it.
    pub cut_short: Option<u32>,
}

impl MediaName {
    fn parse(text: &str) -> Option<Self> {
        let (text, cut_short) = split_checksum(text)?;
        let (text, part) = text.split_once('.').map_or((text, None), |(text, part)| (text, Some(part)));
        let (source, sequence) = text.split_once('-')?;
        Some(Self {
            source: u32::from_str_radix(source, 16).ok()?,
            sequence: sequence.parse().ok()?,
            part: part.map(str::parse).transpose().ok()?,
            cut_short,
        })
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FileName {
    Master,
    LowLatencyMaster,
    Index,
    IndexSegment(SegmentName),
    /// The same two for a stream that is one publish, and so needs no epoch in its names.
    Live,
    LiveSegment(u64),
    Playlist(Variant),
    /// A CMAF variant without its parts, for classic players.
    WholePlaylist(Variant),
    Media(Variant, MediaName),
    Dated(Variant, DatedName),
    /// With its checksum.
    Init(Variant, u32),
}

impl FileName {
    /// Whether it is a segment, a part or an init segment.
    pub fn is_media(self) -> bool {
        matches!(
            self,
            Self::IndexSegment(_) | Self::LiveSegment(_) | Self::Media(..) | Self::Dated(..) | Self::Init(..)
        )
    }

    pub fn variant(self) -> Option<Variant> {
        match self {
            Self::Playlist(variant)
            | Self::WholePlaylist(variant)
            | Self::Media(variant, _)
            | Self::Dated(variant, _)
            | Self::Init(variant, _) => Some(variant),
            _ => None,
        }
    }

    /// Subtitles are never encrypted.
    pub fn is_text(self) -> bool {
        self.variant().is_some_and(|variant| variant.rendition.kind() == Kind::Meta)
    }

    /// Whether a stream has this file while it is encrypted.
    pub fn goes_with(self, scheme: Scheme) -> bool {
        let is_cmaf = self.variant().is_some_and(|variant| matches!(variant.format, Format::Cmaf { .. }));
        match self {
            Self::Master => true,
            Self::LowLatencyMaster | Self::Media(_, MediaName { part: Some(_), .. }) => scheme == Scheme::Cbcs,
            Self::Playlist(_) if is_cmaf => scheme == Scheme::Cbcs,
            _ => is_cmaf || scheme == Scheme::Aes128,
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        Some(match name.rsplit_once('.')? {
            ("master", "m3u8") => Self::Master,
            ("llhls", "m3u8") => Self::LowLatencyMaster,
            ("index", "m3u8") => Self::Index,
            ("live", "m3u8") => Self::Live,
            (stem, "m3u8") if let Some(variant) = stem.strip_suffix("_whole") => {
                Self::WholePlaylist(Variant::parse(variant)?)
            }
            (stem, "m3u8") => Self::Playlist(Variant::parse(stem)?),
            (stem, "mp4") => {
                let (variant, checksum) = stem.split_once("_init-")?;
                Self::Init(Variant::parse(variant)?, u32::from_str_radix(checksum, 16).ok()?)
            }
            (stem, "ts" | "m4s" | "vtt") => match stem.split_once('_') {
                Some((variant, media)) if let Some(name) = DatedName::parse(media) => {
                    Self::Dated(Variant::parse(variant)?, name)
                }
                Some((variant, media)) => Self::Media(Variant::parse(variant)?, MediaName::parse(media)?),
                None => match name.strip_suffix(".ts").and_then(|stem| stem.parse().ok()) {
                    Some(sequence) => Self::LiveSegment(sequence),
                    None => Self::IndexSegment(name.parse().ok()?),
                },
            },
            _ => return None,
        })
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Master => f.write_str("master.m3u8"),
            Self::LowLatencyMaster => f.write_str("llhls.m3u8"),
            Self::Index => f.write_str("index.m3u8"),
            Self::IndexSegment(name) => name.fmt(f),
            Self::Live => f.write_str("live.m3u8"),
            Self::LiveSegment(sequence) => write!(f, "{sequence}.ts"),
            Self::Playlist(variant) => write!(f, "{variant}.m3u8"),
            Self::WholePlaylist(variant) => write!(f, "{variant}_whole.m3u8"),
            Self::Dated(variant, DatedName { date, cut_short }) => {
                write!(f, "{variant}_t{date}")?;
                cut_short.iter().try_for_each(|checksum| write!(f, "{LAST}{checksum:08x}"))?;
                f.write_str(".m4s")
            }
            Self::Init(variant, checksum) => write!(f, "{variant}_init-{checksum:08x}.mp4"),
            Self::Media(variant, MediaName { source, sequence, part, cut_short }) => {
                write!(f, "{variant}_{source:08x}-{sequence}")?;
                part.iter().try_for_each(|part| write!(f, ".{part}"))?;
                cut_short.iter().try_for_each(|checksum| write!(f, "{LAST}{checksum:08x}"))?;
                write!(f, ".{}", variant.container().0)
            }
        }
    }
}
