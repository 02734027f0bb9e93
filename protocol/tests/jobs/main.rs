//! The job rules, under lost and late messages, and pauses, partitions and restarts of the directory and of nodes.
#![allow(clippy::unwrap_used)]

mod node;
mod world;

use std::time::{Duration, Instant};

use weir_protocol::{Instance, jobs::*};
use world::World;

#[test]
fn every_wanted_job_ends_up_running_once_and_nothing_false_is_announced() {
    let mut totals = world::Totals::default();
    for seed in 0..2000 {
        World::new(seed, &mut totals).run();
    }
    // Each kind of recovery must have happened often, or the faults were too mild to show anything.
    let counts = [totals.regrants, totals.fenced_outputs, totals.probes_answered, totals.orphans, totals.announced];
    assert!(counts.iter().all(|count| *count > 100), "{totals:?}");
}

#[test]
fn a_job_that_keeps_failing_pauses_longer_each_time_and_prefers_other_workers() {
    let mut now = Instant::now();
    let mut placement = Placement::new(now);
    let [bad, good] = [1, 2].map(|number| WorkerId { node: Instance(1), number });
    let failed = Report { outputs: Vec::new(), exit: Some(Exit::Closed(Some("broken".into()))) };
    let pauses = [(); 7].map(|()| {
        let fence = placement.grant(bad, now);
        placement.renew(fence, &failed, now);
        let pause = (0..)
            .map(Duration::from_secs)
            .find(|pause| placement.next_step(&DirectoryUptime::default(), now + *pause).is_some());
        now += pause.unwrap();
        pause.unwrap().as_secs()
    });
    assert_eq!(pauses, [1, 2, 4, 8, 16, 30, 30]);
    assert_eq!(placement.waiting_reason(), Some("broken"));
    assert!(placement.penalty(good) < placement.penalty(bad));
}

#[test]
fn the_deadline_of_a_stopped_run_does_not_touch_the_next_one() {
    let now = Instant::now();
    let mut stopped = Lease::new(now);
    stopped.fence(now);
    let mut resumed = Lease::new(now);
    let later = now + Duration::from_secs(60);
    assert_eq!(stopped.next_effect(now), Some(Effect::StopWorker { grace_seconds: 0 }));
    assert_eq!(stopped.next_effect(later), Some(Effect::Release { announces_end: false }));
    assert_eq!(resumed.next_effect(later), Some(Effect::Renew(Report::default())));
}
