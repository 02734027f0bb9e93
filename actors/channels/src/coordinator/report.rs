//! What operators and the application are shown of channels and workers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_protocol::Instance;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ChannelView {
    /// The channel's name
    pub id: String,
    /// The id that events and files carry
    pub stream_id: String,
    pub node: String,
    /// The streaming server that it is published to
    pub server: String,
    /// The streamer's address
    pub address: String,
    /// Null if it is not encoded
    pub encoder: Option<String>,
    /// The stream ids of its renditions
    pub renditions: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ServerView {
    pub id: String,
    /// The node that it is connected to
    pub node: String,
    /// RTMP or WS
    pub kind: String,
    /// Where encoders reach it
    pub host: String,
    pub port: u16,
    pub tls: bool,
    pub channels: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct EncoderView {
    pub id: String,
    /// The node that it is connected to
    pub node: String,
    pub address: String,
    /// Null if it has no limit
    pub capacity: Option<u32>,
    pub load: usize,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct JobView {
    /// For a channel's job, the channel and the stream id, with a slash between
    pub id: String,
    /// The channel, or the stream of a rule's job
    pub channel: String,
    /// Empty while it waits, and for a rule's job
    pub encoder: String,
    /// It has been told to stop, and is finishing its files
    pub stopping: bool,
    /// Why it waits to be tried again. Null while it runs
    #[serde(default)]
    pub reason: Option<String>,
    /// What a rule has asked for, such as `record`. Null for a channel's job, as the fields below are but for `node`
    #[serde(default)]
    pub kind: Option<String>,
    #[serde(default)]
    pub stream: Option<String>,
    /// Where it runs. Null while it waits for a node
    #[serde(default)]
    pub node: Option<String>,
    /// `waiting` for a node, `running`, `retrying` after a failure, or a word of its kind's own
    #[serde(default)]
    pub state: Option<String>,
    /// What it reads, writes or makes, without passwords and keys
    #[serde(default)]
    pub target: Option<String>,
    #[serde(default)]
    pub last_error: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub channels: Vec<ChannelView>,
    pub servers: Vec<ServerView>,
    pub encoders: Vec<EncoderView>,
    pub jobs: Vec<JobView>,
}

impl Report {
    pub(crate) fn running_jobs(&self) -> usize {
        self.jobs.iter().filter(|job| job.reason.is_none()).count()
    }

    pub(super) fn merge(mut self, other: Self) -> Self {
        self.channels.extend(other.channels);
        self.servers.extend(other.servers);
        self.encoders.extend(other.encoders);
        self.jobs.extend(other.jobs);
        self
    }
}

pub(super) fn worker_id(node: Instance, number: u64) -> String {
    format!("{node}-{number}")
}
