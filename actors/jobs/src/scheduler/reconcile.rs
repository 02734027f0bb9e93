//! Keeps comparing the jobs that this node stands by for with those that policies and demands call for.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::{MissedTickBehavior, interval, sleep},
};
use weir_cluster::{Event, Table};
use weir_core::demands::Standing;
use weir_core::{cache::Cache, task};
use weir_protocol::{
    StreamId,
    jobs::{Claim, Need},
    ownership::Role,
};

use super::{
    abroad, contend,
    job::JobKind,
    state::{JobEnv, ListJobs, Released, ScheduledJob, Scheduler, key_of},
};

const MAX_NODES: usize = 4096;
const TICK: Duration = Duration::from_secs(1);
/// So that a storm of publishers is taken in batches.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

impl Scheduler {
    /// Call it on the control thread.
    pub fn start(env: JobEnv, kinds: Vec<Arc<dyn JobKind>>) -> Arc<Self> {
        let events = env.node.cluster.events();
        let deaths = Cache::start(contend::PROBE_EVERY, MAX_NODES);
        let scheduler = Arc::new(Self {
            runners: abroad::start_table(&env.node),
            env,
            kinds,
            deaths,
            jobs: Default::default(),
            uptime: Default::default(),
        });
        let peers = &scheduler.env.node.peers;
        peers.answer(&scheduler, async |scheduler, job| Ok(scheduler.room(&job)));
        peers.answer(&scheduler, async |scheduler, job| Ok(scheduler.take(job)));
        peers.answer(&scheduler, async |scheduler, ListJobs| Ok(scheduler.own_jobs()));
        task::spawn(scheduler.clone().keep_reconciling());
        task::spawn(scheduler.clone().follow(events));
        scheduler
    }

