//! The names of recordings and of their files. No stream's name is part of any, so none can lead elsewhere.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{IdError, StreamId, control::Publication, digest};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    #[default]
    Recording,
    /// It is kept only for as long as the live playlists reach back, and is not listed.
    Rewind,
}

impl Purpose {
    pub fn folder(self) -> &'static str {
        match self {
            Self::Recording => "recordings",
            Self::Rewind => "rewind",
        }
    }

    pub fn index_folder(self) -> String {
        format!("{}/index", self.folder())
    }
}

/// As text, ids sort by stream and then by age.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum RecordingId {
    Show {
        stream_digest: String,
        unix_millis: u64,
    },
    /// What an encoder has recorded of one publish on a channel.
    Publish(Publication),
}

impl RecordingId {
    pub fn new(stream: &StreamId, unix_millis: u64) -> Self {
        Self::Show { stream_digest: digest(stream.as_str()), unix_millis }
    }

    /// The recording that a head of this name belongs to.
    pub fn of_head_file(name: &str) -> Option<Self> {
        let mut path = name.strip_suffix(".json")?.rsplit('/');
        let start = path.next()?.split('-').next()?;
        format!("{}-{start}", path.next()?).parse().ok()
    }

    /// What the names of its heads start with, within the index.
    pub fn index_prefix(&self) -> String {
        self.to_string().replacen('-', "/", 1)
    }

    pub fn hls_path(&self) -> String {
        format!("/recordings/{self}/index.m3u8")
    }

    pub fn dash_path(&self) -> String {
        format!("/recordings/{self}/manifest.mpd")
    }

    pub fn mp4_path(&self) -> String {
        format!("/recordings/{self}.mp4")
    }
}

impl fmt::Display for RecordingId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Show { stream_digest, unix_millis } => write!(f, "{stream_digest}-{unix_millis:011x}"),
            Self::Publish(Publication { channel, id }) => write!(f, "hls.{channel}.{id}"),
        }
    }
}

impl FromStr for RecordingId {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let is_hex = |text: &str, digits| {
            text.len() == digits && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        };
        let show = || {
            let (digest, start) =
                text.split_once('-').filter(|(digest, start)| is_hex(digest, 32) && is_hex(start, 11))?;
            Some(Self::Show { stream_digest: digest.into(), unix_millis: u64::from_str_radix(start, 16).ok()? })
        };
        let publish = || {
            let (channel, id) = text.strip_prefix("hls.")?.split_once('.')?;
            Some(Self::Publish(Publication { channel: channel.parse().ok()?, id: id.parse().ok()? }))
        };
        show().or_else(publish).ok_or(IdError::Malformed("recording id"))
    }
}

impl TryFrom<String> for RecordingId {
    type Error = IdError;

    fn try_from(text: String) -> Result<Self, IdError> {
        text.parse()
    }
}

impl From<RecordingId> for String {
    fn from(id: RecordingId) -> Self {
        id.to_string()
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PartId {
    pub fence: u64,
    pub number: u32,
}

impl fmt::Display for PartId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:011x}-{:06x}", self.fence, self.number)
    }
}
