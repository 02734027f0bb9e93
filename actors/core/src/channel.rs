//! What faces and jobs need of a channel's coordinator. The `channels` crate provides it.

use std::{net::IpAddr, sync::Arc};

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};
use weir_protocol::{
    Instance,
    control::{IngestProtocol, Kill, Message, Name, Publication, Resolution},
    rules::Terms,
};

use crate::{clock, random};

/// An id is the time in this many hexadecimal digits, and a random part.
const TIME_DIGITS: usize = 11;
const ID_DIGITS: usize = 27;

/// An id for a publish or a job. The time makes a channel's folders sort by age.
pub fn new_id() -> Name {
    format!("{:0TIME_DIGITS$x}{}", clock::unix_millis(), random::text(8))
        .parse()
        .expect("hexadecimal digits are a name")
}

/// In milliseconds since 1970. `None` for an id of another maker's coordinator.
pub fn minted_at(id: &Name) -> Option<u64> {
    u64::from_str_radix(Some(id.as_str()).filter(|id| id.len() == ID_DIGITS)?.get(..TIME_DIGITS)?, 16).ok()
}

/// Where a live channel's renditions are. It is kept in the directory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Layout {
    /// The channel's own stream is the only one.
    Original,
    /// They are the tracks of the stream's ladder.
    Ladder,
    /// Each is a stream that ends with its publish. Encoders of other makers make only these.
    #[default]
    Separate,
}

#[derive(Debug, Clone)]
pub struct Renditions {
    pub layout: Layout,
    pub has_sound_rung: bool,
    /// The streams of this publish that have been announced so far.
    pub streams: Arc<[(Option<Resolution>, String)]>,
    /// Set if no encoder works on the publish. Its one rendition is then a view of the channel's own stream.
    pub viewed: Option<Publication>,
}

impl Renditions {
    /// `path` is a stream's name, or a folder above that.
    pub fn has(&self, path: &str) -> bool {
        self.streams.iter().any(|(_, listed)| listed.starts_with(path))
    }
}

#[async_trait(?Send)]
pub trait Channels: Send + Sync {
    /// Registers a streaming server of this node, for as long as the process runs.
    fn register(&self, origin: Origin) -> Arc<dyn ChannelClient>;

    /// `None` if the channel is not live. The answer may be a second old, unless that would lack the path `wanted`.
    async fn renditions(&self, channel: &Name, wanted: Option<&str>)
    -> Result<Option<Renditions>, weir_cluster::Error>;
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
    /// The server tells when a publisher has gone silent, and takes the channel that the application names.
    pub reports_silence: bool,
    /// Set if the server is a node, which also publishes its channels as streams.
    pub node: Option<Instance>,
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
    pub publish: Publication,
    pub terms: Terms,
    /// Closed without a message when the coordinator is lost.
    pub killed: oneshot::Receiver<Kill>,
    pub on_air: watch::Sender<bool>,
    /// Tells the coordinator how the publish is doing.
    pub report: Box<dyn Fn(Message) + Send>,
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
