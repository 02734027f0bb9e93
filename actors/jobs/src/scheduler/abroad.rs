//! Keeps a job to one site. Most run where their stream's source is. One that makes a stream has no source to go by, so it
//! has a row in a table that all sites share, and of two rows the later wins.

use serde::Deserialize;
use serde_json::json;
use weir_cluster::Replicated;
use weir_core::context::NodeContext;
use weir_protocol::{Instance, StreamId};

use super::{
    job::JobKind,
    state::{ScheduledJob, Scheduler, key_of},
};

const MAX_ROWS: usize = 50_000;

/// From a job's key to the node that runs it. `None` outside a network of sites.
pub(super) fn start_table(node: &NodeContext) -> Option<Replicated> {
    node.sites.is_linked().then(|| Replicated::start(&node.cluster, "site-jobs", &node.settings.data_dir, MAX_ROWS))
}

impl Scheduler {
    pub(super) fn belongs_abroad(&self, kind: &dyn JobKind, stream: &StreamId, spec: &str) -> bool {
        let sites = &self.env.node.sites;
        if self.runners.is_none() {
            false
        } else if kind.is_wanted_in_any_site(spec) {
            let site = self.runner(&key_of(kind, stream, spec)).and_then(|runner| sites.of(runner));
            site.is_some_and(|site| sites.is_up(&site))
        } else {
            let own = || self.env.streams.snapshot(stream).and_then(|stream| stream.role.epoch());
            !kind.is_demanded() && !kind.is_source() && sites.has_jobs_abroad(stream, own())
        }
    }

    pub(super) fn has_gone_abroad(&self, scheduled: &ScheduledJob) -> bool {
        self.belongs_abroad(&*scheduled.kind, &scheduled.stream, &scheduled.spec)
    }

    /// Tells the other sites that this node runs the job, unless one of them does.
    pub(super) async fn claim_among_sites(&self, scheduled: &ScheduledJob) {
        let ScheduledJob { key, kind, spec, .. } = scheduled;
        let me = self.env.node.instance;
        if let Some(runners) = self.runners.as_ref().filter(|_| kind.is_wanted_in_any_site(spec))
            && self.runner(key) != Some(me)
            && !self.has_gone_abroad(scheduled)
            && let Err(error) = runners.put(key, json!(me), None).await
        {
            weir_core::throttled!(warn, %error, "other sites cannot be told of a job, and may run it too");
        }
    }

    pub(super) async fn release_among_sites(&self, key: &str) {
        if let Some(runners) = self.runners.as_ref().filter(|_| self.runner(key) == Some(self.env.node.instance)) {
            runners.delete(key).await;
        }
    }

    fn runner(&self, key: &str) -> Option<Instance> {
        Instance::deserialize(&*self.runners.as_ref()?.get(key)?).ok()
    }
}
