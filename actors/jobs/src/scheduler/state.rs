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
use weir_cluster::{Announcement, Replicated, Table};
use weir_core::{
    Media, cache::Cache, context::NodeContext, demands::Demand, encoders::Place, grant::JobGrant, outbox::Outbox,
    peers::Question, stream::Streams,
};
use weir_protocol::{
    Instance, StreamId, digest,
    jobs::{Claim, DirectoryUptime, Setback, WorkerId},
};

use super::job::{Job, JobKind, Stop};
use crate::store::Store;

/// The job with this key has no owner.
#[derive(Serialize, Deserialize)]
pub(super) struct Released {
    pub job_released: String,
    pub setback: Option<Setback>,
}

impl Announcement for Released {}

/// Asks a node for the jobs that it runs, and for those that wait there for room.
#[derive(Serialize, Deserialize)]
pub(super) struct ListJobs;

impl Question for ListJobs {
    const SPANS_SITES: bool = true;
    const NAME: &'static str = "list-jobs";
    type Answer = Vec<(String, Claim)>;
}

/// What every kind of job may use. It is cheap to clone.
#[derive(Clone)]
pub struct JobEnv {
    pub node: Arc<NodeContext>,
    pub media: Media,
    pub outbox: Outbox,
    pub grant: JobGrant,
    pub streams: Streams,
    pub store: Store,
}

pub struct Scheduler {
    pub(super) env: JobEnv,
    /// Which node of which site runs each job that any site may want.
    pub(super) runners: Option<Replicated>,
    pub(super) kinds: Vec<Arc<dyn JobKind>>,
    pub(super) jobs: Mutex<BTreeMap<String, Arc<ScheduledJob>>>,
    pub(super) uptime: Mutex<DirectoryUptime>,
    /// Whether the owners of other jobs have died.
    pub(super) deaths: Cache<Instance, bool>,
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
    /// Makes this node look at the job's claim again.
    pub wake: Notify,
    /// The news that its owner has given it up, until that is acted on.
    pub released: Mutex<Option<Released>>,
    pub reservation: Mutex<Option<Reservation>>,
    /// What to show of it while it has no room.
    pub waiting: Mutex<Option<Claim>>,
    pub running: Mutex<Option<Arc<Job>>>,
}

/// Room on this node that is set aside for a job.
pub(super) struct Reservation {
    pub worker: WorkerId,
    /// Unset if the worker is the node's ffmpeg.
    pub place: Option<Place>,
}

pub(super) fn key_of(kind: &dyn JobKind, stream: &StreamId, spec: &str) -> String {
    format!("{}/{}/{}", kind.name(), &digest(spec)[..8], stream.as_str())
}

impl ScheduledJob {
    pub fn new(key: String, kind: Arc<dyn JobKind>, stream: StreamId, spec: String) -> Self {
        Self {
            key,
            kind,
            stream,
            spec,
            is_wanted_here: false.into(),
            has_local_publisher: false.into(),
            wake: Notify::new(),
            released: None.into(),
            reservation: None.into(),
            waiting: None.into(),
            running: None.into(),
        }
    }

    pub fn blank_claim(&self) -> Claim {
        let mut claim = Claim::blank(self.kind.name(), self.stream.clone());
        claim.spec = self.kind.is_demanded().then(|| self.spec.clone());
        claim.status.target = self.kind.target(&self.spec);
        claim
    }
}

impl Scheduler {
    /// The jobs of one site or of all by their keys, and the names of the nodes that did not answer.
    pub async fn jobs(&self, site: Option<&str>) -> (BTreeMap<String, Claim>, Vec<String>) {
        let node = &self.env.node;
        let asking = node.peers.ask_those(|member| member.is_in(site), &ListJobs);
        let (listed, answers) = tokio::join!(node.cluster.entries::<Claim>(Table::Jobs), asking);
        let listed = listed.ok().filter(|_| node.cluster.me().is_in(site));
        let (answers, unreachable) = answers.into_parts();
        // The directory adds the jobs that are between owners, and those of nodes that did not answer.
        let is_untold = |claim: &Claim| answers.iter().all(|(member, _)| claim.owner != Some(member.instance));
        let mut jobs: BTreeMap<_, _> =
            listed.unwrap_or_default().into_iter().filter(|(_, claim)| is_untold(claim)).collect();
        for (key, claim) in answers.into_iter().flat_map(|(_, own)| own) {
            let is_run = |known: &Claim| {
                !known.is_abandoned(|owner| self.is_member(owner) || node.sites.of(owner).is_some())
                    && !claim.outranks(known)
            };
            if !jobs.get(&key).is_some_and(is_run) {
                jobs.insert(key, claim);
            }
        }
        (jobs, unreachable)
    }

    pub(super) fn own_jobs(&self) -> Vec<(String, Claim)> {
        let shown = |scheduled: &Arc<ScheduledJob>| {
            let running = scheduled.running.lock().as_ref().map(|job| job.claim.lock().clone());
            let waiting = || scheduled.waiting.lock().clone().filter(|_| self.is_wanted(scheduled));
            Some((scheduled.key.clone(), running.or_else(waiting)?))
        };
        self.jobs.lock().values().filter_map(shown).collect()
    }

    pub(super) fn kind(&self, name: &str) -> Option<&Arc<dyn JobKind>> {
        self.kinds.iter().find(|kind| kind.name() == name)
    }

    pub(super) fn demand(&self, scheduled: &ScheduledJob) -> Option<Demand> {
        self.env.node.demands.get(scheduled.kind.name(), &scheduled.stream, &scheduled.spec)
    }

    pub(super) fn is_wanted(&self, scheduled: &ScheduledJob) -> bool {
        if scheduled.kind.is_demanded() {
            self.demand(scheduled).is_some()
        } else {
            scheduled.is_wanted_here.load(Relaxed)
        }
    }

    /// Whether what the job is for is on this node.
    pub(super) fn is_local(&self, scheduled: &ScheduledJob) -> bool {
        scheduled.has_local_publisher.load(Relaxed) || self.demand(scheduled).is_some()
    }

    /// A draining node goes on until the publisher has left it, since no other may get the last frames.
    pub(super) fn why_stop(&self, scheduled: &ScheduledJob) -> Option<Stop> {
        let node = &self.env.node;
        let ScheduledJob { kind, stream, spec, .. } = scheduled;
        let policy = if kind.outlasts_terms() { node.rules.policy(stream) } else { self.env.streams.policy(stream) };
        if !kind.is_demanded() && !kind.specs(stream, &policy).contains(spec) {
            return Some(Stop::Unwanted);
        }
        if self.has_gone_abroad(scheduled) {
            return Some(Stop::Moving);
        }
        let is_needed = scheduled.has_local_publisher.load(Relaxed) && !kind.is_source();
        (node.drain.has_begun() && !is_needed).then_some(Stop::Moving)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.uptime.lock().is_settled(Instant::now())
    }

    pub(super) fn is_member(&self, node: Instance) -> bool {
        self.env.node.cluster.member(node).is_some()
    }
}
