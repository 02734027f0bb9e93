//! Who feeds one stream on one node: a local publisher, another node, or nobody.
//!
//! The stream actor passes in what happens and carries out the [`Effect`]s. The methods are split
//! by where the news comes from: a publisher, the directory, or the relay link.

mod directory;
mod link;
mod publisher;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use crate::{Epoch, Instance, Record};

#[derive(Debug, Clone, Copy)]
pub struct Now {
    pub instant: Instant,
    pub unix_micros: u64,
}

/// Tells one local publisher from the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub me: Instance,
    /// How long viewers wait for a vanished source.
    pub grace: Duration,
    /// Whether a miss goes to a fixed upstream.
    pub has_upstream: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// Relay from this source, or from a node that it feeds.
    Follow(Epoch),
    /// Fetch what the previous source has buffered, so that a move loses nothing.
    Handover {
        from: Instance,
        epoch: Epoch,
    },
    Upstream,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Eviction {
    #[error("another publisher took over this stream")]
    Replaced,
    #[error("an operator ended this stream")]
    Terminated,
    #[error("this node failed while it held the stream")]
    Failed,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    /// The stream is over, or never was.
    #[error("the stream is not live")]
    Over,
    /// This node cannot tell or cannot reach it, so viewers should try again.
    #[error("this node cannot reach the stream now")]
    Unreachable,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Ask the directory, and pass the answer to [`Ownership::looked_up`].
    Lookup,
    /// Tell the directory, and pass the answer to [`Ownership::offered`].
    Offer(Record),
    /// Drop any link and let this publisher write.
    Admit(Ticket, Epoch),
    Evict(Ticket, Eviction),
    /// Replace any link with this one.
    Connect(Route),
    /// Drop any link, end the viewers and start afresh.
    End(Ending),
    /// Start afresh, but let the link deliver its last items and end the viewers itself.
    Finish,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Vacant,
    /// The claim is won and the handover is under way.
    Adopting {
        ticket: Ticket,
        epoch: Epoch,
        until: Instant,
    },
    Source {
        ticket: Ticket,
        epoch: Epoch,
    },
    /// The local publisher vanished. `until` is unset once the end has been offered to the directory.
    Orphan {
        epoch: Epoch,
        until: Option<Instant>,
    },
    /// `epoch` is unset for the fixed upstream.
    Relay {
        epoch: Option<Epoch>,
        link: Link,
    },
}

impl Role {
    pub fn epoch(self) -> Option<Epoch> {
        match self {
            Self::Vacant => None,
            Self::Adopting { epoch, .. } | Self::Source { epoch, .. } | Self::Orphan { epoch, .. } => Some(epoch),
            Self::Relay { epoch, .. } => epoch,
        }
    }

    /// Whether the stream's source is, or last was, on this node.
    pub fn is_local(self) -> bool {
        !matches!(self, Self::Vacant | Self::Relay { .. })
    }

    fn publisher(self) -> Option<(Ticket, Epoch)> {
        match self {
            Self::Adopting { ticket, epoch, .. } | Self::Source { ticket, epoch } => Some((ticket, epoch)),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Connecting,
    Up,
    Down { since: Instant, check_at: Instant },
}

/// A publisher whose record the directory has not answered yet.
#[derive(Debug, Clone, Copy)]
struct Claim {
    ticket: Ticket,
    epoch: Epoch,
    arrived: Instant,
}

#[derive(Debug)]
pub struct Ownership {
    config: Config,
    role: Role,
    claim: Option<Claim>,
    newest: Option<Record>,
    looking: bool,
    effects: VecDeque<Effect>,
}

impl Ownership {
    pub fn new(config: Config) -> Self {
        Self { config, role: Role::Vacant, claim: None, newest: None, looking: false, effects: VecDeque::new() }
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// Whether a viewer can be attached now. Until then it waits, so that its `OK` means something.
    pub fn is_settled(&self) -> bool {
        let unsettled =
            matches!(self.role, Role::Vacant | Role::Adopting { .. } | Role::Relay { link: Link::Connecting, .. });
        !unsettled && !self.is_claiming()
    }

    pub fn is_claiming(&self) -> bool {
        self.claim.is_some()
    }

    /// When [`Ownership::tick`] is due.
    pub fn deadline(&self) -> Option<Instant> {
        match self.role {
            Role::Adopting { until, .. } => Some(until),
            Role::Orphan { until, .. } => until,
            Role::Relay { link: Link::Down { check_at, .. }, .. } => Some(check_at),
            _ => None,
        }
    }

    pub fn tick(&mut self, now: Now) {
        if self.deadline().is_none_or(|deadline| now.instant < deadline) {
            return;
        }
        match self.role {
            Role::Adopting { ticket, epoch, .. } => self.admit(ticket, epoch),
            // Viewers are ended only once the directory confirms that the publisher is not back elsewhere.
            Role::Orphan { epoch, .. } => {
                self.role = Role::Orphan { epoch, until: None };
                self.offer(Record::ended(epoch));
            }
            _ => self.check_broken_link(now),
        }
    }

    /// An operator ends the stream, wherever its source is.
    pub fn terminate(&mut self) {
        if let Some((ticket, _)) = self.role.publisher() {
            self.effects.push_back(Effect::Evict(ticket, Eviction::Terminated));
        }
        if let Some(epoch) = self.role.epoch() {
            self.offer(Record::ended(epoch));
        }
        self.end(Ending::Over);
    }

    fn offer(&mut self, record: Record) {
        self.newest = self.newest.max(Some(record));
        self.effects.push_back(Effect::Offer(record));
    }

    fn end(&mut self, ending: Ending) {
        self.role = Role::Vacant;
        self.effects.push_back(Effect::End(ending));
    }

    /// Makes way for a newer source.
    fn step_down(&mut self) {
        if let Some((ticket, epoch)) = self.role.publisher() {
            self.evict(ticket, epoch);
        }
        // An upstream's items have no place among this cluster's epochs.
        if matches!(self.role, Role::Relay { epoch: None, .. }) {
            self.end(Ending::Unreachable);
        }
    }

    /// The record is withdrawn in case the directory never hears of the winner.
    fn evict(&mut self, ticket: Ticket, epoch: Epoch) {
        self.effects.push_back(Effect::Evict(ticket, Eviction::Replaced));
        self.offer(Record::lost(epoch));
    }
}

#[cfg(test)]
mod tests;
