//! What faces need of recordings and of files that are not on this node's disk. The `jobs` crate provides it.

use std::{io, sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use weir_media::Sample;
use weir_protocol::{
    StreamId,
    recordings::{RecordingId, Segment},
};

use crate::grant::PlayGrant;

/// The file that a stream's name may stand for.
#[derive(Clone)]
pub struct Wanted {
    /// The first that exists is taken.
    pub names: Vec<String>,
    /// A file does not count if one of these playlists, in the same storage, has it as a segment.
    pub withheld: Vec<String>,
}

/// What the cluster misses of a data folder that is away.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Holding {
    Recordings,
    Previews,
}

#[async_trait(?Send)]
pub trait Library: Send + Sync {
    /// The stream whose token opens a recording.
    async fn recorded_stream(&self, id: &RecordingId) -> io::Result<StreamId>;

    /// The grant's recording as MP4, or else the wanted file from the bucket or another node.
    async fn open(&self, grant: &PlayGrant, wanted: &Wanted) -> io::Result<Option<Arc<dyn RemoteFile>>>;

    /// Whether a data folder with such files is away, so that a file which no node has may exist all the same.
    async fn misses_a_folder(&self, holding: Holding) -> bool;

    /// What is stored of the grant's stream, at least as far back as `reach`.
    async fn history(&self, grant: &PlayGrant, reach: Duration) -> io::Result<Arc<dyn History>>;
}

pub trait RemoteFile: Send + Sync {
    /// Two files with the same one have the same bytes.
    fn version(&self) -> String;

    fn length(&self) -> u64;

    /// Some bytes that include the one at `at`, and where they begin. This blocks.
    fn read_around(&self, at: u64) -> io::Result<(u64, Bytes)>;
}

#[async_trait(?Send)]
pub trait History: Send + Sync {
    /// In order.
    fn segments(&self) -> Vec<&Segment>;

    /// The frames of the segment at this place.
    async fn read(&self, index: usize) -> io::Result<Vec<Sample>>;
}
