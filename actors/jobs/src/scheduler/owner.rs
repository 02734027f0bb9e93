//! Runs a job whose claim this node holds.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout};
use weir_cluster::Table;
use weir_protocol::{Backoff, jobs::Claim};

use super::{
    job::{Job, Stop},
    state::{ScheduledJob, Scheduler},
};

/// How often a claim is looked at, in case an announcement was lost.
pub(super) const CHECK_EVERY: Duration = Duration::from_secs(5);
/// A job that was told to stop is dropped after this.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) async fn run(scheduler: &Scheduler, scheduled: &ScheduledJob, claim: Claim) {
    let node = &scheduler.env.node;
    let _busy = node.drain.connections.guard();
    let job = Arc::new(Job::new(scheduled.spec.clone(), claim));
    *scheduled.running.lock() = Some(job.clone());
    weir_core::throttled!(info, kind = scheduled.kind.name(), stream = ?job.stream, "a job began");
    let overdue = async {
        job.stopped().await;
        sleep(STOP_TIMEOUT).await;
    };
    // The claim comes first, so that a node which was frozen looks at it before it writes.
    let is_fenced = tokio::select! {
        biased;
        () = keep_claim(scheduler, scheduled, &job) => true,
        () = retry(scheduled, &job) => false,
        () = overdue => false,
    };
    *scheduled.running.lock() = None;
    weir_core::throttled!(info, kind = scheduled.kind.name(), stream = ?job.stream, is_fenced, "a job ended");
    if !is_fenced {
        job.set_state("waiting");
        let own = job.claim.lock().clone();
        let left = (*job.stop.borrow() == Some(Stop::Moving)).then(|| Claim { owner: None, ..own.clone() });
        let release = |held: Option<Claim>| held.filter(|held| held.outranks(&own)).or_else(|| left.clone());
        // A claim that stayed would keep the job from every other node.
        while node.cluster.update(Table::Jobs, &scheduled.key, release).await.is_err() && !node.drain.has_begun() {
            if scheduled.is_wanted_here.load(Relaxed) {
                return;
            }
            sleep(Duration::from_secs(1)).await;
        }
        scheduler.announce_release(&scheduled.key).await;
    }
}

async fn retry(scheduled: &ScheduledJob, job: &Job) {
    let mut backoff = Backoff::default();
    loop {
        let began = Instant::now();
        job.set_state("running");
        // A panic would leave the job claimed by a node that does not run it.
        let ran = AssertUnwindSafe(scheduled.kind.run(job)).catch_unwind().await;
        let Err(error) = ran.unwrap_or_else(|_| Err("the job panicked".into())) else { return };
        weir_core::throttled!(warn, kind = scheduled.kind.name(), stream = ?job.stream, error, "a job failed, and is tried again");
        job.set_error(error);
        job.set_state("retrying");
        if !scheduled.kind.has_room() {
            job.stop.send_replace(Some(Stop::Moving));
        }
        if timeout(backoff.pause_after(began.elapsed()), job.stopped()).await.is_ok() {
            return;
        }
    }
}

/// Returns when a later owner has the job. While the directory is away, the job goes on.
async fn keep_claim(scheduler: &Scheduler, scheduled: &ScheduledJob, job: &Job) {
    loop {
        tokio::select! {
            () = sleep(CHECK_EVERY) => {}
            () = scheduled.wake.notified() => {}
            () = job.changed.notified() => {}
        }
        let own = job.claim.lock().clone();
        let held =
            scheduler.env.node.cluster.update(Table::Jobs, &scheduled.key, |held| Some(own.renewed_over(held))).await;
        if matches!(held, Ok(Some(held)) if held.outranks(&own)) {
            return;
        }
    }
}
