use super::{Effect, Ending, Eviction, Link, Now, Ownership, Role, Route};
use crate::{Epoch, Lookup, Record, SourceState, Verdict};

impl Ownership {
    /// A viewer is waiting.
    pub fn demand(&mut self) {
        if self.role == Role::Vacant && !self.is_claiming() {
            self.look_up();
        }
    }

    /// Announcements may have been missed.
    pub fn resync(&mut self) {
        if matches!(self.role, Role::Relay { .. }) {
            self.look_up();
        }
    }

    pub fn looked_up(&mut self, answer: Lookup, now: Now) {
        self.looking = false;
        if let Lookup::Found(record) = answer {
            self.observe(record);
        }
        match self.role {
            Role::Vacant if self.is_claiming() => {}
            Role::Vacant if self.config.has_upstream => self.relay(None),
            Role::Vacant if answer == Lookup::Unavailable => self.end(Ending::Unreachable),
            Role::Vacant => self.end(Ending::Over),
            Role::Relay { epoch: Some(_), link: Link::Down { since, .. } }
                if answer == Lookup::Missing && now.instant >= since + self.config.grace =>
            {
                self.end(Ending::Over);
            }
            _ => {}
        }
    }

    pub fn offered(&mut self, record: Record, verdict: Verdict, now: Now) {
        if let Some(claim) = self.claim.filter(|claim| Record::live(claim.epoch) == record) {
            return self.claim_answered(claim, verdict, now);
        }
        if let Verdict::Outranked(winner) = verdict {
            self.observe(winner);
        }
        if record.state == SourceState::Ended && self.role == (Role::Orphan { epoch: record.epoch, until: None }) {
            self.end(if matches!(verdict, Verdict::Stored { .. }) { Ending::Over } else { Ending::Unreachable });
        }
    }

    /// A record from an announcement, a lookup or another node.
    pub fn observe(&mut self, record: Record) {
        if Some(record) < self.newest {
            return;
        }
        self.newest = Some(record);
        let is_current = self.role.epoch() == Some(record.epoch);
        match record.state {
            SourceState::Ended => self.source_ended(is_current),
            _ if is_current || record.epoch.node == self.config.me => {}
            _ => {
                self.step_down();
                self.relay(Some(record.epoch));
            }
        }
    }

    /// A record from another site. What is over there ends nothing but itself, since a site that was cut off may have
    /// had a publisher of its own meanwhile.
    pub fn observe_abroad(&mut self, record: Record) {
        let is_current = self.role.epoch() == Some(record.epoch);
        if is_current && self.role.is_local() && record.state == SourceState::Ended {
            self.offer(record);
        }
        if is_current || record.state == SourceState::Live {
            self.observe(record);
        }
    }

    fn source_ended(&mut self, is_current: bool) {
        match self.role {
            Role::Vacant | Role::Relay { epoch: None, .. } => {}
            Role::Relay { link: Link::Up, .. } if is_current => {
                self.role = Role::Vacant;
                self.effects.push_back(Effect::Finish);
            }
            Role::Adopting { ticket, .. } | Role::Source { ticket, .. } if is_current => {
                self.effects.push_back(Effect::Evict(ticket, Eviction::Terminated));
                self.end(Ending::Over);
            }
            _ => {
                self.step_down();
                self.end(Ending::Over);
            }
        }
    }

    fn relay(&mut self, epoch: Option<Epoch>) {
        self.role = Role::Relay { epoch, link: Link::Connecting };
        self.effects.push_back(Effect::Connect(epoch.map_or(Route::Upstream, Route::Follow)));
    }

    pub(super) fn look_up(&mut self) {
        if !self.looking {
            self.looking = true;
            self.effects.push_back(Effect::Lookup);
        }
    }
}
