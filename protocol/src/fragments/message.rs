use std::fmt;

use super::query::{Query, QueryWriter};
use crate::{Epoch, Instance, Position, StreamId, rules::Terms};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorCode {
    Auth,
    FragmentMetadata,
    Push,
    Protocol,
}

impl ErrorCode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Auth => "AUTH_ERROR",
            Self::FragmentMetadata => "FRAGMENT_METADATA_ERROR",
            Self::Push => "PUSH_ERROR",
            Self::Protocol => "PROTOCOL_ERROR",
        }
    }

    fn from_wire(text: &str) -> Self {
        let known = [Self::Auth, Self::FragmentMetadata, Self::Push];
        known.into_iter().find(|code| code.as_str() == text).unwrap_or(Self::Protocol)
    }
}

/// The content of an `E` message. It never quotes what the client sent, which may hold a token.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {message}", code.as_str())]
pub struct Fault {
    pub code: ErrorCode,
    pub message: String,
}

impl Fault {
    pub fn new(code: ErrorCode, message: impl ToString) -> Self {
        Self { code, message: message.to_string() }
    }

    pub fn protocol(message: impl ToString) -> Self {
        Self::new(ErrorCode::Protocol, message)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Push {
    pub stream: StreamId,
    pub auth: String,
    /// A time in milliseconds since 1970. Streams that name the same one number their HLS segments alike.
    pub origin: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pull {
    pub stream: StreamId,
    pub auth: String,
    pub only_source: bool,
    pub max_initial_fragments: Option<usize>,
    /// Resume after the last fragment that was received.
    pub after: Option<Position>,
    /// Set if the asking node has this server as its fixed upstream.
    pub edge: Option<Edge>,
    pub relay: Option<RelayRequest>,
}

impl Pull {
    pub fn new(stream: StreamId, auth: String) -> Self {
        Self { stream, auth, only_source: false, max_initial_fragments: None, after: None, edge: None, relay: None }
    }
}

/// A node that asks its upstream, and the nearest of the edges that wait behind it. A cluster that finds one of its own
/// nodes here has been asked in a circle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Edge {
    nodes: [Instance; Self::MAX_NODES],
    count: u8,
}

impl Edge {
    pub const MAX_NODES: usize = 8;

    pub fn new(node: Instance, behind: impl IntoIterator<Item = Instance>) -> Self {
        let mut edge = Self { nodes: [node; Self::MAX_NODES], count: 1 };
        for (place, other) in edge.nodes[1..].iter_mut().zip(behind) {
            *place = other;
            edge.count += 1;
        }
        edge
    }

    /// The asking node comes first.
    pub fn nodes(self) -> impl Iterator<Item = Instance> {
        self.nodes.into_iter().take(self.count.into())
    }
}

/// What a node of the cluster adds to its `PULL`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RelayRequest {
    pub node: Instance,
    /// The newest source that the asking node knows.
    pub epoch: Epoch,
    /// The asking node is that source, and wants only what its predecessor has buffered.
    pub handover: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Accepted {
    /// How many buffered fragments come before the live ones. Told to nodes only.
    pub backlog: Option<u64>,
    /// The nodes from the source down to the sender. Told to nodes only.
    pub path: Vec<Instance>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Message {
    Heartbeat,
    Error(Fault),
    Fragment {
        duration: f64,
        position: Option<Position>,
    },
    Pull(Pull),
    Push(Push),
    Ok(Accepted),
    Close,
    /// To a node: a batch of RTP packets follows.
    Rtp(Position),
    /// To a node: a frame follows.
    Frame(Position),
    /// To a viewer: a track is left out of the fragments, for this reason.
    Note(String),
    /// From a node: a viewer behind it needs a keyframe.
    Keyframe,
    /// To a relay: the stream has this newer source.
    Source(Epoch),
    /// To a relay: the sender feeds enough relays, ask this one.
    Redirect(Instance),
    /// To a relay: the sender's path from the source has changed.
    Path(Vec<Instance>),
    /// To a relay, before the first item of a source that has any.
    Terms(Epoch, Terms),
}

/// A message's type in upper case, and its query string.
pub(super) fn split(text: &str) -> (String, Query<'_>) {
    let (kind, query) = text.split_once(':').unwrap_or((text, ""));
    (kind.trim().to_ascii_uppercase(), Query(query))
}

pub(super) fn duration(query: &Query<'_>) -> Result<f64, Fault> {
    match query.value::<f64>("duration") {
        Ok(Some(duration)) if duration.is_finite() && duration > 0.0 => Ok(duration),
        _ => Err(Fault::new(ErrorCode::FragmentMetadata, "duration must be a number of seconds above 0")),
    }
}

impl Push {
    pub(super) fn parse(query: &Query<'_>) -> Result<Self, Fault> {
        Ok(Self {
            stream: query.required("stream")?,
            auth: query.text("auth")?.unwrap_or_default(),
            origin: query.value("origin").ok().flatten(),
        })
    }
}

impl Pull {
    pub(super) fn parse(query: &Query<'_>) -> Result<Self, Fault> {
        let Push { stream, auth, .. } = Push::parse(query)?;
        let relay = match query.value("relay_node")? {
            Some(node) => {
                Some(RelayRequest { node, epoch: query.required("epoch")?, handover: query.flag("handover")? })
            }
            None => None,
        };
        Ok(Self {
            stream,
            auth,
            only_source: query.flag("only_source")?,
            // A negative number means "all".
            max_initial_fragments: query.value::<i64>("max_initial_fragments")?.and_then(|n| n.try_into().ok()),
            after: query.value("after")?,
            edge: query.value("edge")?.map(|node| query.list("via").map(|via| Edge::new(node, via))).transpose()?,
            relay,
        })
    }
}

impl Fault {
    pub(super) fn parse(query: &Query<'_>) -> Result<Self, Fault> {
        let code = ErrorCode::from_wire(&query.text("code")?.unwrap_or_default());
        Ok(Self { code, message: query.text("message")?.unwrap_or_default() })
    }
}

impl fmt::Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let query = QueryWriter::default();
        let (kind, query) = match self {
            Self::Heartbeat => ("H", query),
            Self::Close => ("CLOSE", query),
            Self::Keyframe => ("KEYFRAME", query),
            Self::Rtp(position) => ("RTP", query.with("position", position)),
            Self::Frame(position) => ("FRAME", query.with("position", position)),
            Self::Note(message) => ("NOTE", query.with("message", message)),
            Self::Error(fault) => ("E", query.with("code", fault.code.as_str()).with("message", &fault.message)),
            Self::Fragment { duration, position } => {
                ("F", query.with("duration", duration).maybe("position", *position))
            }
            Self::Push(push) => (
                "PUSH",
                query.with("stream", push.stream.as_str()).with("auth", &push.auth).maybe("origin", push.origin),
            ),
            Self::Pull(pull) => (
                "PULL",
                query
                    .with("stream", pull.stream.as_str())
                    .with("auth", &pull.auth)
                    .maybe("only_source", pull.only_source.then_some(true))
                    .maybe("max_initial_fragments", pull.max_initial_fragments)
                    .maybe("after", pull.after)
                    .maybe("edge", pull.edge.map(|edge| edge.nodes[0]))
                    .list("via", &Vec::from_iter(pull.edge.iter().flat_map(|edge| edge.nodes().skip(1))))
                    .maybe("relay_node", pull.relay.map(|relay| relay.node))
                    .maybe("epoch", pull.relay.map(|relay| relay.epoch))
                    .maybe("handover", pull.relay.and_then(|relay| relay.handover.then_some(true)))
                    // Without it, a source of version 0.2.0 sends only the first layer of simulcast.
                    .maybe("layers", pull.relay.map(|_| true)),
            ),
            Self::Ok(accepted) => ("OK", query.maybe("backlog", accepted.backlog).list("path", &accepted.path)),
            Self::Source(epoch) => ("SOURCE", query.with("epoch", epoch)),
            Self::Redirect(node) => ("REDIRECT", query.with("node", node)),
            Self::Path(path) => ("PATH", query.list("path", path)),
            Self::Terms(epoch, Terms { publish, renditions, record, previews }) => (
                "TERMS",
                query
                    .with("epoch", epoch)
                    .maybe("publish", publish.as_ref())
                    .maybe("renditions", renditions.as_ref())
                    .maybe("record", *record)
                    .maybe("previews", previews.as_ref()),
            ),
        };
        match query.finish() {
            query if query.is_empty() => f.write_str(kind),
            query => write!(f, "{kind}:{query}"),
        }
    }
}
