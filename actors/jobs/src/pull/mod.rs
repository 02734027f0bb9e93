//! Fetches a stream from a camera, another server or a stored file, and publishes it.

mod hls;
mod http;
mod rtsp;
mod upstream;

use std::panic::AssertUnwindSafe;

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use weir_core::{CloseReason, Publisher, task};
use weir_protocol::{Backoff, StreamId, rules::Policy};

use self::upstream::PulledSource;
use crate::{
    backup::is_any_available,
    on_demand::{DEMAND_CHECK_INTERVAL, unwatched},
    remote,
    scheduler::{Job, JobEnv, JobKind, Stop},
};

pub struct Pull(JobEnv);

#[async_trait(?Send)]
impl JobKind for Pull {
    fn name(&self) -> &'static str {
        "pull"
    }

    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        policy.source.clone().into_iter().collect()
    }

    fn target(&self, source: &str) -> Option<String> {
        if source.contains(':') { remote::shown(source) } else { Some(source.into()) }
    }

    fn offline_streams(&self) -> Vec<StreamId> {
        let rules = self.0.node.rules.current();
        let pulled = rules.all().iter().map(|named| &named.rule).filter(|rule| rule.policy.source.is_some());
        let is_wanted = |stream: &StreamId| self.0.streams.is_wanted(stream) || !rules.policy(stream).is_on_demand();
        pulled.flat_map(|rule| rule.pattern.parse()).filter(is_wanted).collect()
    }

    fn is_source(&self) -> bool {
        true
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let mut publisher = None;
        let ends_stream = tokio::select! {
            // If the rule has only changed, viewers wait for its new source.
            stop = job.stopped() => stop == Stop::Unwanted && self.policy(job).source.is_none(),
            () = unwatched(&self.0, &job.stream) => true,
            error = self.keep_pulling(job, &mut publisher) => return Err(error),
        };
        publisher.filter(|_| ends_stream).into_iter().for_each(Publisher::finish);
        Ok(())
    }
}

impl Pull {
    /// Call it on the control thread.
    pub fn start(env: JobEnv) -> Self {
        let JobEnv { streams, node, .. } = env.clone();
        task::spawn(async move {
            loop {
                streams.demand().notified().await;
                node.demands.changed.notify_one();
            }
        });
        Self(env)
    }

    fn policy(&self, job: &Job) -> Policy {
        self.0.node.rules.policy(&job.stream)
    }

    /// An on-demand source is tried again here and not by the scheduler, so that it stops when nobody waits any more.
    async fn keep_pulling(&self, job: &Job, publisher: &mut Option<Publisher>) -> String {
        let mut backoff = Backoff::default();
        loop {
            while self.policy(job).is_on_demand() && !self.0.streams.is_wanted(&job.stream) {
                job.set_state("idle");
                sleep(DEMAND_CHECK_INTERVAL).await;
            }
            let began = Instant::now();
            // The other end's bytes pass through libraries, whose faults must not leave the job without an owner.
            let pulled = AssertUnwindSafe(self.pull(job, publisher)).catch_unwind().await;
            let error =
                pulled.map_or("the source sent something that cannot be read".into(), |reason| reason.to_string());
            *publisher = None;
            if !self.policy(job).is_on_demand() {
                return error;
            }
            weir_core::throttled!(warn, stream = ?job.stream, error, "an on-demand source failed, and is tried again");
            job.set_error(error);
            job.set_state("retrying");
            sleep(backoff.pause_after(began.elapsed())).await;
        }
    }

    async fn pull(&self, job: &Job, publisher: &mut Option<Publisher>) -> CloseReason {
        job.set_state("connecting");
        // A backup can stand in only for a stream that is live. Without one, a dead source must not go live at each try.
        let is_covered =
            self.policy(job).has_backup() && (!job.has_failed() || is_any_available(&self.0, &job.stream).await);
        let grant = self.0.grant.pull(job.stream.clone(), !is_covered);
        let publisher = match self.0.media.publish(grant).await {
            Ok(opened) => publisher.insert(opened),
            Err(reason) => return reason,
        };
        publisher.bill_as(self.name());
        publisher.feed(&mut PulledSource::new(&self.0, job)).await
    }
}
