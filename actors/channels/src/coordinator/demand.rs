//! Whether a publish needs a job, and how it asks the scheduler for one.

use std::{future::pending, time::Duration};

use tokio::time::{Instant, timeout, timeout_at};
use weir_config::Encoding;
use weir_core::{
    demands::Standing,
    publish_job::{Finish, PUBLISH_JOB, Spec},
};
use weir_protocol::{
    control::{IngestProtocol, Job, Product, Profile, Publication, Source},
    jobs::{LEASE_TIME, Shortage, Task},
};

use super::{job::PublishJob, publish::Publish, request::Denial};

/// For the scheduler's search, and for the job's node to begin.
const PLACE_TIMEOUT: Duration = Duration::from_secs(10);

impl Publish {
    /// Returns once the job has begun, if the publish needs one and there is room.
    pub(super) async fn place_job(&mut self) -> Result<(), Denial> {
        let encoding = self.coordinator.node.settings.encoding;
        let profile = self.terms.profile();
        // RTMP nearly always comes in codecs that can be copied, and a browser's do not.
        let may_encode = !profile.resolutions.is_empty() || self.request.origin.ingest != IngestProtocol::Rtmp;
        if encoding != Encoding::Off && (may_encode || !self.is_stream) {
            // A server of weir's offers the publish as it is while its job waits.
            let can_wait = self.request.origin.reports_silence;
            match self.demand_job(profile.clone(), may_encode).await {
                Ok(()) => return Ok(()),
                Err(Shortage::Unreachable) if can_wait => return Ok(()),
                // A cluster that is known to have no encoder does not encode.
                Err(Shortage::NoEncoders) if can_wait && encoding == Encoding::Auto => self.drop_job(),
                Err(_) => return Err(Denial::NoEncoder),
            }
        }
        if self.is_stream && (profile.record || profile.previews.is_some()) {
            // Any node can copy. If none can at the moment, the job waits.
            let copy = Profile { has_original: true, resolutions: Vec::new(), ..profile };
            let _ = self.demand_job(copy, false).await;
        }
        Ok(())
    }

    /// For a publish that was accepted without one. It waits for room, but not for a cluster's first encoder.
    pub(super) async fn place_late_job(&mut self) {
        if self.coordinator.node.settings.encoding != Encoding::Off
            && self.demand_job(self.terms.profile(), true).await == Err(Shortage::NoEncoders)
        {
            self.drop_job();
        }
    }

    async fn demand_job(&mut self, profile: Profile, may_encode: bool) -> Result<(), Shortage> {
        let node = &self.coordinator.node;
        let origin = &self.request.origin;
        // A rule's renditions are a job of the stream, and make its ladder.
        let has_ladder = may_encode && self.terms.renditions.is_some() || !self.is_stream;
        let order = Job {
            stream: self.stream.clone(),
            source: Source::Url(origin.ingest, origin.url(&self.stream.channel, &self.request.key)),
            profile,
            resumption: None,
            is_from_node: true,
            product: if has_ladder { Product::FilesAndLadder } else { Product::Files },
            is_unrecorded: self.terms.forbids_recording(),
        };
        let job = PublishJob::new(order, self.is_stream, self.job_changed.clone());
        self.coordinator.state.lock().jobs.insert(self.stream.clone(), job);
        let task = Task::Publish { may_encode, is_stream: self.is_stream };
        let spec = serde_json::json!(Spec { publish: self.stream.clone(), coordinator: node.instance, task });
        let demand =
            self.demand.insert(node.demands.add(PUBLISH_JOB, &self.stream.channel.to_stream(), spec.to_string()));
        let placing = async {
            tokio::select! {
                () = self.job_changed.notified() => Ok(()),
                Standing::Short(shortage) = demand.until(|standing| matches!(standing, Standing::Short(_))) => Err(shortage),
            }
        };
        timeout(PLACE_TIMEOUT, placing).await.unwrap_or(Err(Shortage::Unreachable))
    }

    pub(super) fn drop_job(&mut self) {
        self.demand = None;
        self.coordinator.state.lock().jobs.remove(&self.stream);
    }

    pub(super) fn is_short_of_room(&self) -> bool {
        self.demand.as_ref().is_some_and(|demand| matches!(demand.standing(), Standing::Short(_)))
    }

    /// Returns when there may be something new to show of the job. Safe to cancel.
    pub(super) async fn job_news(&self) {
        let Some(demand) = &self.demand else { return pending().await };
        let known = demand.standing();
        tokio::select! {
            () = self.job_changed.notified() => {}
            _ = demand.until(|standing| standing != known) => {}
        }
    }

    /// Returns once the job's files are whole, or its node has gone silent, with the id that its events carry.
    pub(super) async fn end_job(&self, grace_seconds: u32) -> Publication {
        let coordinator = &self.coordinator;
        let running = || {
            let mut state = coordinator.state.lock();
            let job = state.jobs.get_mut(&self.stream)?;
            job.ending = Some(grace_seconds);
            Some((job.run.filter(|run| !run.is_over)?, job.order.stream.clone()))
        };
        if let Some((run, job)) = running() {
            // If this is lost, the answer to the job's next report says the same.
            let _ = coordinator.node.peers.ask(run.encoder.node, &Finish { job, grace_seconds }).await;
        }
        while let Some((run, _)) = running().filter(|(run, _)| run.heard_at.elapsed() < LEASE_TIME) {
            let _ = timeout_at(Instant::from_std(run.heard_at) + LEASE_TIME, self.job_changed.notified()).await;
        }
        // An encoder cannot tell the publish's end from a move, or from a source that it has lost.
        let mark = coordinator.state.lock().jobs.get(&self.stream).and_then(PublishJob::end_mark);
        if let Some((encoder, mark)) = mark {
            // Without it, the recording is only missed more often.
            let _ = coordinator.node.peers.ask(encoder.node, &mark).await;
        }
        coordinator.state.lock().jobs.remove(&self.stream).map_or_else(|| self.stream.clone(), |job| job.order.stream)
    }
}
