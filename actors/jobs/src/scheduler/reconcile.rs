//! Keeps comparing the jobs that this node stands by for with those that rules and streams call for.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::{
    sync::{
        Notify,
        broadcast::{Receiver, error::RecvError},
    },
    time::{MissedTickBehavior, interval, sleep},
};
use weir_cluster::{Event, Table};
use weir_core::task;
use weir_protocol::{StreamId, jobs::Claim, ownership::Role};

use super::{
    job::JobKind,
    state::{JobEnv, Released, ScheduledJob, Scheduler, key_of},
    worker,
};

const TICK: Duration = Duration::from_secs(1);
/// So that a storm of publishers is taken in batches.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

impl Scheduler {
    /// Call it on the control thread.
    pub fn start(env: JobEnv, kinds: Vec<Arc<dyn JobKind>>) -> Arc<Self> {
        let events = env.node.cluster.events();
        let scheduler = Arc::new(Self { env, kinds, jobs: Default::default(), uptime: Default::default() });
        task::spawn(scheduler.clone().keep_reconciling());
        task::spawn(scheduler.clone().follow(events));
        scheduler
    }

    async fn keep_reconciling(self: Arc<Self>) {
        let node = &self.env.node;
        let mut rules = node.rules.changes();
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = ticks.tick() => {}
                _ = rules.changed() => {}
                () = self.env.reconcile.notified() => {}
                // A drain is short, and waits for its jobs.
                () = sleep(TICK / 10), if node.drain.has_begun() => {}
            }
            self.uptime.lock().observe(node.cluster.stats().connected, Instant::now());
            self.reconcile();
            sleep(SHORTEST_PAUSE).await;
        }
    }

    fn reconcile(self: &Arc<Self>) {
        let rules = self.env.node.rules.current();
        // Each with whether its publisher is still there.
        let mut sources = BTreeMap::new();
        let mut policies = Vec::new();
        if !rules.all().is_empty() {
            self.env.streams.scan(None, |stream, snapshot| {
                let has_publisher = !matches!(snapshot.role, Role::Orphan { .. });
                if snapshot.role.is_local() {
                    sources.insert(stream.clone(), has_publisher);
                    policies.push((stream.clone(), rules.policy(stream).under(snapshot.terms.as_deref())));
                }
                true
            });
        }
        let mut wanted = BTreeSet::new();
        for kind in &self.kinds {
            let offline = kind.offline_streams().into_iter().map(|stream| (stream.clone(), rules.policy(&stream)));
            for (stream, policy) in
                policies.iter().filter(|_| kind.starts_with_source()).chain(&offline.collect::<Vec<_>>())
            {
                let has_publisher = sources.get(stream) == Some(&true);
                for spec in kind.specs(stream, policy) {
                    wanted.insert(self.stand_by(kind, stream, spec, true, has_publisher));
                }
            }
        }
        for (key, scheduled) in self.jobs.lock().iter() {
            scheduled.has_local_publisher.store(sources.get(&scheduled.stream) == Some(&true), Relaxed);
            if scheduled.is_wanted_here.swap(wanted.contains(key), Relaxed) != wanted.contains(key) {
                scheduled.wake.notify_one();
            }
            if let (Some(job), Some(stop)) = (&*scheduled.running.lock(), self.why_stop(scheduled)) {
                job.stop.send_if_modified(|told| told.is_none() && told.replace(stop).is_none());
            }
        }
    }

    /// Returns the job's key.
    fn stand_by(
        self: &Arc<Self>,
        kind: &Arc<dyn JobKind>,
        stream: &StreamId,
        spec: String,
        is_wanted_here: bool,
        has_local_publisher: bool,
    ) -> String {
        let key = key_of(&**kind, stream, &spec);
        let is_leaving = self.env.node.drain.has_begun() && (kind.is_source() || !has_local_publisher);
        let mut jobs = self.jobs.lock();
        if !is_leaving && !jobs.contains_key(&key) {
            let scheduled = Arc::new(ScheduledJob {
                key: key.clone(),
                kind: kind.clone(),
                stream: stream.clone(),
                spec,
                is_wanted_here: is_wanted_here.into(),
                has_local_publisher: has_local_publisher.into(),
                has_offered: false.into(),
                wake: Notify::new(),
                running: None.into(),
            });
            jobs.insert(key.clone(), scheduled.clone());
            let scheduler = self.clone();
            self.env.node.workers.next().spawn_fn(move || drop(task::spawn(worker::run(scheduler, scheduled))));
        }
        key
    }

    async fn follow(self: Arc<Self>, mut events: Receiver<Event>) {
        let cluster = &self.env.node.cluster;
        loop {
            match events.recv().await {
                Ok(Event::Record(_, record)) if record.epoch.node == self.env.node.instance => {
                    self.env.reconcile.notify_one()
                }
                Ok(Event::Announced(announced)) => {
                    let Some(Released { job_released: key }) = &announced.read() else { continue };
                    let scheduled = self.jobs.lock().get(key).cloned();
                    match scheduled {
                        Some(scheduled) => scheduled.wake.notify_one(),
                        None => self.adopt(key, cluster.entry(Table::Jobs, key).await.ok().flatten()).await,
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

    async fn look_at_all(self: &Arc<Self>) {
        self.jobs.lock().values().for_each(|scheduled| scheduled.wake.notify_one());
        for (key, claim) in self.env.node.cluster.entries(Table::Jobs).await.unwrap_or_default() {
            self.adopt(&key, Some(claim)).await;
        }
    }

    /// Stands by for a job whose owner is gone, or clears its claim if no rule asks for it.
    async fn adopt(self: &Arc<Self>, key: &str, claim: Option<Claim>) {
        let Some(claim) = claim.filter(|claim| claim.owner.is_none_or(|owner| !self.is_member(owner))) else { return };
        let Some(kind) = self.kinds.iter().find(|kind| kind.name() == claim.kind) else { return };
        let node = &self.env.node;
        let specs = kind.specs(&claim.stream, &node.rules.policy(&claim.stream));
        match specs.into_iter().find(|spec| key_of(&**kind, &claim.stream, spec) == key) {
            Some(spec) => drop(self.stand_by(kind, &claim.stream, spec, false, false)),
            None if node.rules.is_synced() => {
                let others = |held: Option<Claim>| held.filter(|held| *held != claim);
                let _ = node.cluster.update(Table::Jobs, key, others).await;
            }
            None => {}
        }
    }
}
