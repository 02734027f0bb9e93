//! What the admin API and the drain see of a session, from any thread.

use std::{
    net::IpAddr,
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use actix::Recipient;
use parking_lot::Mutex;
use weir_protocol::{
    StreamId,
    auth::{Identity, origin_of},
    cmcd::{Playback, Report},
};

use super::close_reason::CloseReason;
use crate::access::Admission;

/// In the order that a drain closes them: a stream moves before its viewers do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SessionRole {
    Publisher,
    /// It has not asked for anything yet.
    Opening,
    Viewer,
    /// A node of another cluster, whose upstream this one is.
    Edge,
    /// It plays a channel with the channel's key.
    Encoder,
    /// Another node.
    Relay,
}

impl SessionRole {
    pub fn name(self) -> &'static str {
        match self {
            Self::Publisher => "publisher",
            Self::Opening => "opening",
            Self::Viewer => "viewer",
            Self::Encoder => "encoder",
            Self::Edge | Self::Relay => "relay",
        }
    }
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
    /// The same with its framing, as it is billed.
    pub traffic: AtomicU64,
    pub skipped: AtomicU64,
    pub link: Mutex<Option<Box<LinkQuality>>>,
    /// Unset unless its player reports.
    pub playback: Mutex<Option<Box<Playback>>>,
    pub(super) role: OnceLock<(SessionRole, StreamId)>,
    /// Set once media flows, with the stream that it was given for.
    pub(super) admission: OnceLock<(Admission, StreamId)>,
    /// When it was last billed, and its traffic then. Unset if its use is counted elsewhere.
    pub(super) billed: Mutex<Option<(Instant, u64)>>,
    /// False while it waits for a stream, or for its connection.
    pub(super) is_playing: AtomicBool,
    pub(super) control: Control,
}

pub(super) enum Control {
    Actor(Recipient<Command>),
    /// Whoever listed the session looks here for a reason to end it.
    Polled(Mutex<Option<Box<CloseReason>>>),
}

impl SessionInfo {
    pub fn role(&self) -> SessionRole {
        self.role.get().map_or(SessionRole::Opening, |(role, _)| *role)
    }

    pub fn stream(&self) -> Option<&StreamId> {
        self.role.get().map(|(_, stream)| stream)
    }

    pub fn admission(&self) -> Option<&Admission> {
        self.admission.get().map(|(admission, _)| admission)
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.admission()?.identity.as_deref()
    }

    /// The stream that it is watching as a viewer.
    pub fn watched(&self) -> Option<&StreamId> {
        self.stream().filter(|_| self.role() == SessionRole::Viewer && self.is_playing.load(Relaxed))
    }

    /// Whether it publishes what an encoder has made of another stream.
    pub fn pushes_rendition(&self) -> bool {
        self.role() == SessionRole::Publisher && self.stream().is_some_and(|stream| origin_of(stream) != *stream)
    }

    pub fn hear(&self, report: Report) {
        self.playback.lock().get_or_insert_default().hear(report, Instant::now());
    }

    /// Asks the session to end. Of several reasons, the first counts.
    pub fn close(&self, reason: CloseReason) {
        match &self.control {
            Control::Actor(actor) => actor.do_send(Command::Close(reason)),
            Control::Polled(slot) => _ = slot.lock().get_or_insert(reason.into()),
        }
    }

    pub(crate) fn take_close_reason(&self) -> Option<CloseReason> {
        if let Control::Polled(slot) = &self.control { slot.lock().take().map(|reason| *reason) } else { None }
    }

    /// Closes a relay so that it finds another parent, unless this node is the source and there is no other.
    pub fn reroute(&self) {
        if let Control::Actor(actor) = &self.control {
            actor.do_send(Command::Reroute);
        }
    }
}
