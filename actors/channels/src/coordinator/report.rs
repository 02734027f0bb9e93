//! What operators and the application are shown of channels and workers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub channels: Vec<ChannelView>,
    pub servers: Vec<ServerView>,
    pub encoders: Vec<EncoderView>,
}

impl Report {
    pub(super) fn merge(mut self, other: Self) -> Self {
        self.channels.extend(other.channels);
        self.servers.extend(other.servers);
        self.encoders.extend(other.encoders);
        self
    }
}
