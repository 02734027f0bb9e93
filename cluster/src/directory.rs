//! What a directory must do, whatever stores it.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use weir_protocol::{Instance, Record, StreamId, Verdict};

/// A node that has not renewed for this long is gone, and its live records are void.
pub const LEASE: Duration = Duration::from_secs(10);

/// How long a record that is no longer live goes on outranking older ones. It outlasts the minute
/// of silence after which a frozen node drops its own publishers.
pub const REMEMBER: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub instance: Instance,
    pub id: String,
    pub url: String,
    pub version: String,
    pub draining: bool,
    /// Other nodes sign their pass to this one with it, so reading the directory is what makes a node trusted.
    pub key: String,
    /// Unset if the node does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settings: Option<Arc<SharedSettings>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
}

impl Member {
    /// Whether it is of another site, whose nodes have no address here.
    pub fn is_abroad(&self) -> bool {
        self.url.is_empty()
    }

    /// Whether a filter for a site lets it through. Without one, every node passes.
    pub fn is_in(&self, site: Option<&str>) -> bool {
        site.is_none() || site == self.site.as_deref()
    }
}

/// What a node tells the others of the settings in which they must agree.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SharedSettings {
    /// By the name of each setting that is set. A secret has one more while it is being rotated.
    pub fingerprints: BTreeMap<String, Vec<String>>,
    /// Whether it asks for a token.
    pub guards_play: bool,
    pub guards_publish: bool,
}

impl fmt::Debug for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} ({})", self.id, self.instance)
    }
}

/// What the directory tells a connected node.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum Notice {
    Record {
        stream: StreamId,
        record: Record,
    },
    /// A node joined, or its description changed.
    Member {
        member: Member,
    },
    Left {
        instance: Instance,
    },
    #[serde(rename = "letter")]
    Message {
        #[serde(rename = "letter")]
        message: NodeMessage,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeMessage {
    pub from: Instance,
    pub body: serde_json::Value,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Renewal {
    Extended,
    /// The directory did not know this node, so it may lack its records too.
    Joined,
}

/// Named entries. The directory never expires them: what a lost node leaves is cleared by the others.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    /// Holds each [`BorderClaim`](crate::BorderClaim).
    Borders,
    Channels,
    Events,
    Jobs,
    /// Which streams the application has been told of.
    StreamEvents,
    /// Holds a [`Replicated`](crate::Replicated) table of this name.
    Replicated(&'static str),
}

impl Table {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Borders => "borders",
            Self::Channels => "channels",
            Self::Events => "events",
            Self::StreamEvents => "stream-events",
            Self::Jobs => "jobs",
            Self::Replicated(name) => name,
        }
    }
}

#[async_trait]
pub trait Directory: Send + Sync {
    /// Extends a node's lease, and clears away what has expired.
    async fn renew(&self, member: &Member) -> Result<Renewal, Error>;

    async fn leave(&self, instance: Instance) -> Result<(), Error>;

    /// Since 1970. `None` if the directory has no clock but this machine's.
    async fn time(&self) -> Result<Option<Duration>, Error> {
        Ok(None)
    }

    async fn members(&self) -> Result<Vec<Member>, Error>;

    /// Keeps the greater of `record` and the stored one, atomically, and announces a change. A lost
    /// record is found for `grace`. A live one is an error unless its node has a lease.
    async fn offer(&self, stream: &StreamId, record: Record, grace: Duration) -> Result<Verdict, Error>;

    /// The record, if it is live on a node that is still listed, or lost within its grace.
    async fn lookup(&self, stream: &StreamId) -> Result<Option<Record>, Error>;

    /// Every record that is held, also those that a lookup would not find.
    async fn records(&self) -> Result<Vec<(StreamId, Record)>, Error>;

    /// Returns the entry as it was. If that is `expected`, it is `new` now.
    async fn swap(
        &self,
        table: Table,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
    ) -> Result<Option<String>, Error>;

    async fn entries(&self, table: Table) -> Result<Vec<(String, String)>, Error>;

    /// Delivers to every node, at most once.
    async fn broadcast(&self, message: &NodeMessage) -> Result<(), Error>;
}

pub struct Connection {
    pub directory: Arc<dyn Directory>,
    /// Ends rather than skip a notice.
    pub notices: BoxStream<'static, Notice>,
}

#[async_trait]
pub trait Connector: Send + Sync {
    async fn connect(&self, me: Instance) -> Result<Connection, Error>;
}

/// Stored with every record and notice. Readers ignore fields and notices that they do not know,
/// so additions need no new version.
const FORMAT_VERSION: u32 = 1;

pub(crate) fn encode<T: Serialize>(value: &T) -> Result<String, Error> {
    #[derive(Serialize)]
    struct Versioned<'a, T> {
        v: u32,
        #[serde(flatten)]
        value: &'a T,
    }
    serde_json::to_string(&Versioned { v: FORMAT_VERSION, value }).map_err(|error| Error(error.to_string()))
}

pub(crate) fn decode<T: DeserializeOwned>(text: &str) -> Result<T, Error> {
    serde_json::from_str(text).map_err(|error| Error(format!("unreadable record: {error}")))
}
