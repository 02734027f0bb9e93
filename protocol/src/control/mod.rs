//! The control protocols: a coordinator on one end, and a streaming server or an encoder on the other.

mod message;
mod order;
mod probe;
mod profile;

use std::{fmt, str::FromStr};

pub use message::{Failure, Kill, Malformed, Message, Output, OutputKind};
pub use order::{Abilities, Job, Product, Reading, Resumption, Source, StopOrder};
pub use probe::{Picture, Probe};
pub use profile::{Previews, Profile, Resolution};
use serde::{Deserialize, Serialize};

use crate::StreamId;

pub const MAX_MESSAGE_BYTES: usize = 16 * 1024;
pub const TOKEN_HEADER: &str = "x-control-auth-token";
// How a streaming server says where encoders reach it.
pub const HOST_HEADER: &str = "x-external-ip";
pub const PORT_HEADER: &str = "x-custom-port";
pub const TLS_HEADER: &str = "x-ssl-use";
/// Sent by a streaming server that tells when a publisher has gone silent.
pub const SILENCE_HEADER: &str = "x-reports-silence";
/// Sent by a streaming server that is a node: its instance.
pub const NODE_HEADER: &str = "x-weir-instance";

/// How a channel comes in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum IngestProtocol {
    Rtmp,
    /// From a browser.
    Websocket,
}

impl IngestProtocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::Rtmp => "RTMP",
            Self::Websocket => "WS",
        }
    }

    pub fn scheme(self, is_tls: bool) -> &'static str {
        match (self, is_tls) {
            (Self::Rtmp, false) => "rtmp",
            (Self::Rtmp, true) => "rtmps",
            (Self::Websocket, false) => "ws",
            (Self::Websocket, true) => "wss",
        }
    }

    pub fn default_port(self, is_tls: bool) -> u16 {
        match (self, is_tls) {
            (Self::Rtmp, false) => 1935,
            (Self::Websocket, false) => 80,
            (Self::Rtmp | Self::Websocket, true) => 443,
        }
    }
}

/// What connects to a coordinator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Worker {
    Server(IngestProtocol),
    Encoder,
}

impl Worker {
    pub const ALL: [Self; 3] =
        [Self::Server(IngestProtocol::Rtmp), Self::Server(IngestProtocol::Websocket), Self::Encoder];

    fn word(self) -> &'static str {
        match self {
            Self::Server(IngestProtocol::Rtmp) => "rtmp",
            Self::Server(IngestProtocol::Websocket) => "wss",
            Self::Encoder => "hls",
        }
    }

    pub fn path(self) -> String {
        format!("/ws/control/{}", self.word())
    }

    /// That of its token.
    pub fn subject(self) -> String {
        format!("{}-control", self.word())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a channel, key or stream id must be 1 to 128 letters, digits, dashes or underscores")]
pub struct BadName;

/// A channel, a key or a stream id. It is safe in a path, a URL and a header.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn to_stream(&self) -> StreamId {
        self.0.parse().expect("a name is shorter than the longest stream id, and not empty")
    }

    /// The channel that `stream` is the ladder of.
    pub fn of_ladder(stream: &StreamId) -> Option<Self> {
        stream.as_str().strip_prefix("hls/")?.strip_suffix("/ladder")?.parse().ok()
    }
}

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_');
        (is_plain && (1..=128).contains(&text.len())).then(|| Self(text.into())).ok_or(BadName)
    }
}

impl TryFrom<String> for Name {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        text.parse()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One publish on a channel.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Publication {
    pub channel: Name,
    pub id: Name,
}

impl Publication {
    /// The stream of one of its renditions, which is named as that rendition's live playlist.
    pub fn rendition(&self, resolution: Resolution) -> String {
        format!("hls/{self}/{resolution}/live.m3u8")
    }

    /// The publish whose folder holds this path, and the rest of the path.
    pub fn of_path(path: &str) -> Option<(Self, &str)> {
        let (channel, rest) = path.strip_prefix("hls/")?.split_once('/')?;
        let (id, rest) = rest.split_once('/')?;
        Some((Self { channel: channel.parse().ok()?, id: id.parse().ok()? }, rest))
    }
}

impl fmt::Display for Publication {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.channel, self.id)
    }
}

#[cfg(test)]
mod tests;
