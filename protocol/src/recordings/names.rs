//! The files in a recording's folder.

use std::fmt;

use weir_media::Micros;

use super::PartId;
use crate::hls::Rendition;

/// A file that is made of the stored segments from one keyframe to the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MediaName {
    /// By the numbers of its first stored segment.
    Ts(PartId, u64),
    /// One track, by its time on the recording's clock, as DASH asks for it.
    Track(Rendition, Micros),
    Init(Rendition, Micros),
}

impl MediaName {
    pub fn parse(name: &str) -> Option<Self> {
        let (stem, suffix) = name.split_once('.')?;
        if suffix == "ts" {
            let mut numbers = stem.splitn(3, '-').map(|number| u64::from_str_radix(number, 16).ok());
            let part = PartId { fence: numbers.next()??, number: numbers.next()??.try_into().ok()? };
            return Some(Self::Ts(part, numbers.next()??));
        }
        let (rendition, time) = stem.split_once("_t")?;
        let (rendition, time) = (Rendition::parse(rendition)?, time.parse().ok()?);
        match suffix {
            "m4s" | "vtt" => Some(Self::Track(rendition, time)),
            "mp4" => Some(Self::Init(rendition, time)),
            _ => None,
        }
    }

    pub fn template(rendition: Rendition) -> String {
        format!("{rendition}_t$Time$.m4s")
    }
}

impl fmt::Display for MediaName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ts(part, file) => write!(f, "{:x}-{:x}-{file:x}.ts", part.fence, part.number),
            Self::Track(rendition @ Rendition::Subtitles(_), time) => write!(f, "{rendition}_t{time}.vtt"),
            Self::Track(rendition, time) => write!(f, "{rendition}_t{time}.m4s"),
            Self::Init(rendition, time) => write!(f, "{rendition}_t{time}.mp4"),
        }
    }
}
