//! Stands by for one job, and does what its [`Contender`] says.

use std::{
    convert::Infallible,
    future::pending,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::time::{sleep, timeout};
use weir_cluster::Table;
use weir_core::{clock, demands::Standing};
use weir_protocol::{
    Instance,
    jobs::{CHECK_EVERY, Claim, Contender, HEAD_START, Interest, Need, Outlook, Status, Step},
};

use super::{
    job::Stop,
    owner,
    state::{ScheduledJob, Scheduler},
};

/// Nodes that all want a job wait for a part of this, so that each gets some.
const SPREAD: Duration = Duration::from_millis(100);
pub(super) const PROBE_EVERY: Duration = Duration::from_millis(500);

pub(super) async fn run(scheduler: Arc<Scheduler>, scheduled: Arc<ScheduledJob>) {
    let spread = SPREAD.mul_f64(fastrand::f64());
    if !scheduled.is_wanted_here.load(Relaxed) {
        let _ = timeout(HEAD_START + spread, scheduled.wake.notified()).await;
    } else if !scheduler.is_local(&scheduled) {
        sleep(spread).await;
    }
    let mut contender = Contender::default();
    loop {
        let released = scheduled.released.lock().take();
        if let Some(released) = released {
            let pause = contender.released(released.setback.as_ref(), Instant::now());
            if let Some(setback) = released.setback {
                scheduler.show_waiting(&scheduled, Standing::Failed, setback.error);
            }
            sleep(pause).await;
        }
        let reservation = scheduled.reservation.lock().take();
        let step = look(&scheduler, &scheduled, &mut contender, reservation.is_some()).await;
        // Room that is not used now would be missed by other jobs.
        let reservation = reservation.filter(|_| matches!(step, Step::Run(_)));
        let wait = match step {
            Step::Run(claim) => {
                scheduler.show_placed(&scheduled);
                owner::run(&scheduler, &scheduled, *claim, reservation).await;
                continue;
            }
            Step::Place => {
                let taker = scheduler.place(&scheduled, &contender).await;
                match taker {
                    Ok(_) => scheduler.show_placed(&scheduled),
                    Err(short) => scheduler.show_waiting(&scheduled, Standing::Short(short), short.to_string()),
                }
                contender.searched(taker.ok(), Instant::now());
                // Room on this node is used at once, and another node needs a moment to claim the job.
                SPREAD
            }
            Step::Watch => {
                scheduler.show_placed(&scheduled);
                tokio::select! {
                    _ = timeout(CHECK_EVERY, scheduled.wake.notified()) => {}
                    () = scheduler.free_if_owner_dies(&scheduled, contender.last_owner()) => {}
                }
                continue;
            }
            Step::Wait(time) => time,
            Step::Leave if scheduler.withdraw(&scheduled) => return,
            Step::Leave => continue,
        };
        let _ = timeout(wait, scheduled.wake.notified()).await;
    }
}

async fn look(scheduler: &Scheduler, scheduled: &ScheduledJob, contender: &mut Contender, has_room: bool) -> Step {
    let node = &scheduler.env.node;
    let needs_room = scheduled.kind.need(&scheduled.spec) != Need::Nothing;
    let interest = match scheduler.why_stop(scheduled) {
        Some(Stop::Unwanted) => Interest::Unwanted,
        Some(Stop::Moving) if scheduler.has_gone_abroad(scheduled) => Interest::Unwanted,
        // A draining node still finds room elsewhere for what it wants.
        Some(Stop::Moving) if !needs_room => Interest::Leaves,
        _ if scheduler.is_wanted(scheduled) => Interest::Wants,
        _ => Interest::StandsBy,
    };
    let outlook = Outlook {
        me: node.instance,
        now: Instant::now(),
        unix_millis: clock::unix_millis(),
        interest,
        needs_room,
        has_room,
        is_local: scheduler.is_local(scheduled),
        is_settled: scheduler.is_settled(),
        is_member: &|other| scheduler.is_member(other),
        blank: &scheduled.blank_claim(),
    };
    match node.cluster.update(Table::Jobs, &scheduled.key, |held| contender.change(&outlook, held)).await {
        Ok(held) => contender.looked(&outlook, held),
        Err(_) => contender.could_not_look(&outlook),
    }
}

impl Scheduler {
    /// Viewers of what the job makes would otherwise wait until a dead node's lease has run out. Only the node that has
    /// the job's stream looks, and only once for all jobs of an owner.
    async fn free_if_owner_dies(&self, scheduled: &ScheduledJob, owner: Option<Instance>) {
        let node = &self.env.node;
        let Some(owner) = owner.filter(|_| self.is_local(scheduled)) else { return pending().await };
        let probe = || self.deaths.get(owner, async { Ok::<_, Infallible>(node.peers.has_died(owner).await) });
        while probe().await == Ok(false) {
            sleep(PROBE_EVERY).await;
        }
        let free = |claim: Claim| Claim { owner: claim.owner.filter(|held| *held != owner), ..claim };
        if node.cluster.update(Table::Jobs, &scheduled.key, |held: Option<Claim>| held.map(free)).await.is_err() {
            pending().await
        }
    }

    fn show_placed(&self, scheduled: &ScheduledJob) {
        *scheduled.waiting.lock() = None;
        if let Some(demand) = self.demand(scheduled) {
            demand.set_standing(Standing::Placed);
        }
    }

    fn show_waiting(&self, scheduled: &ScheduledJob, standing: Standing, reason: String) {
        let blank = scheduled.blank_claim();
        let status = match standing {
            Standing::Failed => Status {
                state: "retrying".into(),
                last_error: Some(reason),
                last_error_at: weir_core::clock::unix_seconds().try_into().ok(),
                ..blank.status
            },
            _ => Status { shortage: Some(reason), ..blank.status },
        };
        *scheduled.waiting.lock() = Some(Claim { status, ..blank });
        if let Some(demand) = self.demand(scheduled) {
            demand.set_standing(standing);
        }
    }

    /// Returns false if the job has been handed to this node meanwhile.
    fn withdraw(&self, scheduled: &ScheduledJob) -> bool {
        let mut jobs = self.jobs.lock();
        let is_done = scheduled.reservation.lock().is_none();
        if is_done {
            jobs.remove(&scheduled.key);
            self.env.node.demands.changed.notify_one();
        }
        is_done
    }
}