    async fn keep_reconciling(self: Arc<Self>) {
        let node = &self.env.node;
        let mut rules = node.rules.current();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => node.encoders.expire(),
                () = node.rules.changed_from(&rules) => rules = node.rules.current(),
                () = node.demands.changed.notified() => {}
                // A drain is short, and waits for its jobs.
                () = sleep(TICK / 10), if node.drain.has_begun() => {}
            }
            self.uptime.lock().observe(node.cluster.stats().connected, Instant::now());
            self.reconcile();
            sleep(SHORTEST_PAUSE).await;
        }
    }

    fn reconcile(self: &Arc<Self>) {
        let node = &self.env.node;
        let rules = node.rules.current();
        let demanded = node.demands.list();
        if rules.all().is_empty() && demanded.is_empty() && self.jobs.lock().is_empty() {
            return;
        }
        let mut published = BTreeSet::new();
        let mut policies = Vec::new();
        self.env.streams.scan(None, |stream, snapshot| {
            if snapshot.role.is_local() {
                published.extend((!matches!(snapshot.role, Role::Orphan { .. })).then(|| stream.clone()));
                policies.push((stream.clone(), rules.policy(stream).under(snapshot.terms.as_deref())));
            }
            true
        });
        let mut wanted = BTreeMap::new();
        for kind in &self.kinds {
            let offline: Vec<_> =
                kind.offline_streams().into_iter().map(|id| (id.clone(), rules.policy(&id))).collect();
            let ruled = policies.iter().chain(&offline);
            let ruled = ruled.flat_map(|(id, policy)| kind.specs(id, policy).into_iter().map(move |spec| (id, spec)));
            let asked =
                demanded.iter().filter(|(name, ..)| *name == kind.name()).map(|(_, id, spec)| (id, spec.clone()));
            wanted.extend(ruled.chain(asked).map(|(id, spec)| (key_of(&**kind, id, &spec), (kind, id.clone(), spec))));
        }
        let update = |scheduled: &ScheduledJob| {
            let is_wanted = wanted.contains_key(&scheduled.key);
            scheduled.has_local_publisher.store(published.contains(&scheduled.stream), Relaxed);
            if scheduled.is_wanted_here.swap(is_wanted, Relaxed) != is_wanted {
                scheduled.wake.notify_one();
            }
        };
        for (kind, stream, spec) in wanted.values() {
            if self.belongs_abroad(&***kind, stream, spec) {
                if let Some(demand) = node.demands.get(kind.name(), stream, spec) {
                    demand.set_standing(Standing::Placed);
                }
                continue;
            }
            let is_leaving = node.drain.has_begun() && (kind.is_source() || !published.contains(stream));
            if !is_leaving || kind.need(spec) != Need::Nothing {
                self.stand_by(kind, stream, spec, update);
            }
        }
        for scheduled in self.jobs.lock().values() {
            update(scheduled);
            if let (Some(job), Some(stop)) = (&*scheduled.running.lock(), self.why_stop(scheduled)) {
                job.stop.send_if_modified(|told| told.is_none() && told.replace(stop).is_none());
            }
        }
    }

    /// Makes sure that this node contends for the job. `prepare` runs before that can begin or end.
    pub(super) fn stand_by(
        self: &Arc<Self>,
        kind: &Arc<dyn JobKind>,
        stream: &StreamId,
        spec: &str,
        prepare: impl FnOnce(&ScheduledJob),
    ) {
        let key = key_of(&**kind, stream, spec);
        let mut jobs = self.jobs.lock();
        if let Some(scheduled) = jobs.get(&key) {
            return prepare(scheduled);
        }
        let scheduled = Arc::new(ScheduledJob::new(key.clone(), kind.clone(), stream.clone(), spec.into()));
        prepare(&scheduled);
        jobs.insert(key, scheduled.clone());
        let scheduler = self.clone();
        self.env.node.workers.next().spawn_fn(move || drop(task::spawn(contend::run(scheduler, scheduled))));
    }

    async fn follow(self: Arc<Self>, mut events: Receiver<Event>) {
        let node = &self.env.node;
        loop {
            match events.recv().await {
                Ok(Event::Record(_, record)) if record.epoch.node == node.instance => node.demands.changed.notify_one(),
                Ok(Event::Abroad(..)) if !self.jobs.lock().is_empty() => node.demands.changed.notify_one(),
                Ok(Event::Announced(announced)) => {
                    if let Some(released) = announced.read() {
                        self.note_release(released).await;
                    }
                }
                Ok(Event::Left(_)) => self.look_at_all().await,
                Ok(Event::Resynced) | Err(RecvError::Lagged(_)) => {
                    self.uptime.lock().observe(false, Instant::now());
                    self.look_at_all().await;
                }
                Ok(_) => {}
                Err(RecvError::Closed) => return,
            }
        }
    }

    async fn note_release(self: &Arc<Self>, released: Released) {
        let key = released.job_released.clone();
        let scheduled = self.jobs.lock().get(&key).cloned();
        match scheduled {
            Some(scheduled) => {
                *scheduled.released.lock() = Some(released);
                scheduled.wake.notify_one();
            }
            None => {
                if let Ok(Some(claim)) = self.env.node.cluster.entry(Table::Jobs, &key).await {
                    self.adopt(&key, claim).await;
                }
            }
        }
    }

    async fn look_at_all(self: &Arc<Self>) {
        self.jobs.lock().values().for_each(|scheduled| scheduled.wake.notify_one());
        // If this fails, the directory's return brings another look.
        for (key, claim) in self.env.node.cluster.entries(Table::Jobs).await.unwrap_or_default() {
            self.adopt(&key, claim).await;
        }
    }

    /// Stands by for a job whose owner is gone, or clears its claim if no rule asks for it.
    async fn adopt(self: &Arc<Self>, key: &str, claim: Claim) {
        let Some(kind) = self.kind(&claim.kind).filter(|_| claim.is_abandoned(|owner| self.is_member(owner))) else {
            return;
        };
        let node = &self.env.node;
        let specs = kind.specs(&claim.stream, &node.rules.policy(&claim.stream));
        let spec = specs.into_iter().chain(claim.spec.clone()).find(|spec| key_of(&**kind, &claim.stream, spec) == key);
        match spec {
            Some(spec) => self.stand_by(kind, &claim.stream, &spec, |_| ()),
            None if node.rules.is_synced() => {
                let others = |held: Option<Claim>| held.filter(|held| *held != claim);
                let _ = node.cluster.update(Table::Jobs, key, others).await;
            }
            None => {}
        }
    }
}
