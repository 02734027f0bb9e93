//! What a stream actor is asked, and what it answers.

use std::sync::Arc;

use tokio::sync::oneshot;
use weir_protocol::{
    Epoch, Instance, Record,
    fragments::Edge,
    ownership::{Ending, Eviction, Ticket},
    rules::Terms,
};

use super::writer::SourceWriter;
use crate::{
    feed::{Cursor, Reader, SourceInfo, Start},
    relay::LinkEvent,
};

#[derive(actix::Message)]
#[rtype(result = "()")]
pub(super) enum StreamMessage {
    Join(Join),
    Publish(Option<Arc<Terms>>, oneshot::Sender<Result<SourceWriter, Eviction>>),
    PublisherLeft {
        ticket: Ticket,
        finished: bool,
    },
    /// The directory has announced this.
    Record(Record),
    /// The directory of another site has.
    Abroad(Record),
    /// Announcements may have been missed.
    Resync,
    Terminate,
    Link {
        number: u64,
        event: LinkEvent,
    },
    #[cfg(test)]
    Panic,
}

pub(super) struct Join {
    pub options: JoinOptions,
    pub reply: oneshot::Sender<Joined>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct JoinOptions {
    pub reader: Reader,
    pub start: Start,
    /// Only if the source is on this node.
    pub only_source: bool,
    /// Set if the viewer is a node with this one as its fixed upstream.
    pub edge: Option<Edge>,
}

pub(crate) enum Joined {
    Watching(Cursor, SourceInfo),
    Ended(Ending),
    Referred(Referral),
}

/// Where a relay should ask instead.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Referral {
    /// The stream has this newer source.
    Source(Epoch),
    /// This node feeds enough relays, and that one has room.
    Relay(Instance),
}
