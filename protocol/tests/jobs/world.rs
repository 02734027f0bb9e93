//! The network, the directory, the faults, and what must hold through them.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use weir_protocol::jobs::*;

use crate::node::{Message, Node, Owned};

pub const TICK: Duration = Duration::from_millis(500);
const NODES: usize = 3;
const FAULTY_TICKS: u32 = 200;
const CALM_TICKS: u32 = 130;

#[derive(Debug, Default)]
pub struct Totals {
    pub regrants: usize,
    pub fenced_outputs: usize,
    pub probes_answered: usize,
    pub orphans: usize,
    pub announced: usize,
}

/// What is true of a publish, whatever any node believes.
pub struct Publish {
    pub owner: usize,
    pub is_live: bool,
    /// Its node has been frozen or cut off from everything for a whole lease, which nobody can tell from its death.
    pub seemed_dead: bool,
    pub is_reported_closed: bool,
    pub newest_fence: Fence,
    /// The outputs that the owner took from the holder of the newest fence.
    pub accepted: Vec<String>,
}

pub struct World<'a> {
    pub seed: u64,
    pub rng: fastrand::Rng,
    pub now: Instant,
    pub totals: &'a mut Totals,
    /// A restarted node is a new one, so the index is its instance.
    pub nodes: Vec<Node>,
    pub publishes: Vec<Publish>,
    pub is_faulty: bool,
    /// When each member's lease in the directory ends.
    pub members: BTreeMap<usize, Instant>,
    directory_back_at: Instant,
    in_flight: Vec<(Instant, usize, Message)>,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, totals: &'a mut Totals) -> Self {
        let now = Instant::now();
        Self {
            seed,
            rng: fastrand::Rng::with_seed(seed),
            now,
            totals,
            nodes: (0..NODES).map(|_| Node::new(now)).collect(),
            publishes: Vec::new(),
            is_faulty: true,
            members: BTreeMap::new(),
            directory_back_at: now,
            in_flight: Vec::new(),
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
            let now = self.now;
            let due: Vec<_> =
                self.in_flight.extract_if(.., |(at, to, _)| *at <= now && self.nodes[*to].thaws_at <= now).collect();
            for (_, to, message) in due {
                if self.is_awake(to) {
                    self.receive(to, message);
                }
            }
            for node in 0..self.nodes.len() {
                if self.is_awake(node) {
                    self.step(node);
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

    pub fn answers_directly(&self, node: usize) -> bool {
        self.is_awake(node) && self.nodes[node].isolated_until <= self.now
    }

    pub fn send(&mut self, from: usize, to: usize, message: Message) {
        let mut delay = Duration::ZERO;
        if from != to {
            let is_heard = self.nodes[to].rejoins_at <= self.now;
            if !self.reaches_directory(from) || !is_heard || self.is_faulty && self.rng.u8(..10) == 0 {
                return;
            }
            if self.is_faulty && self.rng.u8(..10) == 0 {
                delay = TICK * self.rng.u32(1..30);
            }
        }
        self.in_flight.push((self.now + delay, to, message));
    }

    pub fn report_closed(&mut self, job: usize) {
        let publish = &mut self.publishes[job];
        assert!(!publish.is_live || publish.seemed_dead, "seed {}: a live channel was reported closed", self.seed);
        publish.is_reported_closed = true;
    }

    pub fn announce(&mut self, job: usize, output: &String) {
        let publish = &self.publishes[job];
        let is_orphaned = !publish.is_live || publish.seemed_dead;
        assert!(is_orphaned || publish.accepted.contains(output), "seed {}: a fenced output was announced", self.seed);
        self.totals.announced += 1;
    }

    fn disturb(&mut self) {
        let alive: Vec<_> = (0..self.nodes.len()).filter(|node| self.nodes[*node].is_alive).collect();
        let node = self.rng.choice(alive).unwrap();
        let length = TICK * self.rng.u32(1..50);
        let until = self.now + length;
        match self.rng.u8(..150) {
            0..6 if self.is_awake(node) => {
                self.nodes[node].owned.insert(self.publishes.len(), Owned::new(self.now));
                self.publishes.push(Publish {
                    owner: node,
                    is_live: true,
                    seemed_dead: false,
                    is_reported_closed: false,
                    newest_fence: Fence::default(),
                    accepted: Vec::new(),
                });
            }
            6..8 => {
                if let Some((job, owned)) = self.rng.choice(self.nodes[node].owned.iter_mut()) {
                    owned.placement.end();
                    self.publishes[*job].is_live = false;
                }
            }
            8 => self.directory_back_at = until,
            9 => {
                self.directory_back_at = until;
                self.members.clear();
            }
            10..13 => self.nodes[node].rejoins_at = until,
            13 => {
                self.nodes[node].rejoins_at = until;
                self.nodes[node].isolated_until = until;
            }
            14 => self.nodes[node].thaws_at = until,
            15 => {
                self.nodes[node].is_alive = false;
                self.publishes
                    .iter_mut()
                    .filter(|publish| publish.owner == node)
                    .for_each(|publish| publish.is_live = false);
                self.nodes.push(Node::new(self.now));
            }
            16..22 => {
                let exit = if self.rng.bool() { Exit::Lost } else { Exit::Closed(Some("crashed".into())) };
                if let Some(hosted) = self.rng.choice(self.nodes[node].hosted.values_mut()) {
                    hosted.lease.exit(exit, self.now);
                }
            }
            _ => {}
        }
    }

    /// The first node to reach a directory that has paused finds every other lease expired.
    fn renew_members(&mut self) {
        for node in 0..self.nodes.len() {
            if self.reaches_directory(node) && self.rng.bool() {
                self.members.insert(node, self.now + LEASE_TIME);
                self.members.retain(|_, ends| *ends > self.now);
                self.nodes[node].renewed_at = self.now;
            }
        }
        for job in 0..self.publishes.len() {
            let owner = self.publishes[job].owner;
            self.publishes[job].seemed_dead |=
                !self.answers_directly(owner) && self.nodes[owner].renewed_at + LEASE_TIME <= self.now;
        }
    }

    fn check_rest(&self) {
        let alive = || self.nodes.iter().filter(|node| node.is_alive);
        for (job, publish) in self.publishes.iter().enumerate() {
            let runs: Vec<_> = alive()
                .filter_map(|node| node.hosted.get(&job))
                .map(|hosted| (hosted.fence, hosted.lease.is_running(), hosted.lease.is_stopping()))
                .collect();
            let wanted = Vec::from_iter(publish.is_live.then_some((publish.newest_fence, true, false)));
            assert_eq!(runs, wanted, "seed {}: job {job}", self.seed);
            let is_ended = !publish.is_live && self.nodes[publish.owner].is_alive;
            // A node that has agreed to announce the end may die first.
            let may_be_lost = self.nodes.len() > NODES;
            assert!(
                !is_ended || publish.is_reported_closed || may_be_lost,
                "seed {}: an end was not announced",
                self.seed
            );
        }
    }
}
