//! What faces and jobs need of a channel's coordinator. The `channels` crate provides it.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};
use weir_protocol::{
    control::{IngestProtocol, Kill, Message, Name, Resolution},
    rules::Terms,
};

/// Where a live channel's renditions are. It is kept in the directory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    /// The channel's own stream is the only one.
    Original,
    /// They are the tracks of [`Name::ladder`].
    Ladder,
    /// Each is a stream that ends with its publish. Encoders of other makers, and of version 0.1.0, make only these.
    #[default]
    Separate,
}

#[derive(Debug, Clone)]
pub struct Renditions {
    pub layout: Layout,
    /// The streams of this publish that its encoder has announced so far.
    pub streams: Arc<[(Option<Resolution>, String)]>,
}

#[async_trait(?Send)]
pub trait Channels: Send + Sync {
    /// Registers a streaming server of this node, for as long as the process runs.
    fn register(&self, origin: Origin) -> Arc<dyn ChannelClient>;

    /// `None` if the channel is not live.
    async fn renditions(&self, channel: &Name) -> Result<Option<Renditions>, weir_cluster::Error>;
}

/// A streaming server's end of its link to the coordinator.
#[async_trait(?Send)]
pub trait ChannelClient: Send + Sync {
    /// The error is the reason to give the publisher.
    async fn admit(&self, channel: Name, key: Name, address: IpAddr) -> Result<ChannelLease, String>;

    async fn check_key(&self, channel: Name, key: Name) -> KeyCheck<OnAir>;
}

/// Where encoders reach a streaming server.
#[derive(Debug, Clone)]
pub struct Origin {
    pub ingest: IngestProtocol,
    /// As it stands in a URL.
    pub host: String,
    pub port: u16,
    pub is_tls: bool,
    /// It is one of weir's, which also publishes its channels as streams.
    pub reports_silence: bool,
}

impl Origin {
    pub fn url(&self, channel: &Name, key: &Name) -> String {
        format!("{}://{}:{}/{channel}/{key}", self.ingest.scheme(self.is_tls), self.host, self.port)
    }

    /// Puts an IPv6 address in brackets.
    pub fn url_host(host: &str) -> String {
        if host.contains(':') && !host.starts_with('[') { format!("[{host}]") } else { host.into() }
    }
}

/// True once a publish can be watched, and closed when it ends.
pub type OnAir = watch::Receiver<bool>;

/// The coordinator's consent to one publish. Dropping it ends the publish.
pub struct ChannelLease {
    pub channel: Name,
    pub terms: Terms,
    /// Closed without a message when the coordinator is lost.
    pub killed: oneshot::Receiver<Kill>,
    pub on_air: watch::Sender<bool>,
    /// Tells the coordinator whether the publisher has gone silent.
    pub report_silence: Box<dyn Fn(bool) + Send>,
}

/// What a channel's key is good for at the moment.
pub enum KeyCheck<T> {
    /// The channel is being published with it.
    Valid(T),
    Wrong,
    NotLive,
}

/// What a worker hears of its link to the coordinator, which forgets a worker whose link went down.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub enum ControlEvent {
    Up(mpsc::Sender<Message>),
    Received(Message),
    Down,
}
