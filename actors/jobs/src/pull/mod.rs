//! Fetches a stream from a camera, another server or a stored file, and publishes it.

mod hls;
mod rtsp;
mod upstream;

use std::{future::pending, panic::AssertUnwindSafe, time::Duration};

use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::time::{Instant, sleep};
use weir_core::{CloseReason, Publisher, task};
use weir_protocol::{Backoff, StreamId, auth::Action, rules::Policy};

use self::upstream::PulledSource;
use crate::{
    backup::is_any_available,
    on_demand::{DEMAND_CHECK_INTERVAL, unwatched},
    remote,
    scheduler::{Job, JobEnv, JobKind, Stop},
};

/// A listener's port is closed while it pauses.
const LISTENER_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));

pub struct Pull(JobEnv);

#[async_trait(?Send)]
impl JobKind for Pull {
    fn name(&self) -> &'static str {
        "pull"
    }

    /// A sender may come to any node, so each listens. The node's own name makes that a job of this node alone.
    fn specs(&self, _: &StreamId, policy: &Policy) -> Vec<String> {
        let spec = |source: &String| match remote::listens(source, Action::Play) {
            true => format!("{source}{}", self.own_suffix()),
            false => source.clone(),
        };
        policy.source.iter().map(spec).collect()
    }

    fn target(&self, spec: &str) -> Option<String> {
        let source = self.source_of(spec);
        if source.contains(':') { remote::shown(source) } else { Some(source.into()) }
    }

    fn offline_streams(&self) -> Vec<StreamId> {
        let rules = self.0.node.rules.current();
        let pulled = rules.all().iter().map(|named| &named.rule).filter(|rule| rule.policy.source.is_some());
        let is_wanted = |stream: &StreamId| self.0.streams.is_wanted(stream) || !rules.policy(stream).is_on_demand();
        pulled.flat_map(|rule| rule.pattern.parse()).filter(is_wanted).collect()
    }

    fn is_wanted_in_any_site(&self, spec: &str) -> bool {
        self.source_of(spec) == spec
    }

    fn is_source(&self) -> bool {
        true
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let mut publisher = None;
        let is_file = !job.spec.contains(':');
        let timing = |policy: Policy| (policy.source_start.filter(|_| is_file), policy.loops);
        let ends_stream = tokio::select! {
            // If the rule has only changed, viewers wait for its new source.
            stop = job.stopped() => stop == Stop::Unwanted && self.policy(job).source.is_none(),
            () = self.0.node.rules.policy_changed(&job.stream, timing) => self.policy(job).source.is_none(),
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

    fn own_suffix(&self) -> String {
        format!(" {}", self.0.node.instance)
    }

    fn source_of<'a>(&self, spec: &'a str) -> &'a str {
        spec.strip_suffix(&self.own_suffix()).unwrap_or(spec)
    }

    /// An on-demand source is tried again here and not by the scheduler, so that it stops when nobody waits any more. So
    /// is a listener, which must soon be there for the next sender.
    async fn keep_pulling(&self, job: &Job, publisher: &mut Option<Publisher>) -> String {
        let url = self.source_of(&job.spec);
        let listens = remote::listens(url, Action::Play);
        let mut backoff = if listens { LISTENER_BACKOFF } else { Backoff::default() };
        loop {
            while self.policy(job).is_on_demand() && !self.0.streams.is_wanted(&job.stream) {
                job.set_state("idle");
                sleep(DEMAND_CHECK_INTERVAL).await;
            }
            let began = Instant::now();
            let mut source = PulledSource::new(&self.0, job, url);
            // The other end's bytes pass through libraries, whose faults must not leave the job without an owner.
            let pulled = AssertUnwindSafe(self.pull(job, publisher, &mut source)).catch_unwind().await;
            if listens && source.has_had_media {
                backoff.reset();
            }
            drop(source);
            if let Ok(CloseReason::Finished) = pulled {
                let stays_on_air = self.0.node.rules.current().keeps_on_air(&job.stream);
                if let Some(publisher) = publisher.take().filter(|_| !stays_on_air) {
                    publisher.finish();
                }
                // The job stays, or it would be started again.
                job.set_state("finished");
                return pending().await;
            }
            let error =
                pulled.map_or("the source sent something that cannot be read".into(), |reason| reason.to_string());
            *publisher = None;
            if !listens && !self.policy(job).is_on_demand() {
                return error;
            }
            weir_core::throttled!(warn, stream = ?job.stream, error, "a source failed, and is tried again");
            job.set_error(error);
            job.set_state("retrying");
            sleep(backoff.pause_after(began.elapsed())).await;
        }
    }

    async fn pull(&self, job: &Job, publisher: &mut Option<Publisher>, source: &mut PulledSource<'_>) -> CloseReason {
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
        publisher.feed(source).await
    }
}
