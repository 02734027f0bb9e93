use std::time::{Duration, Instant};

use super::{Claim, Effect, Ending, Eviction, Now, Ownership, Role, Route, Ticket};
use crate::{Epoch, Record, Verdict};

/// An outranked claim is raised only while its publisher is this new. A node that froze in the
/// middle of a claim must not wake up and take the stream from a later publisher.
const CLAIM_WINDOW: Duration = Duration::from_secs(1);

/// The longest that a new source waits for its predecessor's buffer.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(500);

impl Ownership {
    pub fn publisher_arrived(&mut self, ticket: Ticket, now: Now) {
        if let Some(earlier) = self.claim {
            self.effects.push_back(Effect::Evict(earlier.ticket, Eviction::Replaced));
        }
        let epoch = self.offer_new_epoch(now);
        self.claim = Some(Claim { ticket, epoch, arrived: now.instant });
    }

    /// `finished` means that the publisher said the stream is over.
    pub fn publisher_left(&mut self, ticket: Ticket, finished: bool, now: Now) {
        self.outlast_publisher(ticket, (!finished).then(|| now.instant + self.config.grace));
    }

    /// The publisher is gone. The stream ends at once, or else at `until` if no other has come by then.
    pub fn outlast_publisher(&mut self, ticket: Ticket, until: Option<Instant>) {
        let Some((_, epoch)) = self.role.publisher().filter(|(current, _)| *current == ticket) else { return };
        if until.is_some() {
            self.role = Role::Orphan { epoch, until };
            self.offer(Record::lost(epoch));
        } else {
            self.offer(Record::ended(epoch));
            self.end(Ending::Over);
        }
    }

    pub(super) fn claim_answered(&mut self, claim: Claim, verdict: Verdict, now: Now) {
        self.claim = None;
        if let Verdict::Outranked(winner) = verdict {
            self.observe(winner);
            if now.instant < claim.arrived + CLAIM_WINDOW {
                self.claim = Some(Claim { epoch: self.offer_new_epoch(now), ..claim });
                return;
            }
        }
        if self.newest > Some(Record::live(claim.epoch)) {
            self.evict(claim.ticket, claim.epoch);
            // A local source that the claim outranked in the directory cannot go on either.
            if self.role.is_local() {
                self.step_down();
                self.end(Ending::Unreachable);
            }
            return;
        }
        let previous = match verdict {
            Verdict::Stored { previous } => previous.map(|record| record.epoch),
            _ => None,
        };
        let predecessor =
            previous.max(self.role.epoch()).map(|epoch| epoch.node).filter(|node| *node != self.config.me);
        self.step_down();
        let Claim { ticket, epoch, .. } = claim;
        match predecessor {
            Some(from) => {
                self.role = Role::Adopting { ticket, epoch, until: now.instant + HANDOVER_TIMEOUT };
                self.effects.push_back(Effect::Connect(Route::Handover { from, epoch }));
            }
            None => self.admit(ticket, epoch),
        }
    }

    pub(super) fn admit(&mut self, ticket: Ticket, epoch: Epoch) {
        self.role = Role::Source { ticket, epoch };
        self.effects.push_back(Effect::Admit(ticket, epoch));
    }

    fn offer_new_epoch(&mut self, now: Now) -> Epoch {
        let epoch = Epoch::mint(self.config.me, now.unix_micros, self.newest.map(|record| record.epoch));
        self.offer(Record::live(epoch));
        epoch
    }
}
