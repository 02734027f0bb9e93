//! Three nodes under every kind of client, while nodes and Redis fail. `scripts/soak` runs it for longer.

mod audit;
mod baseline;
mod cluster;
mod publishers;
mod reel;
mod viewers;

use std::{
    cell::Cell,
    env,
    panic::{self, AssertUnwindSafe},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use fastrand::Rng;
use weir_testkit::*;

use self::{
    audit::Audit,
    baseline::Baseline,
    cluster::{Cluster, Mishap, NODES},
    publishers::Source,
    reel::Reel,
    viewers::Face,
};

/// Enough that a node sends with `sendfile` now and then.
const FRAGMENT_VIEWERS: usize = 54;
const MEDIA_VIEWERS: usize = 14;

pub struct Soak {
    cluster: Cluster,
    reel: Reel,
    audit: Audit,
    is_over: AtomicBool,
}

thread_local! {
    static MAY_FAIL: Cell<bool> = const { Cell::new(false) };
}

/// The kit's clients panic when their node goes away, which is no fault here. What they received is judged afterwards.
fn attempt<T>(work: impl FnOnce() -> T) -> Option<T> {
    let before = MAY_FAIL.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    MAY_FAIL.set(before);
    outcome.ok()
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Also after a panic, so that the scope's threads end.
struct EndOnDrop<'a>(&'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Soak {
    fn is_running(&self) -> bool {
        !self.is_over.load(Relaxed)
    }

    /// Every stream must play on every face of every node again.
    fn expect_recovery(&self, random: &mut Rng) {
        thread::scope(|scope| {
            for (source, face) in viewers::pairs() {
                let mut random = random.fork();
                scope.spawn(move || {
                    for node in 0..NODES {
                        let what = format!("{source:?} as {face:?} on node {node}");
                        within(seconds(120), &what, || {
                            viewers::visit(self, source, face, node, seconds(1), &mut random) > 0
                        });
                    }
                });
            }
        });
    }
}

#[test]
fn nothing_is_damaged_or_left_behind_when_nodes_and_redis_fail() {
    let minutes = setting("SOAK_MINUTES", 1);
    let seed = setting("SOAK_SEED", 1);
    println!("{minutes} minutes from seed {seed}");
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        if MAY_FAIL.get() {
        } else {
            report(panic)
        }
    }));

    let mut redis = Redis::start();
    let mut random = Rng::with_seed(seed);
    let soak =
        &Soak { reel: Reel::make(), cluster: Cluster::start(&redis), audit: Audit::default(), is_over: false.into() };
    let baseline = Baseline::take(&soak.cluster, &redis);
    thread::scope(|scope| {
        let _end = EndOnDrop(&soak.is_over);
        for source in Source::ALL {
            let random = random.fork();
            scope.spawn(move || publishers::run(soak, source, random));
        }
        for index in 0..FRAGMENT_VIEWERS + MEDIA_VIEWERS {
            let is_wanted = |(source, _): &(Source, Face)| (*source == Source::Fragments) == (index < FRAGMENT_VIEWERS);
            let random = random.fork();
            let choices = viewers::pairs().filter(is_wanted).collect();
            scope.spawn(move || viewers::run(soak, choices, random));
        }
        let end = Instant::now() + Duration::from_mins(minutes);
        while Instant::now() < end {
            let mut mishaps = [Mishap::Kill, Mishap::Freeze, Mishap::RedisRestart];
            random.shuffle(&mut mishaps);
            for mishap in mishaps {
                thread::sleep(Duration::from_millis(random.u64(500..8000)));
                soak.cluster.suffer(mishap, &mut redis, &mut random);
            }
        }
        soak.expect_recovery(&mut random);
    });
    soak.audit.conclude();
    baseline.expect_return(&soak.cluster, &redis);
}
