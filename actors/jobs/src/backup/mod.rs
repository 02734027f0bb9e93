//! Keeps a stream on air while its source is silent, with another stream or a stored file.
//!
//! Every node that has the stream watches it, so that the viewers of a node that dies are covered too. The source's
//! node acts, and another only if that one does not answer. The source comes back by itself: the core holds it until it
//! is steady, and it then takes the stream as any new publisher does.

mod prospects;
mod silence;
mod stand_in;

use async_trait::async_trait;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::time::{Instant, sleep};
use weir_core::{Publisher, feed::WriteError, stream::BackupState};
use weir_media::Timeline;
use weir_protocol::{Payload, StreamId, rules::Policy};

pub(crate) use self::stand_in::is_any_available;
use self::{
    prospects::Prospects,
    silence::{RETRY, SilenceWatch},
    stand_in::StandIn,
};
use crate::{
    on_demand::unwatched,
    scheduler::{Job, JobEnv, JobKind},
};

const HEADER_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

pub struct Backup(pub JobEnv);

#[async_trait(?Send)]
impl JobKind for Backup {
    fn name(&self) -> &'static str {
        "backup"
    }

    /// The node's own name makes it a job of this node alone.
    fn specs(&self, stream: &StreamId, policy: &Policy) -> Vec<String> {
        let has_other = policy.backup.iter().flatten().any(|name| name != stream.as_str());
        has_other.then(|| self.0.node.instance.to_string()).into_iter().collect()
    }

    fn offline_streams(&self) -> Vec<StreamId> {
        let mut relayed = Vec::new();
        if self.0.node.rules.current().all().iter().any(|named| named.rule.policy.has_backup()) {
            self.0.streams.scan(None, |stream, snapshot| {
                relayed.extend((!snapshot.role.is_local() && snapshot.role.epoch().is_some()).then(|| stream.clone()));
                true
            });
        }
        relayed
    }

    fn is_source(&self) -> bool {
        true
    }

    async fn run(&self, job: &Job) -> Result<(), String> {
        let _watching = self.0.streams.backups().declare(&job.stream, BackupState::Watching);
        tokio::select! {
            _ = job.stopped() => {}
            () = self.guard(job) => {}
        }
        Ok(())
    }
}

impl Backup {
    /// Returns when the stream is no longer on this node.
    async fn guard(&self, job: &Job) {
        let watch = SilenceWatch::since(&self.0, &job.stream, Instant::now());
        loop {
            job.set_state("watching");
            if watch.silence().await.is_none() {
                return;
            }
            let found = self.find_stand_in(job, &watch).await;
            // The source may have come back while the backup was being opened.
            if let Some(stand_in) = found.filter(|_| watch.is_silent()) {
                self.air(job, stand_in).await.unwrap_or_else(|error| job.set_error(error));
            }
            sleep(RETRY).await;
        }
    }

    /// `None` if the silence ends first.
    async fn find_stand_in(&self, job: &Job, watch: &SilenceWatch<'_>) -> Option<StandIn> {
        let mut prospects = Prospects::new(&self.0, &job.stream, None);
        loop {
            match StandIn::first_available(&self.0, &job.stream).await {
                Ok(stand_in) => return Some(stand_in),
                Err(error) => {
                    job.set_error(error);
                    job.set_state("unavailable");
                }
            }
            let silence_ends = async {
                while watch.is_silent() {
                    sleep(RETRY).await;
                }
            };
            tokio::select! {
                () = prospects.changed() => {}
                () = silence_ends => return None,
            }
            watch.silence().await?;
        }
    }

    async fn air(&self, job: &Job, stand_in: StandIn) -> Result<(), String> {
        let JobEnv { media, grant, streams, .. } = &self.0;
        let _on_air = streams.backups().declare(&job.stream, BackupState::OnAir);
        let mut publisher =
            media.publish(grant.publish(job.stream.clone())).await.map_err(|reason| reason.to_string())?;
        let _announcement = OnAir { env: &self.0, stream: &job.stream };
        job.set_state("on_air");
        tokio::select! {
            outcome = self.play(job, &mut publisher, stand_in) => return outcome,
            () = unwatched(&self.0, &job.stream) => {}
        }
        publisher.finish();
        Ok(())
    }

    /// Returns when the source has its stream back, or no backup is left.
    async fn play(&self, job: &Job, publisher: &mut Publisher, mut stand_in: StandIn) -> Result<(), String> {
        let mut timeline = Timeline::default();
        loop {
            let name = stand_in.name.clone();
            tracing::info!(stream = ?job.stream, backup = ?name, "a backup is on air");
            job.set_target(name.as_str().into());
            let encoded = utf8_percent_encode(name.as_str(), HEADER_ESCAPES).to_string();
            self.0.outbox.announce(&job.stream, "backup-started", &[("x-backup", &encoded)]);
            timeline.restart(None);
            let mut better = Box::pin(StandIn::better_than(&self.0, &job.stream, name));
            stand_in = loop {
                let next = tokio::select! {
                    biased;
                    _ = publisher.evicted() => return Ok(()),
                    better = &mut better => break better,
                    next = stand_in.next() => next,
                };
                let Ok(sample) = next else { break StandIn::first_available(&self.0, &job.stream).await? };
                match timeline.place(sample).map(|sample| publisher.write(Payload::Frame(sample))) {
                    Some(Err(WriteError::Revoked)) => return Ok(()),
                    Some(Err(error)) => return Err(error.to_string()),
                    _ => {}
                }
            };
        }
    }
}

/// Tells the application that the backup has gone off air, however that happens.
struct OnAir<'a> {
    env: &'a JobEnv,
    stream: &'a StreamId,
}

impl Drop for OnAir<'_> {
    fn drop(&mut self) {
        tracing::info!(stream = ?self.stream, "a backup is off air");
        self.env.outbox.announce(self.stream, "backup-ended", &[]);
    }
}
