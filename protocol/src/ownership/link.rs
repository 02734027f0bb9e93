use std::time::Duration;

use super::{Ending, Link, Now, Ownership, Role};
use crate::Record;

/// How long past the grace period viewers wait for a source that is there but cannot be reached.
/// After that they are better off trying another node.
const UNREACHABLE_TIMEOUT: Duration = Duration::from_secs(20);
const RECHECK: Duration = Duration::from_secs(2);

impl Ownership {
    pub fn link_up(&mut self) {
        if let Role::Relay { link, .. } = &mut self.role {
            *link = Link::Up;
        }
    }

    /// A relay link keeps trying by itself. A handover is over.
    pub fn link_down(&mut self, now: Now) {
        match self.role {
            Role::Adopting { ticket, epoch, .. } => self.admit(ticket, epoch),
            Role::Relay { epoch, link: Link::Up | Link::Connecting } => {
                let link = Link::Down { since: now.instant, check_at: now.instant + self.config.grace };
                self.role = Role::Relay { epoch, link };
                // The source may have moved without this node hearing of it.
                if epoch.is_some() {
                    self.look_up();
                }
            }
            _ => {}
        }
    }

    /// The other end said that the stream is over.
    pub fn link_ended(&mut self, now: Now) {
        match self.role {
            Role::Relay { epoch, .. } => {
                self.newest = self.newest.max(epoch.map(Record::ended));
                self.end(Ending::Over);
            }
            _ => self.link_down(now),
        }
    }

    pub(super) fn check_broken_link(&mut self, now: Now) {
        let Role::Relay { epoch, link: Link::Down { since, .. } } = self.role else { return };
        if now.instant >= since + self.config.grace + UNREACHABLE_TIMEOUT {
            return self.end(Ending::Unreachable);
        }
        self.role = Role::Relay { epoch, link: Link::Down { since, check_at: now.instant + RECHECK } };
        if epoch.is_some() {
            self.look_up();
        }
    }
}
