//! A node with one encoder. It does what its contenders say, as the scheduler does.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use weir_protocol::{Instance, jobs::*};

use crate::world::World;

pub const SLOTS: usize = 2;

/// A job that the node runs, or stands by for.
pub struct Scheduled {
    contender: Contender,
    pub looks_at: Instant,
    pub has_room: bool,
    pub released: Option<Option<Setback>>,
    was_wanted: bool,
    pub running: Option<Claim>,
    /// A claim that the directory has not taken back yet, and whether the job goes on elsewhere.
    releasing: Option<(Claim, bool, Option<Setback>)>,
}

pub struct Node {
    pub is_alive: bool,
    pub is_draining: bool,
    pub thaws_at: Instant,
    pub rejoins_at: Instant,
    /// How far its clock is from the others', in milliseconds.
    pub skew: u64,
    pub jobs: BTreeMap<usize, Scheduled>,
    pub looks_at_all: bool,
    uptime: DirectoryUptime,
}

impl Node {
    pub fn new(now: Instant, skew: u64) -> Self {
        Self {
            is_alive: true,
            is_draining: false,
            thaws_at: now,
            rejoins_at: now,
            skew,
            jobs: BTreeMap::new(),
            looks_at_all: true,
            uptime: DirectoryUptime::default(),
        }
    }

    pub fn load(&self) -> usize {
        self.jobs.values().filter(|scheduled| scheduled.has_room).count()
    }

    fn stand_by(&mut self, job: usize, looks_at: Instant) -> &mut Scheduled {
        self.jobs.entry(job).or_insert_with(|| Scheduled {
            contender: Contender::default(),
            looks_at,
            has_room: false,
            released: None,
            was_wanted: false,
            running: None,
            releasing: None,
        })
    }
}

fn instance(node: usize) -> Instance {
    Instance(node as u64)
}

