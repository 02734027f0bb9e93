//! The job that makes a rendition for WebRTC viewers who cannot play a stream's own video, while there are any.

mod encode;

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use weir_cluster::Table;
use weir_core::{
    Publisher,
    transcoding::{Demand, Transcoding},
};
use weir_protocol::{StreamId, jobs::Claim, rules::Policy};

use crate::{
    encoder::Slots,
    scheduler::{Job, JobEnv, JobKind, key_of},
};

const CHECK_INTERVAL: Duration = Duration::from_millis(200);
/// So that a viewer who reloads the page finds it running.
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);
/// By then, another node that has room has taken the job.
const OFFER_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Realtime {
    env: JobEnv,
    slots: Slots,
    /// Each viewer on this node holds a count of its stream's.
    demands: Mutex<BTreeMap<StreamId, Weak<()>>>,
}

impl Realtime {
    pub fn new(env: JobEnv, slots: Slots) -> Self {
        Self { env, slots, demands: Mutex::default() }
    }

    /// Viewers on other nodes show as relays of the rendition.
    fn is_watched(&self, stream: &StreamId) -> bool {
        self.demands.lock().get(stream).is_some_and(|demand| demand.strong_count() > 0)
            || stream.realtime().is_some_and(|rendition| self.env.streams.is_wanted(&rendition))
    }

    async fn unwatched(&self, stream: &StreamId) {
        let mut watched_at = Instant::now();
        while watched_at.elapsed() < IDLE_TIMEOUT {
            sleep(CHECK_INTERVAL).await;
            if self.is_watched(stream) {
                watched_at = Instant::now();
            }
        }
    }
}

#[async_trait(?Send)]
impl JobKind for Realtime {
    fn name(&self) -> &'static str {
        "realtime"
    }

    fn specs(&self, _: &StreamId, _: &Policy) -> Vec<String> {
        vec![String::new()]
    }

    fn offline_streams(&self) -> Vec<StreamId> {
        let mut demands = self.demands.lock();
        demands.retain(|_, demand| demand.strong_count() > 0);
        demands.keys().cloned().collect()
    }

    fn starts_with_source(&self) -> bool {
        false
    }

    fn has_room(&self) -> bool {
        self.env.node.settings.encoder_realtime && self.env.node.ffmpeg.is_some() && self.slots.has_unused()
    }

    /// However it ends, viewers go back to the stream itself, and ask again if they still need to.
    async fn run(&self, job: &Job) -> Result<(), String> {
        let Some(slot) = self.slots.take_preemptible() else { return Ok(()) };
        let mut publisher = None;
        let outcome = tokio::select! {
            _ = job.stopped() => Ok(()),
            () = slot.lost() => Ok(()),
            () = self.unwatched(&job.stream) => Ok(()),
            outcome = encode::run(&self.env, &job.stream, &mut publisher) => outcome,
        };
        let is_watched = self.is_watched(&job.stream);
        publisher.into_iter().for_each(Publisher::finish);
        outcome.or_else(|error| if is_watched { Err(error) } else { Ok(()) })
    }
}

#[async_trait(?Send)]
impl Transcoding for Realtime {
    fn demand(&self, stream: &StreamId) -> Option<Demand> {
        self.env.node.settings.encoder_realtime.then(|| {
            let mut demands = self.demands.lock();
            let demand = demands.get(stream).and_then(Weak::upgrade).unwrap_or_default();
            demands.insert(stream.clone(), Arc::downgrade(&demand));
            self.env.reconcile.notify_one();
            Box::new(demand) as Demand
        })
    }

    async fn refused(&self, stream: &StreamId) {
        let cluster = &self.env.node.cluster;
        let offer_timeout = if cluster.peers().is_empty() { Duration::ZERO } else { OFFER_TIMEOUT };
        let began = Instant::now();
        loop {
            let had_room = self.has_room();
            let claim: Option<Claim> = cluster.entry(Table::Jobs, &key_of(self, stream, "")).await.ok().flatten();
            let status = claim.filter(|claim| claim.owner.is_some()).map(|claim| claim.status);
            match status {
                Some(status) if status.state == "retrying" => return,
                None if !had_room && began.elapsed() >= offer_timeout => return,
                _ => sleep(CHECK_INTERVAL).await,
            }
        }
    }
}
