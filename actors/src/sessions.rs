//! The list of a node's sessions, of every face, for the admin API and the drain.

use std::{
    any::Any,
    collections::BTreeMap,
    fmt::Display,
    net::IpAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use actix::Message;
use parking_lot::Mutex;
use weir_protocol::{StreamId, auth::NodePass};

use crate::{
    Node,
    metrics::{Metrics, Refusal},
};

/// Who a session is with.
pub struct Visitor {
    pub address: IpAddr,
    /// Set if it is a node of this cluster.
    pub pass: Option<NodePass>,
    /// Dropped when the connection ends.
    pub permit: Box<dyn Any>,
}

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

#[derive(Debug, Clone, Copy, PartialEq, Eq, Message)]
#[rtype(result = "()")]
pub enum Command {
    Kick,
    /// Close so that the client comes back, to another node.
    Restart,
    /// Restart, unless this node is the stream's source and there is nowhere else to go.
    Reroute,
}

pub struct Card {
    pub number: u64,
    pub face: &'static str,
    pub address: IpAddr,
    pub started: SystemTime,
    /// Media sent or received.
    pub bytes: AtomicU64,
    pub skipped: AtomicU64,
    purpose: OnceLock<(SessionRole, StreamId)>,
    commands: Box<dyn Fn(Command) + Send + Sync>,
}

impl Card {
    pub fn role(&self) -> SessionRole {
        self.purpose.get().map_or(SessionRole::Opening, |(role, _)| *role)
    }

    pub fn stream(&self) -> Option<&StreamId> {
        self.purpose.get().map(|(_, stream)| stream)
    }

    pub fn command(&self, command: Command) {
        (self.commands)(command);
    }

    pub(crate) fn count_published(&self, bytes: usize, metrics: &Metrics) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        metrics.received_from_publishers.inc_by(bytes as u64);
    }

    pub(crate) fn count_sent(&self, bytes: usize, metrics: &Metrics) {
        self.bytes.fetch_add(bytes as u64, Relaxed);
        let total = if self.role() == SessionRole::Relay { &metrics.sent_to_relays } else { &metrics.sent_to_viewers };
        total.inc_by(bytes as u64);
    }

    pub(crate) fn count_skipped(&self, items: u64, metrics: &Metrics) {
        self.skipped.fetch_add(items, Relaxed);
        metrics.skipped.inc_by(items);
    }

    pub(crate) fn set_purpose(&self, role: SessionRole, stream: &StreamId) {
        self.purpose.get_or_init(|| (role, stream.clone()));
    }
}

impl Node {
    /// Takes a session off the list, and tells the log and the metrics why.
    pub(crate) fn end_session(&self, card: &Card, reason: &dyn Display, refusal: Option<Refusal>) {
        self.sessions.remove(card);
        let face = card.face;
        let address = card.address;
        let stream = card.stream().map(tracing::field::debug);
        tracing::debug!(face, %address, stream, %reason, "a session ended");
        if let Some(refusal) = refusal {
            self.metrics.refuse(refusal);
            crate::throttled!(info, face, %address, stream, %reason, "a client was refused");
        }
    }
}

#[derive(Default)]
pub struct Sessions {
    cards: Mutex<BTreeMap<u64, Arc<Card>>>,
    next_number: AtomicU64,
}

impl Sessions {
    pub(crate) fn add(
        &self,
        face: &'static str,
        address: IpAddr,
        commands: impl Fn(Command) + Send + Sync + 'static,
    ) -> Arc<Card> {
        let card = Arc::new(Card {
            number: self.next_number.fetch_add(1, Relaxed),
            face,
            address,
            started: SystemTime::now(),
            bytes: AtomicU64::new(0),
            skipped: AtomicU64::new(0),
            purpose: OnceLock::new(),
            commands: Box::new(commands),
        });
        self.cards.lock().insert(card.number, card.clone());
        card
    }

    pub(crate) fn remove(&self, card: &Card) {
        self.cards.lock().remove(&card.number);
    }

    pub fn get(&self, number: u64) -> Option<Arc<Card>> {
        self.cards.lock().get(&number).cloned()
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<Arc<Card>> {
        self.cards.lock().values().cloned().collect()
    }

    pub fn count(&self, role: SessionRole) -> usize {
        self.cards.lock().values().filter(|card| card.role() == role).count()
    }
}
