//! A node with one worker. It does what the rules ask, as the coordinator does.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use weir_protocol::{
    Instance,
    control::{Output, OutputKind},
    jobs::*,
};

use crate::world::World;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

pub enum Message {
    Take { job: usize, fence: Fence },
    Taken { job: usize, fence: Fence, is_taken: bool },
    Renew { job: usize, from: usize, fence: Fence, report: Report, asked: Instant },
    Renewed { job: usize, verdict: Verdict, asked: Instant },
    Stop { job: usize, fence: Fence },
    Stopped { job: usize, fence: Fence, is_agreed: bool },
}

pub struct Owned {
    pub placement: Placement,
    /// When a grant was sent that has no answer yet.
    offered_at: Option<Instant>,
}

impl Owned {
    pub fn new(now: Instant) -> Self {
        Self { placement: Placement::new(now), offered_at: None }
    }
}

pub struct Hosted {
    pub lease: Lease,
    pub fence: Fence,
    renewing: Option<(Instant, Report)>,
}

pub struct Node {
    pub is_alive: bool,
    pub thaws_at: Instant,
    pub rejoins_at: Instant,
    pub isolated_until: Instant,
    pub renewed_at: Instant,
    pub owned: BTreeMap<usize, Owned>,
    pub hosted: BTreeMap<usize, Hosted>,
    uptime: DirectoryUptime,
}

impl Node {
    pub fn new(now: Instant) -> Self {
        Self {
            is_alive: true,
            thaws_at: now,
            rejoins_at: now,
            isolated_until: now,
            renewed_at: now,
            owned: BTreeMap::new(),
            hosted: BTreeMap::new(),
            uptime: DirectoryUptime::default(),
        }
    }
}

impl World<'_> {
    pub fn step(&mut self, me: usize) {
        let is_up = self.reaches_directory(me);
        self.nodes[me].uptime.observe(is_up, self.now);
        for job in Vec::from_iter(self.nodes[me].owned.keys().copied()) {
            self.step_placement(me, job);
        }
        for job in Vec::from_iter(self.nodes[me].hosted.keys().copied()) {
            self.step_lease(me, job);
        }
    }

    fn step_placement(&mut self, me: usize, job: usize) {
        let now = self.now;
        let Node { owned, uptime, .. } = &mut self.nodes[me];
        let Owned { placement, offered_at } = owned.get_mut(&job).unwrap();
        if offered_at.take_if(|at| now > *at + ANSWER_TIMEOUT).is_some() {
            placement.postpone("no answer".into(), now);
        }
        match offered_at.is_none().then(|| placement.next_step(uptime, now)).flatten() {
            Some(Step::Place) => {
                let node = self.rng.choice(self.members.keys()).copied().unwrap_or(me);
                let fence = placement.grant(WorkerId { node: Instance(node as u64), number: 1 }, now);
                *offered_at = Some(now);
                self.totals.regrants += usize::from(fence > Fence(1));
                self.publishes[job].newest_fence = fence;
                self.send(me, node, Message::Take { job, fence });
            }
            Some(Step::Stop(worker, fence)) => self.send(me, worker.node.0 as usize, Message::Stop { job, fence }),
            Some(Step::Close) => {
                owned.remove(&job);
                self.report_closed(job);
            }
            None => {}
        }
    }

    fn step_lease(&mut self, me: usize, job: usize) {
        let now = self.now;
        let owner = self.publishes[job].owner;
        let owner_answers = self.answers_directly(owner) && self.answers_directly(me);
        let mut hosted = self.nodes[me].hosted.remove(&job).unwrap();
        if hosted.lease.is_running() && self.rng.u8(..16) == 0 {
            let index_file = self.rng.u64(..).to_string();
            hosted.lease.output(
                Output { kind: OutputKind::Live, resolution: String::new(), index_file, start_time: None },
                now,
            );
        }
        if hosted.renewing.take_if(|(asked, _)| now > *asked + ANSWER_TIMEOUT).is_some() {
            hosted.lease.unanswered(owner == me || self.members.contains_key(&owner), &self.nodes[me].uptime, now);
        }
        while hosted.renewing.is_none()
            && let Some(effect) = hosted.lease.next_effect(now)
        {
            match effect {
                Effect::Renew(report) => {
                    hosted.renewing = Some((now, report.clone()));
                    self.send(me, owner, Message::Renew { job, from: me, fence: hosted.fence, report, asked: now });
                }
                Effect::Probe if owner_answers => self.totals.probes_answered += 1,
                Effect::Probe => {
                    hosted.lease.finish(0, now);
                    self.totals.orphans += 1;
                }
                // Some workers never answer an order to stop.
                Effect::StopWorker { .. } if self.is_faulty && self.rng.u8(..4) == 0 => {}
                Effect::StopWorker { .. } => hosted.lease.exit(Exit::Closed(None), now),
                Effect::Announce(output) => self.announce(job, &output.index_file),
                Effect::Release { announces_end: true } => return self.report_closed(job),
                Effect::Release { announces_end: false } => return,
            }
        }
        self.nodes[me].hosted.insert(job, hosted);
    }

    pub fn receive(&mut self, me: usize, message: Message) {
        let now = self.now;
        let Node { owned, hosted, .. } = &mut self.nodes[me];
        match message {
            Message::Take { job, fence } => {
                let is_taken = !hosted.contains_key(&job);
                hosted.entry(job).or_insert(Hosted { lease: Lease::new(now), fence, renewing: None });
                self.send(me, self.publishes[job].owner, Message::Taken { job, fence, is_taken });
            }
            Message::Taken { job, fence, is_taken } => {
                if let Some(owned) = owned.get_mut(&job).filter(|_| fence == self.publishes[job].newest_fence)
                    && owned.offered_at.take().is_some()
                    && !is_taken
                {
                    owned.placement.postpone("refused".into(), now);
                }
            }
            Message::Renew { job, from, fence, report, asked } => {
                let verdict =
                    owned.get_mut(&job).map_or(Verdict::Fenced, |owned| owned.placement.renew(fence, &report, now));
                if verdict == Verdict::Accepted {
                    assert_eq!(
                        fence, self.publishes[job].newest_fence,
                        "seed {}: a fenced report was accepted",
                        self.seed
                    );
                    self.publishes[job].accepted.extend(report.outputs.into_iter().map(|output| output.index_file));
                } else {
                    self.totals.fenced_outputs += report.outputs.len();
                }
                self.send(me, from, Message::Renewed { job, verdict, asked });
            }
            Message::Renewed { job, verdict, asked } => {
                if let Some(hosted) = hosted.get_mut(&job)
                    && let Some((_, sent)) = hosted.renewing.take_if(|(at, _)| *at == asked)
                {
                    hosted.lease.answered(&sent, verdict, now);
                }
            }
            Message::Stop { job, fence } => {
                let is_agreed =
                    hosted.get_mut(&job).is_some_and(|hosted| hosted.fence == fence && hosted.lease.finish(5, now));
                self.send(me, self.publishes[job].owner, Message::Stopped { job, fence, is_agreed });
            }
            Message::Stopped { job, is_agreed: true, .. } => drop(owned.remove(&job)),
            Message::Stopped { job, fence, .. } => {
                owned.get_mut(&job).into_iter().for_each(|owned| owned.placement.lose(fence, now))
            }
        }
    }
}
