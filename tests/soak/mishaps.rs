//! What is done to the nodes and to their services.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use fastrand::Rng;
use rustix::process::{Pid, kill_process};
use weir_testkit::*;

use super::{
    cluster::{Cluster, NODES},
    history::Cause,
};

/// It is never killed, so that what it leaks adds up.
const SURVIVOR: usize = 0;
const LONGEST_ABSENCE: Duration = Duration::from_secs(600);
const TIME_TO_REJOIN: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub enum Mishap {
    Kill,
    Freeze,
    Drain,
    RedisRestart,
    RedisPause,
    RedisCut,
    BucketOutage,
    FfmpegCrash,
    WrongClock,
    FullDisk,
    OtherSettings,
}

impl Mishap {
    pub const ALL: [Self; 11] = [
        Self::Kill,
        Self::Freeze,
        Self::Drain,
        Self::RedisRestart,
        Self::RedisPause,
        Self::RedisCut,
        Self::BucketOutage,
        Self::FfmpegCrash,
        Self::WrongClock,
        Self::FullDisk,
        Self::OtherSettings,
    ];
}

impl Cluster {
    pub fn suffer(&self, mishap: Mishap, random: &mut Rng) {
        let time = Duration::from_millis(random.u64(..15_000));
        let any = random.usize(..NODES);
        let mortal = random.usize(SURVIVOR + 1..NODES);
        let tell = |what: String| println!("{}: {what}", self.clock());
        match mishap {
            Mishap::Kill => {
                tell(format!("node {mortal} is killed for {:?}", time / 2));
                self.remove(mortal, time / 2, || {
                    self.node(mortal).process.signal(Signal::KILL);
                    sleep(time / 2);
                    self.node_mut(mortal).restart();
                });
            }
            Mishap::Freeze => {
                tell(format!("node {any} is frozen for {time:?}"));
                self.remove(any, time, || {
                    self.node(any).process.signal(Signal::STOP);
                    sleep(time);
                    self.node(any).process.signal(Signal::CONT);
                });
            }
            Mishap::Drain => self.replace(mortal),
            Mishap::RedisRestart => {
                tell(format!("Redis is away for {:?}, and comes back empty", time / 2));
                let mut redis = self.redis.lock().unwrap();
                redis.process.kill();
                sleep(time / 2);
                redis.restart();
            }
            Mishap::RedisPause => {
                tell(format!("Redis is paused for {time:?}"));
                let redis = self.redis.lock().unwrap();
                redis.process.signal(Signal::STOP);
                sleep(time);
                redis.process.signal(Signal::CONT);
            }
            Mishap::RedisCut => {
                tell(format!("node {any} is cut off from Redis for {time:?}"));
                let port = self.redis.lock().unwrap().port;
                self.disturb(any, time, || interrupt(&self.redis_links[any], port, time));
            }
            Mishap::BucketOutage => {
                tell(format!("the bucket is away for {time:?}"));
                interrupt(&self.bucket_link, self.bucket.port, time);
            }
            Mishap::FfmpegCrash => {
                let children: Vec<_> = (0..NODES).flat_map(|index| self.node(index).process.children()).collect();
                tell(format!("the nodes' {} ffmpegs are killed", children.len()));
                // One may have just ended by itself.
                children.iter().for_each(|id| _ = kill_process(Pid::from_raw(*id as i32).unwrap(), Signal::KILL));
            }
            Mishap::WrongClock => {
                let offset = if random.bool() { "+1d" } else { "-1d" };
                tell(format!("node {any}'s clock is {offset} off for {time:?}"));
                self.wall_clocks[any].set(offset);
                eventually("the node to say so", || {
                    self.describe(any)["clock_offset"].as_f64().unwrap_or(0.0).abs() > 86_000.0
                });
                sleep(time);
                self.wall_clocks[any].set("+0");
            }
            Mishap::FullDisk => {
                tell(format!("node {any}'s disk is full for {time:?}"));
                self.node(any).process.set_disk_full(true);
                sleep(time);
                self.node(any).process.set_disk_full(false);
            }
            Mishap::OtherSettings => {
                tell(format!("node {mortal} would let anyone play for {time:?}"));
                self.node_mut(mortal).set_variable("WEIR_PUBLIC_PLAY", "true");
                self.replace(mortal);
                eventually("the others to say so", || {
                    self.describe(SURVIVOR)["differences"].to_string().contains("public_play")
                });
                let status = self.node(mortal).get("/hls/any/index.m3u8").status;
                assert!([401, 403, 503].contains(&status), "a viewer without a token got {status}");
                sleep(time);
                self.node_mut(mortal).set_variable("WEIR_PUBLIC_PLAY", "false");
                self.replace(mortal);
            }
        }
    }

    fn describe(&self, index: usize) -> serde_json::Value {
        self.node(index).api(&format!("nodes?search={}", self.ids[index]))["items"][0].clone()
    }

    /// The same as [`Self::disturb`], for a node that the others may take for dead.
    fn remove(&self, index: usize, expected: Duration, mishap: impl FnOnce()) {
        let start = Instant::now();
        self.history.note(index, Cause::Absence, start..start + LONGEST_ABSENCE);
        self.disturb(index, expected, mishap);
        self.history.end_absence(index, Instant::now() + TIME_TO_REJOIN);
    }

    /// Drains a node, and starts today's build in its place.
    pub fn replace(&self, index: usize) {
        println!("{}: node {index} is drained and replaced", self.clock());
        self.remove(index, Duration::ZERO, || {
            let mut node = self.node_mut(index);
            node.process.signal(Signal::TERM);
            assert!(node.process.exit_within(3 * PATIENCE).success());
            node.restart_as_today();
        });
    }

    /// It is noted beforehand too, since viewers are judged meanwhile.
    fn disturb(&self, index: usize, expected: Duration, mishap: impl FnOnce()) {
        self.note_losses(index);
        let start = Instant::now();
        self.history.note(index, Cause::Mishap, start..start + expected);
        mishap();
        self.history.note(index, Cause::Mishap, start..Instant::now());
    }
}

/// Open connections go silent and new ones are closed, until the end breaks them all.
fn interrupt(link: &Proxy, port: u16, time: Duration) {
    link.route_to(&[]);
    link.silence();
    sleep(time);
    link.cut();
    link.route_to(&[port]);
}
