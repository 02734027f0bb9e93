//! What the scheduler of one node holds.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use weir_cluster::{Announcement, Table};
use weir_core::{Media, context::NodeContext, grant::JobGrant, outbox::Outbox, stream::Streams};
use weir_protocol::{
    Instance, StreamId, digest,
    jobs::{Claim, DirectoryUptime},
};

use super::job::{Job, JobKind, Stop};
use crate::store::Store;

/// The job with this key has no owner.
#[derive(Serialize, Deserialize)]
pub(super) struct Released {
    pub job_released: String,
}

impl Announcement for Released {}

/// What every kind of job may use. It is cheap to clone.
#[derive(Clone)]
pub struct JobEnv {
    pub node: Arc<NodeContext>,
    pub media: Media,
    pub outbox: Outbox,
    pub grant: JobGrant,
    pub streams: Streams,
    pub store: Store,
    /// Makes the scheduler ask for [`JobKind::offline_streams`] now, and not within a second.
    pub reconcile: Arc<Notify>,
}

pub struct Scheduler {
    pub(super) env: JobEnv,
    pub(super) kinds: Vec<Arc<dyn JobKind>>,
    pub(super) jobs: Mutex<BTreeMap<String, Arc<ScheduledJob>>>,
    pub(super) uptime: Mutex<DirectoryUptime>,
}

/// A job that this node runs, or stands by for.
pub(super) struct ScheduledJob {
    pub key: String,
    pub kind: Arc<dyn JobKind>,
    pub stream: StreamId,
    pub spec: String,
    /// Whether this node would start it. Otherwise it only takes it over.
    pub is_wanted_here: AtomicBool,
    pub has_local_publisher: AtomicBool,
    /// This node had no room for it, and withdraws the offer if nobody takes it.
    pub has_offered: AtomicBool,
    /// Its claim may be free.
    pub wake: Notify,
    pub running: Mutex<Option<Arc<Job>>>,
}

pub(crate) fn key_of(kind: &dyn JobKind, stream: &StreamId, spec: &str) -> String {
    format!("{}/{}/{}", kind.name(), &digest(spec)[..8], stream.as_str())
}

impl Scheduler {
    /// The cluster's jobs by their keys. Without the directory, they are this node's.
    pub async fn jobs(&self) -> BTreeMap<String, Claim> {
        let listed = self.env.node.cluster.entries(Table::Jobs).await.unwrap_or_default();
        let jobs = self.jobs.lock();
        let own = jobs.iter().filter_map(|(key, scheduled)| {
            Some((key.clone(), scheduled.running.lock().as_ref()?.claim.lock().clone()))
        });
        listed.into_iter().chain(own).collect()
    }

    /// A draining node goes on until the publisher has left it, since no other may get the last frames.
    pub(super) fn why_stop(&self, scheduled: &ScheduledJob) -> Option<Stop> {
        let node = &self.env.node;
        let ScheduledJob { kind, stream, spec, .. } = scheduled;
        let policy = if kind.outlasts_terms() { node.rules.policy(stream) } else { self.env.streams.policy(stream) };
        if !kind.specs(stream, &policy).contains(spec) {
            return Some(Stop::Unwanted);
        }
        let is_needed = scheduled.has_local_publisher.load(Relaxed) && !scheduled.kind.is_source();
        (node.drain.has_begun() && !is_needed).then_some(Stop::Moving)
    }

    /// Whether every node that is alive has had the time to join the directory, and to put its claims back.
    pub(super) fn is_settled(&self) -> bool {
        self.uptime.lock().is_settled(Instant::now())
    }

    pub(super) fn is_member(&self, node: Instance) -> bool {
        self.env.node.cluster.member(node).is_some()
    }

    /// If this is lost, the others find out when this node leaves, or when they next look.
    pub(super) async fn announce_release(&self, key: &str) {
        let _ = self.env.node.cluster.announce(&Released { job_released: key.into() }).await;
    }
}
