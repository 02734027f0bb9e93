use std::iter;

use super::{Effect::*, *};
use crate::{Lookup as Answer, Verdict};

const ME: Instance = Instance(1);
const OTHER: Instance = Instance(2);
const FIRST: Ticket = Ticket(1);
const FRESH: Verdict = Verdict::Stored { previous: None };

struct Rig {
    ownership: Ownership,
    start: Instant,
}

impl Rig {
    fn new() -> Self {
        let config = Config { me: ME, grace: Duration::from_secs(10), has_upstream: false };
        Self { ownership: Ownership::new(config), start: Instant::now() }
    }

    fn at(&mut self, millis: u64, act: impl FnOnce(&mut Ownership, Now)) -> Vec<Effect> {
        act(
            &mut self.ownership,
            Now { instant: self.start + Duration::from_millis(millis), unix_micros: 100 + millis },
        );
        iter::from_fn(|| self.ownership.next_effect()).collect()
    }

    fn source() -> Self {
        let mut rig = Self::new();
        assert_eq!(rig.at(0, |c, now| c.publisher_arrived(FIRST, now)), [Offer(Record::live(mine(100)))]);
        assert_eq!(rig.at(0, |c, now| c.offered(Record::live(mine(100)), FRESH, now)), [Admit(FIRST, mine(100))]);
        rig
    }

    fn relay() -> Self {
        let mut rig = Self::new();
        assert_eq!(rig.at(0, |c, _| (0..1000).for_each(|_| c.demand())), [Lookup]);
        let found = Answer::Found(Record::live(theirs(50)));
        assert_eq!(rig.at(0, |c, now| c.looked_up(found, now)), [Connect(Route::Follow(theirs(50)))]);
        rig.at(0, |c, _| c.link_up());
        rig
    }
}

fn mine(micros: u64) -> Epoch {
    Epoch { micros, node: ME }
}

fn theirs(micros: u64) -> Epoch {
    Epoch { micros, node: OTHER }
}

#[test]
fn a_miss_ends_viewers_and_an_outage_makes_them_retry() {
    for (answer, ending) in [(Answer::Missing, Ending::Over), (Answer::Unavailable, Ending::Unreachable)] {
        let mut rig = Rig::new();
        rig.at(0, |c, _| c.demand());
        assert_eq!(rig.at(0, |c, now| c.looked_up(answer, now)), [End(ending)]);
    }
}

#[test]
fn a_vanished_publisher_ends_its_viewers_after_the_grace_period() {
    let mut rig = Rig::source();
    assert_eq!(rig.at(0, |c, now| c.publisher_left(FIRST, false, now)), [Offer(Record::lost(mine(100)))]);
    assert_eq!(rig.at(9_999, Ownership::tick), []);
    assert_eq!(rig.at(10_000, Ownership::tick), [Offer(Record::ended(mine(100)))]);
    assert_eq!(rig.at(10_001, |c, now| c.offered(Record::ended(mine(100)), FRESH, now)), [End(Ending::Over)]);
}

#[test]
fn a_return_that_was_never_announced_is_found_before_viewers_are_ended() {
    let mut rig = Rig::source();
    rig.at(0, |c, now| c.publisher_left(FIRST, false, now));
    rig.at(10_000, Ownership::tick);
    let outranked = Verdict::Outranked(Record::live(theirs(200)));
    let effects = rig.at(10_001, |c, now| c.offered(Record::ended(mine(100)), outranked, now));
    assert_eq!(effects, [Connect(Route::Follow(theirs(200)))]);
}

#[test]
fn a_replaced_publisher_is_told_and_its_late_close_changes_nothing() {
    let mut rig = Rig::source();
    let effects = rig.at(5, |c, _| c.observe(Record::live(theirs(200))));
    assert_eq!(effects[0], Evict(FIRST, Eviction::Replaced));
    assert_eq!(effects.last(), Some(&Connect(Route::Follow(theirs(200)))));
    assert_eq!(rig.at(6, |c, now| c.publisher_left(FIRST, true, now)), []);
    assert_eq!(rig.at(7, |c, _| c.observe(Record::ended(mine(100)))), []);
}

#[test]
fn a_slow_clock_does_not_lose_the_claim_but_a_freeze_does() {
    let outranked = Verdict::Outranked(Record::live(theirs(9_000)));
    for (answered_at, expected) in [(10, Offer(Record::live(mine(9_001)))), (5_000, Evict(FIRST, Eviction::Replaced))] {
        let mut rig = Rig::new();
        rig.at(0, |c, now| c.publisher_arrived(FIRST, now));
        assert_eq!(rig.at(answered_at, |c, now| c.offered(Record::live(mine(100)), outranked, now))[1], expected);
    }
}

#[test]
fn a_new_source_fetches_the_old_buffer_even_without_the_directory_but_does_not_wait_long() {
    let mut rig = Rig::relay();
    rig.at(0, |c, now| c.publisher_arrived(FIRST, now));
    let effects = rig.at(0, |c, now| c.offered(Record::live(mine(100)), Verdict::Unavailable, now));
    assert_eq!(effects, [Connect(Route::Handover { from: OTHER, epoch: mine(100) })]);
    assert!(!rig.ownership.is_settled());
    assert_eq!(rig.at(500, Ownership::tick), [Admit(FIRST, mine(100))]);
}

#[test]
fn an_announced_end_lets_the_link_deliver_the_last_items() {
    assert_eq!(Rig::relay().at(1, |c, _| c.observe(Record::ended(theirs(50)))), [Finish]);
}

#[test]
fn a_running_relay_does_not_depend_on_the_directory() {
    let mut rig = Rig::relay();
    assert_eq!(rig.at(1, |c, _| c.resync()), [Lookup]);
    assert_eq!(rig.at(60_000, |c, now| c.looked_up(Answer::Missing, now)), []);
}

#[test]
fn a_broken_link_ends_viewers_only_when_the_source_is_gone() {
    let alive = Answer::Found(Record::live(theirs(50)));
    for (answer, ends_at, ending) in [(Answer::Missing, 10_000, Ending::Over), (alive, 30_000, Ending::Unreachable)] {
        let mut rig = Rig::relay();
        rig.at(0, Ownership::link_down);
        let ended = (0..40_000).step_by(1000).find(|&millis| {
            let effects = [rig.at(millis, Ownership::tick), rig.at(millis, |c, now| c.looked_up(answer, now))].concat();
            effects.contains(&End(ending))
        });
        assert_eq!(ended, Some(ends_at));
    }
}
