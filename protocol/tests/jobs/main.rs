//! The scheduler's rules, under lost messages, failing encoders, and pauses, partitions and restarts of the directory
//! and of nodes.
#![allow(clippy::unwrap_used)]

mod node;
mod world;

use std::time::{Duration, Instant};

use weir_protocol::{Instance, jobs::*};
use world::World;

#[test]
fn every_wanted_job_ends_up_running_once_and_no_claim_or_room_is_left_behind() {
    let mut totals = world::Totals::default();
    for seed in 0..1500 {
        World::new(seed, &mut totals).run();
    }
    // Each kind of recovery must have happened often, or the faults were too mild to show anything.
    let world::Totals { takeovers, fenced, without_directory, handed_over, setbacks, shortages, drained } = totals;
    let counts = [takeovers, fenced, without_directory, handed_over, setbacks, shortages, drained];
    assert!(counts.iter().all(|count| *count > 100), "{counts:?}");
}

#[test]
fn a_job_that_keeps_failing_pauses_longer_each_time_and_prefers_other_workers() {
    let blank = Claim::blank("renditions", "a".parse().unwrap());
    let me = Instance(1);
    let [bad, good] = [1, 2].map(|number| WorkerId { node: me, number });
    let mut now = Instant::now();
    let mut contender = Contender::default();
    let pauses = [(); 7].map(|()| {
        contender.released(Some(&Setback { worker: bad, lasted: Duration::ZERO, error: "broken".into() }), now);
        let outlook = Outlook {
            me,
            now,
            unix_millis: 1,
            interest: Interest::Wants,
            needs_room: true,
            has_room: false,
            is_local: true,
            is_settled: true,
            is_member: &|_| true,
            blank: &blank,
        };
        let Step::Wait(pause) = contender.looked(&outlook, None) else { panic!("it did not pause") };
        now += pause;
        assert_eq!(contender.looked(&Outlook { now, ..outlook }, None), Step::Place);
        pause.as_secs()
    });
    assert_eq!(pauses, [1, 2, 4, 8, 16, 30, 30]);
    let offers = [(bad, 0), (good, 9)].map(|(worker, load)| Offer { worker, load, is_last_resort: false });
    assert_eq!(contender.choose(me, &offers), Some(offers[1]));
}
