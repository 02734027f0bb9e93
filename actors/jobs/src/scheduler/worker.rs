//! Stands by for one job, and claims it when it is free.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use serde_json::Value;
use tokio::time::{sleep, timeout};
use weir_cluster::Table;
use weir_core::clock;
use weir_protocol::{
    Instance,
    jobs::{Claim, Fence, Status},
};

use super::{
    job::Stop,
    owner::{self, CHECK_EVERY},
    state::{ScheduledJob, Scheduler},
};

/// How long a free job is left to the node with its stream's source.
const SOURCE_HEAD_START: Duration = Duration::from_secs(2);
/// Nodes that all want a job wait for a part of this, so that each gets some.
const SPREAD: Duration = Duration::from_millis(100);
/// Between looks at a claim that may soon be free.
const SHORT_WAIT: Duration = Duration::from_millis(500);

enum Attempt {
    Won(Claim),
    Wait(Duration),
    Leave,
}

pub(super) async fn run(scheduler: Arc<Scheduler>, scheduled: Arc<ScheduledJob>) {
    if !scheduled.is_wanted_here.load(Relaxed) {
        let _ = timeout(SOURCE_HEAD_START + SPREAD.mul_f64(fastrand::f64()), scheduled.wake.notified()).await;
    } else if !scheduled.has_local_publisher.load(Relaxed) {
        sleep(SPREAD.mul_f64(fastrand::f64())).await;
    }
    let mut last_owner = None;
    loop {
        match attempt(&scheduler, &scheduled, &mut last_owner).await {
            Attempt::Won(claim) => {
                owner::run(&scheduler, &scheduled, claim).await;
                // A job that ends at once must not spin.
                let _ = timeout(SHORT_WAIT, scheduled.wake.notified()).await;
                break;
            }
            Attempt::Wait(time) => drop(timeout(time, scheduled.wake.notified()).await),
            Attempt::Leave => break,
        }
    }
    scheduler.jobs.lock().remove(&scheduled.key);
    scheduler.env.reconcile.notify_one();
}

async fn attempt(scheduler: &Scheduler, scheduled: &ScheduledJob, last_owner: &mut Option<Instance>) -> Attempt {
    let node = &scheduler.env.node;
    let is_wanted = scheduled.is_wanted_here.load(Relaxed);
    let stop = scheduler.why_stop(scheduled);
    let is_stopping = stop.is_some();
    let has_room = scheduled.kind.has_room();
    let take = |claim: Claim| claim.taken_by(node.instance, clock::unix_millis());
    let is_settled = scheduler.is_settled();
    // An emptied directory lacks the claims that their owners are about to put back.
    let may_be_new = last_owner.is_none() || is_settled;
    let change = |held: Option<Claim>| {
        let is_free = |claim: &Claim| {
            claim.owner.is_none_or(|owner| owner == node.instance || is_settled && !scheduler.is_member(owner))
        };
        match held.or_else(|| (is_wanted && may_be_new).then(|| offer(scheduled)))? {
            claim if stop == Some(Stop::Unwanted) && is_free(&claim) => None,
            claim if claim.fence == Fence::default() && (is_stopping || !is_wanted && !has_room) => {
                Some(claim).filter(|_| !scheduled.has_offered.load(Relaxed) && !is_wanted)
            }
            claim if is_free(&claim) && has_room && !is_stopping => Some(take(claim)),
            claim => Some(claim),
        }
    };
    let held = match node.cluster.update(Table::Jobs, &scheduled.key, change).await {
        _ if is_stopping => return Attempt::Leave,
        Ok(held) => held,
        // Publishing goes on without the directory, and so do the jobs of what is published.
        Err(_) if scheduled.has_local_publisher.load(Relaxed) && last_owner.is_none() && has_room => {
            Some(take(offer(scheduled)))
        }
        Err(_) => return Attempt::Wait(SHORT_WAIT),
    };
    let owner = held.as_ref().and_then(|claim| claim.owner);
    *last_owner = if held.is_some() { owner } else { *last_owner };
    match (held, owner) {
        (Some(claim), Some(owner)) if owner == node.instance => Attempt::Won(claim),
        (_, Some(owner)) if !is_settled && !scheduler.is_member(owner) => Attempt::Wait(SHORT_WAIT),
        _ if !is_wanted => Attempt::Leave,
        (None, _) => Attempt::Wait(SHORT_WAIT),
        (Some(_), Some(owner)) if scheduler.is_member(owner) => Attempt::Wait(CHECK_EVERY),
        (Some(_), _) => {
            scheduled.has_offered.store(true, Relaxed);
            scheduler.announce_release(&scheduled.key).await;
            Attempt::Wait(CHECK_EVERY)
        }
    }
}

/// A claim that no node has held yet.
fn offer(scheduled: &ScheduledJob) -> Claim {
    Claim {
        kind: scheduled.kind.name().into(),
        stream: scheduled.stream.clone(),
        owner: None,
        fence: Fence::default(),
        status: Status { state: "waiting".into(), target: scheduled.kind.target(&scheduled.spec), last_error: None },
        checkpoint: Value::Null,
    }
}
