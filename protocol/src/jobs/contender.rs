//! One node's part in deciding who runs one job.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Claim, Offer, WorkerId};
use crate::{Backoff, Instance};

/// How often a claim is looked at, in case an announcement was lost.
pub const CHECK_EVERY: Duration = Duration::from_secs(5);
/// How long a free job is left to the nodes that want it, before one that only stands by looks at it.
pub const HEAD_START: Duration = Duration::from_secs(2);
/// Between looks at a claim that may soon be free.
const SHORT_WAIT: Duration = Duration::from_millis(500);
/// So that a job which ends at once does not spin.
const RESTART_PAUSE: Duration = Duration::from_millis(250);
/// Between searches for room.
const SEARCH_PAUSE: Duration = Duration::from_secs(2);
const MAX_REMEMBERED: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Interest {
    /// The node would start the job.
    Wants,
    /// The node would take the job over, or has been given it.
    StandsBy,
    /// The node drains.
    Leaves,
    /// Nothing calls for the job any more.
    Unwanted,
}

/// What a node knows when it looks at a job's claim.
pub struct Outlook<'a> {
    pub me: Instance,
    pub now: Instant,
    pub unix_millis: u64,
    pub interest: Interest,
    pub needs_room: bool,
    /// Room on this node is set aside for the job.
    pub has_room: bool,
    /// What the job is for is on this node, so that it may begin without the directory.
    pub is_local: bool,
    /// Every node that is alive has had the time to join the directory, and to put its claims back.
    pub is_settled: bool,
    pub is_member: &'a dyn Fn(Instance) -> bool,
    /// The claim of a job that no node has held yet.
    pub blank: &'a Claim,
}

impl Outlook<'_> {
    fn is_free(&self, claim: &Claim) -> bool {
        claim.owner.is_none_or(|owner| owner == self.me || self.is_settled && !(self.is_member)(owner))
    }

    fn may_run(&self) -> bool {
        matches!(self.interest, Interest::Wants | Interest::StandsBy) && (self.has_room || !self.needs_room)
    }

    fn take(&self, claim: Claim) -> Claim {
        claim.taken_by(self.me, self.unix_millis)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Step {
    /// Run the job, and then call [`Contender::released`].
    Run(Box<Claim>),
    /// Find room with [`Contender::choose`], and then call [`Contender::searched`].
    Place,
    /// Another node runs the job. Look again after [`CHECK_EVERY`], or when it is released.
    Watch,
    /// Look again after this time, or when the job is released.
    Wait(Duration),
    Leave,
}

/// How a run on a worker failed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setback {
    pub worker: WorkerId,
    pub lasted: Duration,
    pub error: String,
}

#[derive(Debug, Default)]
pub struct Contender {
    /// Unset once the job is known to be released.
    last_owner: Option<Instance>,
    search_at: Option<Instant>,
    released_at: Option<Instant>,
    backoff: Backoff,
    /// The workers that the job has failed on, the latest last.
    failed_on: Vec<WorkerId>,
}

impl Contender {
    pub fn last_owner(&self) -> Option<Instance> {
        self.last_owner
    }

    /// What the directory is to hold in place of `held`.
    pub fn change(&self, outlook: &Outlook<'_>, held: Option<Claim>) -> Option<Claim> {
        match held {
            Some(claim) if !outlook.is_free(&claim) => Some(claim),
            _ if outlook.interest == Interest::Unwanted => None,
            Some(claim) if outlook.may_run() => Some(outlook.take(claim)),
            None if outlook.may_run() && (outlook.has_room || self.may_begin(outlook)) => {
                Some(outlook.take(outlook.blank.clone()))
            }
            // A job that needs room waits with the node that wants it, so no claim of it is ever left behind.
            Some(claim) if outlook.needs_room => {
                Some(claim).filter(|claim| outlook.interest == Interest::Wants && claim.owner != Some(outlook.me))
            }
            held => held,
        }
    }

