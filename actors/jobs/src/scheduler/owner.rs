//! Runs a job whose claim this node holds.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout};
use weir_cluster::Table;
use weir_protocol::{
    Backoff,
    jobs::{CHECK_EVERY, Claim, Setback, WorkerId},
};

use super::{
    job::{Job, Stop},
    state::{Released, Reservation, ScheduledJob, Scheduler},
};

/// A job that was told to stop is dropped after this.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) async fn run(scheduler: &Scheduler, scheduled: &ScheduledJob, claim: Claim, room: Option<Reservation>) {
    let node = &scheduler.env.node;
    let _busy = node.drain.connections.guard();
    let worker = room.as_ref().map(|room| room.worker);
    let job = Arc::new(Job::new(scheduled.spec.clone(), claim, room.and_then(|room| room.place)));
    *scheduled.running.lock() = Some(job.clone());
    weir_core::throttled!(info, kind = scheduled.kind.name(), stream = ?job.stream, "a job began");
    scheduler.claim_among_sites(scheduled).await;
    let overdue = async {
        job.stopped().await;
        sleep(STOP_TIMEOUT).await;
    };
    // The claim comes first, so that a node which was frozen looks at it before it writes.
    let (is_fenced, setback) = tokio::select! {
        biased;
        () = keep_claim(scheduler, scheduled, &job) => (true, None),
        setback = retry(scheduled, &job, worker) => (false, setback),
        () = overdue => (false, None),
    };
    *scheduled.running.lock() = None;
    scheduled.reservation.lock().take();
    weir_core::throttled!(info, kind = scheduled.kind.name(), stream = ?job.stream, is_fenced, "a job ended");
    scheduler.release_among_sites(&scheduled.key).await;
    if is_fenced {
        return;
    }
    job.set_state("waiting");
    let own = job.claim.lock().clone();
    let goes_on = worker.is_none() && *job.stop.borrow() == Some(Stop::Moving) && !scheduler.has_gone_abroad(scheduled);
    // A claim that stayed would keep the job from every other node. One that wants the job looks at it again anyway.
    while node.cluster.update(Table::Jobs, &scheduled.key, |held| own.released_from(held, goes_on)).await.is_err()
        && !node.drain.has_begun()
        && !scheduled.is_wanted_here.load(Relaxed)
    {
        sleep(Duration::from_secs(1)).await;
    }
    let released = Released { job_released: scheduled.key.clone(), setback };
    // If this is lost, the others find out when this node leaves, or when they next look.
    let _ = node.cluster.announce(&released).await;
    *scheduled.released.lock() = Some(released);
    node.demands.changed.notify_one();
}

/// A job on a worker is run once, since the next try may be better off on another. Any other is tried again here.
async fn retry(scheduled: &ScheduledJob, job: &Job, worker: Option<WorkerId>) -> Option<Setback> {
    let mut backoff = Backoff::default();
    loop {
        let began = Instant::now();
        job.set_state("running");
        // A panic would leave the job claimed by a node that does not run it.
        let ran = AssertUnwindSafe(scheduled.kind.run(job)).catch_unwind().await;
        let error = ran.unwrap_or_else(|_| Err("the job panicked".into())).err()?;
        weir_core::throttled!(warn, kind = scheduled.kind.name(), stream = ?job.stream, error, "a job failed, and is tried again");
        if let Some(worker) = worker {
            return Some(Setback { worker, lasted: began.elapsed(), error });
        }
        job.set_error(error);
        job.set_state("retrying");
        timeout(backoff.pause_after(began.elapsed()), job.stopped()).await.err()?;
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
        scheduler.claim_among_sites(scheduled).await;
    }
}
