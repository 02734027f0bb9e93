//! The directory, the streams, the faults, and what must hold through them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use weir_protocol::{Instance, jobs::*};

use crate::node::{Node, SLOTS};

const TICK: Duration = Duration::from_millis(500);
const NODES: usize = 3;
const JOBS: usize = 10;
const FAULTY_TICKS: u32 = 200;
const CALM_TICKS: u32 = 130;
/// A job that needs room counts as one of these, so that there is now and then more demand than room.
const JOBS_NEEDING_ROOM: usize = 7;

#[derive(Debug, Default)]
pub struct Totals {
    pub takeovers: usize,
    pub fenced: usize,
    pub without_directory: usize,
    pub handed_over: usize,
    pub setbacks: usize,
    pub shortages: usize,
    pub drained: usize,
}

/// What is true of a job, whatever any node believes.
pub struct Job {
    pub needs_room: bool,
    pub is_ruled: bool,
    /// The node of its stream's source.
    pub source: Option<usize>,
}

pub struct World<'a> {
    pub seed: u64,
    pub rng: fastrand::Rng,
    pub began: Instant,
    pub now: Instant,
    pub totals: &'a mut Totals,
    /// A restarted node is a new one, so the index is its instance.
    pub nodes: Vec<Node>,
    pub jobs: Vec<Job>,
    pub is_faulty: bool,
    /// When each member's lease in the directory ends.
    pub members: BTreeMap<usize, Instant>,
    pub claims: BTreeMap<usize, Claim>,
    directory_back_at: Instant,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, totals: &'a mut Totals) -> Self {
        let now = Instant::now();
        Self {
            seed,
            rng: fastrand::Rng::with_seed(seed),
            began: now,
            now,
            totals,
            nodes: (0..NODES).map(|node| Node::new(now, 60_000 * node as u64)).collect(),
            jobs: (0..JOBS)
                .map(|job| Job { needs_room: job < JOBS_NEEDING_ROOM, is_ruled: true, source: None })
                .collect(),
            is_faulty: true,
            members: BTreeMap::new(),
            claims: BTreeMap::new(),
            directory_back_at: now,
        }
    }

    pub fn run(mut self) {
        for tick in 0..FAULTY_TICKS + CALM_TICKS {
            self.now += TICK;
            self.is_faulty = tick < FAULTY_TICKS;
            if self.is_faulty {
                self.disturb();
            }
            self.renew_members();
            for node in 0..self.nodes.len() {
                if self.is_awake(node) {
                    self.step(node);
                    assert!(self.nodes[node].load() <= SLOTS, "seed {}: an encoder is overfull", self.seed);
                    self.drain(node);
                }
            }
        }
        self.check_rest();
    }

    pub fn is_awake(&self, node: usize) -> bool {
        self.nodes[node].is_alive && self.nodes[node].thaws_at <= self.now
    }

    pub fn reaches_directory(&self, node: usize) -> bool {
        self.is_awake(node) && self.directory_back_at <= self.now && self.nodes[node].rejoins_at <= self.now
    }

    pub fn is_member(&self, node: Instance) -> bool {
        self.members.contains_key(&(node.0 as usize))
    }

    /// Whether a message is lost.
    pub fn is_lost(&mut self) -> bool {
        self.is_faulty && self.rng.u8(..10) == 0
    }

    /// No node may take or remove the claim of another that is a member, unless its own is the later.
    pub fn store(&mut self, by: usize, job: usize, claim: Option<Claim>) {
        let before = match claim.clone() {
            Some(claim) => self.claims.insert(job, claim),
            None => self.claims.remove(&job),
        };
        let Some(before) = before.filter(|before| Some(before) != claim.as_ref()) else { return };
        let is_others = before.owner.is_some_and(|owner| owner.0 != by as u64 && self.is_member(owner));
        let is_release = claim.as_ref().is_none_or(|claim| claim.owner.is_none());
        assert!(!is_others || is_release, "seed {}: job {job} was taken from a member", self.seed);
        assert!(
            is_release || claim.is_some_and(|claim| claim.fence > before.fence),
            "seed {}: a fence fell",
            self.seed
        );
    }

    fn disturb(&mut self) {
        let alive: Vec<_> = (0..self.nodes.len()).filter(|node| self.nodes[*node].is_alive).collect();
        let node = self.rng.choice(alive).unwrap();
        let job = self.rng.usize(..JOBS);
        let until = self.now + TICK * self.rng.u32(1..50);
        match self.rng.u8(..150) {
            0..24 if self.is_awake(node) && !self.nodes[node].is_draining => self.jobs[job].source = Some(node),
            24..27 => self.jobs[job].source = None,
            27..29 => self.jobs[job].is_ruled ^= true,
            29 => self.directory_back_at = until,
            30 => {
                self.directory_back_at = until;
                self.members.clear();
                self.claims.clear();
            }
            31..34 => self.nodes[node].rejoins_at = until,
            34 => self.nodes[node].thaws_at = until,
            35 => self.replace(node),
            36 => self.nodes[node].is_draining = true,
            _ => {}
        }
    }

    /// A draining node's publishers move one by one, and it exits once it runs nothing.
    fn drain(&mut self, node: usize) {
        if !self.nodes[node].is_draining {
            return;
        }
        let staying = (0..self.nodes.len()).find(|other| self.is_awake(*other) && !self.nodes[*other].is_draining);
        if let Some(job) = self.jobs.iter_mut().find(|job| job.source == Some(node)) {
            job.source = staying;
        } else if self.nodes[node].jobs.is_empty() {
            self.totals.drained += 1;
            if self.reaches_directory(node) {
                self.members.insert(node, self.now);
            }
            self.replace(node);
        }
    }

    fn replace(&mut self, node: usize) {
        self.nodes[node].is_alive = false;
        self.jobs.iter_mut().filter(|job| job.source == Some(node)).for_each(|job| job.source = None);
        self.nodes.push(Node::new(self.now, self.rng.u64(..120_000)));
    }

    /// The first node to reach a directory that has paused finds every other lease expired.
    fn renew_members(&mut self) {
        for node in 0..self.nodes.len() {
            if self.reaches_directory(node) && (!self.members.contains_key(&node) || self.rng.bool()) {
                self.members.insert(node, self.now + LEASE_TIME);
                let before = self.members.len();
                self.members.retain(|_, ends| *ends > self.now);
                let has_left = self.members.len() < before;
                self.nodes.iter_mut().for_each(|node| node.looks_at_all |= has_left);
            }
        }
    }

    fn check_rest(&self) {
        let alive = || self.nodes.iter().filter(|node| node.is_alive);
        let is_full = alive().all(|node| node.load() == SLOTS);
        for (number, job) in self.jobs.iter().enumerate() {
            let runs: Vec<_> = alive().filter_map(|node| node.jobs.get(&number)?.running.as_ref()).collect();
            let is_wanted = job.is_ruled && job.source.is_some();
            let may_wait = job.needs_room && is_full && runs.is_empty();
            assert!(runs.len() == usize::from(is_wanted) || may_wait, "seed {}: job {number}: {runs:?}", self.seed);
            let claim = self.claims.get(&number).filter(|claim| !may_wait || !is_wanted || claim.owner.is_none());
            assert_eq!(claim, runs.first().copied(), "seed {}: job {number}", self.seed);
            let stands_by = alive().any(|node| node.jobs.contains_key(&number));
            assert!(is_wanted || !stands_by, "seed {}: a node still stands by for job {number}", self.seed);
        }
    }
}