    /// `held` is what the directory holds after [`Contender::change`].
    pub fn looked(&mut self, outlook: &Outlook<'_>, held: Option<Claim>) -> Step {
        if outlook.interest == Interest::Leaves {
            return Step::Leave;
        }
        if let Some(claim) = &held {
            self.last_owner = claim.owner;
        }
        match (held.as_ref().and_then(|claim| claim.owner), held) {
            (Some(owner), Some(claim)) if owner == outlook.me => Step::Run(claim.into()),
            (Some(owner), _) if !outlook.is_settled && !(outlook.is_member)(owner) => Step::Wait(SHORT_WAIT),
            _ if outlook.interest != Interest::Wants => Step::Leave,
            (Some(owner), _) if (outlook.is_member)(owner) => Step::Watch,
            _ if outlook.needs_room && self.may_begin(outlook) => self.search(outlook.now),
            _ => Step::Wait(SHORT_WAIT),
        }
    }

    /// The directory did not answer. Publishing goes on without it, and so do the jobs of what is published.
    pub fn could_not_look(&mut self, outlook: &Outlook<'_>) -> Step {
        match outlook.interest {
            Interest::Leaves => Step::Leave,
            // The directory may still hold a claim of this node's.
            Interest::Unwanted => Step::Wait(SHORT_WAIT),
            _ if !outlook.has_room && (!outlook.is_local || self.last_owner.is_some()) => Step::Wait(SHORT_WAIT),
            _ if outlook.may_run() => Step::Run(outlook.take(outlook.blank.clone()).into()),
            _ => self.search(outlook.now),
        }
    }

    /// The best offer: of a worker that the job has not failed on, or else longest ago; then the least loaded; and then
    /// one of this node, which has the stream already.
    pub fn choose(&self, me: Instance, offers: &[Offer]) -> Option<Offer> {
        let failed = |offer: &Offer| self.failed_on.iter().position(|worker| *worker == offer.worker);
        offers
            .iter()
            .copied()
            .min_by_key(|offer| (failed(offer), offer.is_last_resort, offer.load, offer.worker.node != me))
    }

    /// Whether no other node can have a better offer than this one of its own.
    pub fn is_unbeatable(&self, offer: Offer) -> bool {
        offer.load == 0 && !offer.is_last_resort && !self.failed_on.contains(&offer.worker)
    }

    /// `taker` is the node that has set room aside, if any. It gets a while to claim the job.
    pub fn searched(&mut self, taker: Option<Instance>, now: Instant) {
        self.last_owner = taker.or(self.last_owner);
        // An encoder whose node drains has given the job up, and is back on another node in a moment.
        let is_moving = taker.is_none() && self.released_at.is_some_and(|at| now < at + 2 * SEARCH_PAUSE);
        self.search_at = Some(now + if is_moving { RESTART_PAUSE } else { SEARCH_PAUSE });
    }

    /// The job's owner, on any node, has given it up. Returns how long to wait before the next look.
    pub fn released(&mut self, setback: Option<&Setback>, now: Instant) -> Duration {
        let mut pause = RESTART_PAUSE;
        if let Some(Setback { worker, lasted, .. }) = setback {
            pause = self.backoff.pause_after(*lasted);
            self.failed_on.retain(|failed| failed != worker);
            self.failed_on.push(*worker);
            self.failed_on.drain(..self.failed_on.len().saturating_sub(MAX_REMEMBERED));
        }
        self.last_owner = None;
        self.released_at = Some(now);
        self.search_at = Some(now + pause);
        RESTART_PAUSE
    }

    /// An emptied directory lacks the claims that their owners are about to put back.
    fn may_begin(&self, outlook: &Outlook<'_>) -> bool {
        outlook.interest == Interest::Wants && (self.last_owner.is_none() || outlook.is_settled)
    }

    fn search(&self, now: Instant) -> Step {
        self.search_at
            .and_then(|at| at.checked_duration_since(now))
            .filter(|rest| !rest.is_zero())
            .map_or(Step::Place, Step::Wait)
    }
}
