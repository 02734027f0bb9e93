//! Three nodes under every kind of client, while nodes, Redis, the bucket and ffmpeg fail. `scripts/soak` runs it for longer.

mod audit;
mod baseline;
mod cluster;
mod history;
mod hls;
mod lists;
mod mishaps;
mod publishers;
mod recordings;
pub mod reel;
mod sites;
mod viewers;

use std::{
    cell::{Cell, RefCell},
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
    cluster::{Cluster, NODES},
    mishaps::Mishap,
    publishers::Source,
    reel::Reel,
};

/// Enough that a node sends with `sendfile` now and then, though half of them use TLS. An unoptimized build cannot
/// carry as many beside other tests.
const FRAGMENT_VIEWERS: usize = if cfg!(debug_assertions) { 6 } else { 100 };
const MEDIA_VIEWERS: usize = if cfg!(debug_assertions) { 8 } else { 16 };

pub struct Soak {
    cluster: Cluster,
    reel: Reel,
    audit: Audit,
    known: lists::Known,
    is_over: AtomicBool,
}

thread_local! {
    static MAY_FAIL: Cell<bool> = const { Cell::new(false) };
    static LAST_FAILURE: RefCell<String> = const { RefCell::new(String::new()) };
}

/// The kit's clients panic when their node goes away, which is no fault here. What they received is judged afterwards.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Option<T> {
    let before = MAY_FAIL.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    MAY_FAIL.set(before);
    outcome.ok()
}

/// From now on, a panic inside [`attempt`] is not printed.
pub fn quieten_attempts() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(
        move |panic| {
            if MAY_FAIL.get() { LAST_FAILURE.set(panic.to_string()) } else { report(panic) }
        },
    ));
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Also after a panic, so that the scope's threads end.
pub struct EndOnDrop<'a>(pub &'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Soak {
    fn is_running(&self) -> bool {
        !self.is_over.load(Relaxed)
    }

    /// Every stream must play on every face again, and on every node.
    fn expect_recovery(&self, random: &mut Rng) {
        thread::scope(|scope| {
            for (offset, source) in Source::ALL.into_iter().enumerate() {
                let mut random = random.fork();
                scope.spawn(move || {
                    let faces = viewers::faces_of(source);
                    for step in 0..faces.len().max(NODES) {
                        let (face, node) = (faces[step % faces.len()], (offset + step) % NODES);
                        let start = Instant::now();
                        while !viewers::visit(self, source, face, node, seconds(1), &mut random) {
                            if start.elapsed() > seconds(120) {
                                let why = LAST_FAILURE.take();
                                return self.audit.fail(format!("{source:?} is not back as {face:?} on {node}: {why}"));
                            }
                        }
                    }
                });
            }
        });
    }

    fn watch_node(&self, index: usize, note: fn(&Cluster, usize)) {
        while self.is_running() {
            note(&self.cluster, index);
            thread::sleep(Duration::from_millis(500));
        }
    }
}

#[test]
fn nothing_is_damaged_or_left_behind_when_nodes_and_their_services_fail() {
    let minutes = setting("SOAK_MINUTES", 1);
    let seed = setting("SOAK_SEED", 1);
    println!("{minutes} minutes from seed {seed}");
    quieten_attempts();

    raise_descriptor_limit();
    let mut random = Rng::with_seed(seed);
    let soak = &Soak {
        reel: Reel::make(),
        cluster: Cluster::start(),
        audit: Audit::default(),
        known: Default::default(),
        is_over: false.into(),
    };
    let cluster = &soak.cluster;
    cluster.set_rules(false);
    assert_eq!(
        cluster.node(0).post("bans", &serde_json::json!({"sub": cluster::BANNED, "duration": "30d"})).status,
        201
    );
    let baseline = Baseline::take(cluster);
    let older = env::var_os("OLDER_WEIR");
    match &older {
        Some(program) => cluster.run_as_older(program.as_ref()),
        None => cluster.set_rules(true),
    }
    let mut first_recorded = 0;
    thread::scope(|scope| {
        let _end = EndOnDrop(&soak.is_over);
        for source in Source::ALL {
            let random = random.fork();
            scope.spawn(move || publishers::run(soak, source, random));
        }
        for index in 0..FRAGMENT_VIEWERS + MEDIA_VIEWERS {
            let random = random.fork();
            let (fragments, media) = Source::ALL.split_at(1);
            scope.spawn(move || viewers::run(soak, if index < FRAGMENT_VIEWERS { fragments } else { media }, random));
        }
        for index in 0..NODES {
            scope.spawn(move || soak.watch_node(index, Cluster::note_losses));
            scope.spawn(move || soak.watch_node(index, Cluster::note_jobs));
        }
        let end = Instant::now() + Duration::from_mins(minutes);
        if older.is_some() {
            for index in 0..NODES {
                thread::sleep(seconds(10));
                cluster.replace(index);
            }
            cluster.set_rules(true);
            for source in Source::RECORDED {
                eventually("a recording", || !recordings::list(soak, &source.stream()).is_empty());
            }
            first_recorded = cluster.history.next_turn() * reel::TURN;
        }
        for index in 0..NODES {
            scope.spawn(move || lists::witness(soak, index));
            scope.spawn(move || lists::keep_asking(soak, index));
        }
        while Instant::now() < end {
            let mut mishaps = Mishap::ALL;
            random.shuffle(&mut mishaps);
            for mishap in mishaps {
                thread::sleep(Duration::from_millis(random.u64(500..8000)));
                cluster.suffer(mishap, &mut random);
            }
        }
        soak.expect_recovery(&mut random);
        println!("{}: the clients leave", cluster.clock());
    });
    for source in Source::RECORDED {
        let shown = soak.audit.shown.lock().unwrap().entry(source).or_default().split_off(&first_recorded);
        recordings::judge(soak, source, &shown);
    }
    cluster.set_rules(false);
    soak.known.conclude();
    soak.audit.conclude();
    baseline.expect_return(cluster);
}