impl World<'_> {
    pub fn step(&mut self, me: usize) {
        let (now, is_up) = (self.now, self.reaches_directory(me));
        self.nodes[me].uptime.observe(is_up, now);
        if std::mem::replace(&mut self.nodes[me].looks_at_all, !is_up) && is_up {
            self.nodes[me].jobs.values_mut().for_each(|scheduled| scheduled.looks_at = now);
            (0..self.jobs.len()).for_each(|job| self.adopt(me, job));
        }
        for job in 0..self.jobs.len() {
            let is_wanted = self.jobs[job].is_ruled && self.jobs[job].source == Some(me);
            if is_wanted || self.nodes[me].jobs.contains_key(&job) {
                let scheduled = self.nodes[me].stand_by(job, now);
                if std::mem::replace(&mut scheduled.was_wanted, is_wanted) != is_wanted {
                    scheduled.looks_at = now;
                }
                self.step_job(me, job);
            }
        }
    }

    pub fn adopt(&mut self, me: usize, job: usize) {
        if self.claims.get(&job).is_some_and(|claim| claim.is_abandoned(|owner| self.is_member(owner))) {
            let looks_at = self.now + HEAD_START;
            self.nodes[me].stand_by(job, looks_at);
        }
    }

    fn step_job(&mut self, me: usize, job: usize) {
        let mut scheduled = self.nodes[me].jobs.remove(&job).unwrap();
        let stays = if scheduled.running.is_some() {
            self.step_owner(me, job, &mut scheduled);
            true
        } else if scheduled.releasing.is_some() {
            self.release(me, job, &mut scheduled);
            true
        } else if let Some(setback) = scheduled.released.take() {
            scheduled.looks_at = self.now + scheduled.contender.released(setback.as_ref(), self.now);
            true
        } else {
            scheduled.looks_at > self.now || self.contend(me, job, &mut scheduled)
        };
        if stays {
            self.nodes[me].jobs.insert(job, scheduled);
        }
    }

    fn is_moving(&self, me: usize, job: usize) -> bool {
        self.nodes[me].is_draining && self.jobs[job].source != Some(me)
    }

    /// Returns false if the node leaves the job.
    fn contend(&mut self, me: usize, job: usize, scheduled: &mut Scheduled) -> bool {
        let needs_room = self.jobs[job].needs_room;
        let interest = match () {
            () if !self.jobs[job].is_ruled => Interest::Unwanted,
            () if self.is_moving(me, job) && !needs_room => Interest::Leaves,
            () if scheduled.was_wanted => Interest::Wants,
            () => Interest::StandsBy,
        };
        let members = self.members.clone();
        let outlook = Outlook {
            me: instance(me),
            now: self.now,
            unix_millis: (self.now - self.began).as_millis() as u64 + self.nodes[me].skew,
            interest,
            needs_room,
            has_room: std::mem::take(&mut scheduled.has_room),
            is_local: scheduled.was_wanted,
            is_settled: self.nodes[me].uptime.is_settled(self.now),
            is_member: &|node| members.contains_key(&(node.0 as usize)),
            blank: &Claim::blank("job", "a".parse().unwrap()),
        };
        let step = if self.reaches_directory(me) {
            let before = self.claims.get(&job).cloned();
            let held = scheduled.contender.change(&outlook, before.clone());
            self.store(me, job, held.clone());
            let step = scheduled.contender.looked(&outlook, held);
            self.totals.takeovers += usize::from(matches!(step, Step::Run(_)) && before.is_some());
            step
        } else {
            let step = scheduled.contender.could_not_look(&outlook);
            self.totals.without_directory += usize::from(matches!(step, Step::Run(_)));
            step
        };
        scheduled.looks_at = self.now + CHECK_EVERY;
        match step {
            Step::Run(claim) => {
                assert!(outlook.has_room || !needs_room, "seed {}: job {job} runs without room", self.seed);
                scheduled.has_room = needs_room;
                scheduled.running = Some(*claim);
            }
            Step::Place => {
                let taker = self.place(me, job, scheduled);
                scheduled.contender.searched(taker, self.now);
                scheduled.looks_at = self.now;
            }
            Step::Watch => {}
            Step::Wait(time) => scheduled.looks_at = self.now + time,
            Step::Leave => return false,
        }
        true
    }

    /// Returns the node that is known to have taken the job.
    fn place(&mut self, me: usize, job: usize, scheduled: &mut Scheduled) -> Option<Instance> {
        let mut offers = Vec::new();
        for node in 0..self.nodes.len() {
            let is_asked = node == me
                || self.is_awake(node) && self.reaches_directory(me) <= self.reaches_directory(node) && !self.is_lost();
            let load = self.nodes[node].load();
            if is_asked && load < SLOTS && !self.is_moving(node, job) {
                let worker = WorkerId { node: instance(node), number: 1 };
                offers.push(Offer { worker, load: load as u32, is_last_resort: false });
            }
        }
        let Some(offer) = scheduled.contender.choose(instance(me), &offers) else {
            self.totals.shortages += 1;
            return None;
        };
        let (taker, now) = (offer.worker.node.0 as usize, self.now);
        if taker == me {
            scheduled.has_room = true;
        } else {
            let taken = self.nodes[taker].stand_by(job, now);
            taken.has_room |= taken.running.is_none() && taken.releasing.is_none();
            taken.looks_at = now;
            self.totals.handed_over += 1;
        }
        Some(offer.worker.node).filter(|_| taker == me || !self.is_lost())
    }

    fn step_owner(&mut self, me: usize, job: usize, scheduled: &mut Scheduled) {
        let own = scheduled.running.clone().unwrap();
        if scheduled.looks_at <= self.now {
            scheduled.looks_at = self.now + CHECK_EVERY;
            if self.reaches_directory(me) {
                let held = own.renewed_over(self.claims.get(&job).cloned());
                self.claims.insert(job, held.clone());
                if held.outranks(&own) {
                    self.totals.fenced += 1;
                    (scheduled.running, scheduled.has_room, scheduled.looks_at) = (None, false, self.now);
                    return;
                }
            }
        }
        let needs_room = self.jobs[job].needs_room;
        let is_over = self.jobs[job].source.is_none() || !self.jobs[job].is_ruled;
        let has_failed = needs_room && self.is_faulty && self.rng.u8(..100) == 0;
        if is_over || has_failed || self.is_moving(me, job) {
            let worker = WorkerId { node: instance(me), number: 1 };
            let setback = has_failed.then(|| Setback { worker, lasted: Duration::ZERO, error: String::new() });
            self.totals.setbacks += usize::from(has_failed);
            (scheduled.running, scheduled.has_room) = (None, false);
            scheduled.releasing = Some((own, !is_over && !needs_room, setback));
        }
    }

    fn release(&mut self, me: usize, job: usize, scheduled: &mut Scheduled) {
        let is_up = self.reaches_directory(me);
        let gives_up = self.nodes[me].is_draining || scheduled.was_wanted;
        let Some((own, goes_on, setback)) = scheduled.releasing.take_if(|_| is_up || gives_up) else { return };
        if is_up {
            self.store(me, job, own.released_from(self.claims.get(&job).cloned(), goes_on));
            for node in 0..self.nodes.len() {
                if node != me && self.reaches_directory(node) && !self.is_lost() {
                    match self.nodes[node].jobs.get_mut(&job) {
                        Some(other) => (other.released, other.looks_at) = (Some(setback.clone()), self.now),
                        None => self.adopt(node, job),
                    }
                }
            }
        }
        scheduled.released = Some(setback);
    }
}
