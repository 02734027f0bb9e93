//! What the admin API and the drain see of a session, from any thread.

use std::{
    net::IpAddr,
    sync::{OnceLock, atomic::AtomicU64},
    time::{Duration, SystemTime},
};

use actix::Recipient;
use parking_lot::Mutex;
use weir_protocol::StreamId;

use super::close_reason::CloseReason;

/// In the order that a drain closes them: a stream moves before its viewers do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SessionRole {
    Publisher,
    /// It has not asked for anything yet.
    Opening,
    Viewer,
    /// Another node.
    Relay,
}

#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum Command {
    Close(CloseReason),
    Reroute,
}

/// How a connection is doing, for a face that repairs losses itself.
#[derive(Debug, Clone, Copy)]
pub struct LinkQuality {
    pub round_trip: Option<Duration>,
    /// How long a lost packet is waited for.
    pub latency: Duration,
    pub lost_packets: u64,
    pub resent_packets: u64,
    pub dropped_packets: u64,
}

pub struct SessionInfo {
    pub number: u64,
    pub face: &'static str,
    pub address: IpAddr,
    pub started: SystemTime,
    /// Media sent or received.
    pub bytes: AtomicU64,
    pub skipped: AtomicU64,
    pub link: Mutex<Option<Box<LinkQuality>>>,
    pub(super) role: OnceLock<(SessionRole, StreamId)>,
    pub(super) actor: Recipient<Command>,
}

impl SessionInfo {
    pub fn role(&self) -> SessionRole {
        self.role.get().map_or(SessionRole::Opening, |(role, _)| *role)
    }

    pub fn stream(&self) -> Option<&StreamId> {
        self.role.get().map(|(_, stream)| stream)
    }

    /// Asks the session to end. Of several reasons, the first counts.
    pub fn close(&self, reason: CloseReason) {
        self.actor.do_send(Command::Close(reason));
    }

    /// Closes a relay so that it finds another parent, unless this node is the source and there is no other.
    pub fn reroute(&self) {
        self.actor.do_send(Command::Reroute);
    }
}
