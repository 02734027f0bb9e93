//! The nodes, what is done to them, and the losses that they own up to.

use std::{
    array,
    sync::{Mutex, RwLock, RwLockReadGuard},
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;
use weir_testkit::*;

pub const NODES: usize = 3;
/// It is never killed, so that what it leaks adds up.
const SURVIVOR: usize = 0;
const LOSS_COUNTERS: [&str; 3] = ["skipped_items_total", "relay_missed_items_total", "rtc_lost_packets_total"];

#[derive(Debug, Clone, Copy)]
pub enum Mishap {
    Kill,
    Freeze,
    RedisRestart,
}

pub struct Cluster {
    nodes: [RwLock<Node>; NODES],
    /// Per node, what its dead processes had counted, and what the living one last said.
    losses: [Mutex<(u64, u64)>; NODES],
    start: Instant,
}

impl Cluster {
    pub fn start(redis: &Redis) -> Self {
        // A window that a long freeze outlasts.
        let settings = [("WEIR_LIVE_WINDOW", "12s"), ("WEIR_HLS_TARGET_DURATION", "2s"), ("WEIR_RELAY_IDLE", "2s")];
        let nodes = Node::cluster(redis, &settings).map(RwLock::new);
        Self { nodes, losses: array::from_fn(|_| Mutex::default()), start: Instant::now() }
    }

    pub fn node(&self, index: usize) -> RwLockReadGuard<'_, Node> {
        self.nodes[index].read().unwrap()
    }

    pub fn clock(&self) -> String {
        format!("{:6.1} s", self.start.elapsed().as_secs_f64())
    }

    pub fn suffer(&self, mishap: Mishap, redis: &mut Redis, random: &mut Rng) {
        let time = Duration::from_millis(random.u64(..15_000));
        match mishap {
            Mishap::Kill => {
                let index = random.usize(SURVIVOR + 1..NODES);
                println!("{}: node {index} is killed for {:?}", self.clock(), time / 2);
                self.count_losses(index);
                self.node(index).process.signal(Signal::KILL);
                sleep(time / 2);
                let mut node = self.nodes[index].write().unwrap();
                let (dead, living) = &mut *self.losses[index].lock().unwrap();
                *dead += std::mem::take(living);
                node.restart();
            }
            Mishap::Freeze => {
                let index = random.usize(..NODES);
                println!("{}: node {index} is frozen for {time:?}", self.clock());
                self.node(index).process.signal(Signal::STOP);
                sleep(time);
                self.node(index).process.signal(Signal::CONT);
            }
            Mishap::RedisRestart => {
                println!("{}: Redis is away for {:?}, and comes back empty", self.clock(), time / 2);
                redis.process.kill();
                sleep(time / 2);
                redis.restart();
            }
        }
        (0..NODES).for_each(|index| self.count_losses(index));
    }

    /// Over all nodes, as last read.
    pub fn known_losses(&self) -> u64 {
        self.losses.iter().map(|losses| *losses.lock().unwrap()).map(|(dead, living)| dead + living).sum()
    }

    pub fn count_losses(&self, index: usize) {
        let node = self.node(index);
        if let Some(count) = super::attempt(|| LOSS_COUNTERS.iter().map(|name| node.metric(name)).sum()) {
            let (_, living) = &mut *self.losses[index].lock().unwrap();
            *living = (*living).max(count);
        }
    }
}
