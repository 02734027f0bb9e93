//! What an encoder is told to do.

use serde::{Deserialize, Serialize};

use super::{IngestProtocol, Name, Profile, Publication};
use crate::StreamId;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    /// What the job is called. For a product with files, it is the publish that they belong to.
    pub stream: Publication,
    pub source: Source,
    pub profile: Profile,
    /// Set if another encoder has had this job.
    pub resumption: Option<Resumption>,
    /// The coordinator is a node, which takes the renditions.
    pub is_from_node: bool,
    pub product: Product,
    /// The publish's terms forbid keeping its ladder.
    pub is_unrecorded: bool,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    /// A streaming server. The URL holds the channel's key.
    Url(IngestProtocol, String),
    Stream(Reading),
}

/// A stream of the coordinator's cluster, as an encoder reads it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    pub stream: StreamId,
    /// Set if only this publish is read, and not the stream's later sources.
    pub publish: Option<Name>,
    /// A publish that has just begun is read from its first frame, and not from its last keyframe.
    pub takes_start: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Product {
    /// A publish's renditions, each as files and as a stream, and its previews.
    Files,
    /// The same, and the renditions as the tracks of one stream.
    FilesAndLadder,
    Ladder,
    /// A rendition for WebRTC.
    Realtime,
}

impl Product {
    pub fn has_files(self) -> bool {
        matches!(self, Self::Files | Self::FilesAndLadder)
    }

    /// It stands for the channel in the name of a job that has no files.
    pub fn name(self) -> Name {
        Name(if self == Self::Realtime { "realtime" } else { "ladder" }.into())
    }
}

impl Job {
    /// The one stream that the job publishes beside any files.
    pub fn output(&self) -> Option<StreamId> {
        let source = match &self.source {
            Source::Url(..) => &self.stream.channel.to_stream(),
            Source::Stream(reading) => &reading.stream,
        };
        match self.product {
            Product::Files => None,
            Product::FilesAndLadder | Product::Ladder => source.ladder(),
            Product::Realtime => source.realtime(),
        }
    }
}

/// What an encoder can do beyond the protocol's first version.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Abilities {
    /// It can go on with another encoder's files.
    pub resumes: bool,
    /// It publishes a ladder on request, and a job that only copies takes none of its slots.
    pub makes_ladders: bool,
    /// It reads any stream of the cluster, and makes every [`Product`].
    pub reads_streams: bool,
    /// It is a node without an encoder, which can still store a publish as it is.
    pub only_copies: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resumption {
    /// Since the job first began.
    pub seconds: u32,
    /// The number of the next VOD playlist.
    pub recording: u32,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct StopOrder {
    /// How long the job may go on reading.
    pub grace_seconds: u32,
    /// No other job follows, so the viewers of its ladder are not to wait.
    pub is_last: bool,
}

impl StopOrder {
    pub const NOW: Self = Self::within(0);

    pub const fn within(grace_seconds: u32) -> Self {
        Self { grace_seconds, is_last: false }
    }
}
