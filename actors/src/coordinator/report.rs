//! What operators and the application are shown of channels and workers.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use weir_protocol::Instance;

use crate::Node;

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

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct JobView {
    /// The channel and the stream id, with a slash between
    pub id: String,
    pub channel: String,
    pub encoder: String,
    /// It has been told to stop, and is finishing its files
    pub stopping: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub channels: Vec<ChannelView>,
    pub servers: Vec<ServerView>,
    pub encoders: Vec<EncoderView>,
    pub jobs: Vec<JobView>,
}

impl Report {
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

impl Node {
    pub(crate) fn local_report(&self) -> Report {
        let node = self.cluster.me().id;
        let mut report = Report::default();
        let state = self.coordinator.state.lock();
        report.channels.extend(state.channels.values().filter_map(|channel| channel.view.clone()));
        for (number, origin) in &state.servers {
            let id = worker_id(self.instance, *number);
            let channels = report.channels.iter().filter(|channel| channel.server == id).count();
            let kind = origin.ingest.name().into();
            let host = origin.host.clone();
            report.servers.push(ServerView {
                id,
                node: node.clone(),
                kind,
                host,
                port: origin.port,
                tls: origin.is_tls,
                channels,
            });
        }
        for (number, encoder) in &state.encoders {
            let id = worker_id(self.instance, *number);
            let capacity = Some(encoder.capacity).filter(|capacity| *capacity > 0);
            report.jobs.extend(encoder.jobs.iter().map(|(job, duty)| JobView {
                id: job.to_string(),
                channel: job.channel.to_string(),
                encoder: id.clone(),
                stopping: duty.is_stopping,
            }));
            report.encoders.push(EncoderView {
                id,
                node: node.clone(),
                address: encoder.address.clone(),
                capacity,
                load: encoder.jobs.len(),
            });
        }
        report
    }
}
