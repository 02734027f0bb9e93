//! Judges what each viewer received.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
    time::Instant,
};

use weir_testkit::{seconds, within};

use super::{
    attempt,
    cluster::Cluster,
    history::Route,
    publishers::Source,
    reel::{Numbers, PICTURES_PER_SECOND, SOUNDS_PER_SECOND, TURN},
    viewers::Face,
};

#[derive(Debug, Default)]
struct Tally {
    visits: usize,
    pictures: usize,
    sounds: usize,
    explained_gaps: usize,
}

#[derive(Default)]
pub struct Audit {
    tallies: Mutex<BTreeMap<Face, Tally>>,
    /// The pictures that any viewer got, which a recording must have too.
    pub shown: Mutex<BTreeMap<Source, BTreeSet<u64>>>,
    faults: Mutex<Vec<String>>,
}

/// Each step that is not to the next number. A publisher that is cut off loses what it had under way, so a step to a
/// later turn is none.
pub fn breaks_in(numbers: &[u64]) -> Vec<[u64; 2]> {
    let is_break = |[before, after]: &[u64; 2]| *after != before + 1 && after / TURN <= before / TURN;
    numbers.array_windows().copied().filter(is_break).collect()
}

impl Audit {
    pub fn judge(&self, cluster: &Cluster, pair: (Source, Face), route: &Route, since: Instant, numbers: &Numbers) {
        let history = &cluster.history;
        let end = Instant::now();
        let fault = |what: String| {
            let time = format!("from {} to {}", cluster.clock_at(since), cluster.clock_at(end));
            self.fail(format!("{pair:?} {time} on {:?}: {what}", route.nodes));
        };
        // What lacks a packet there is judged as a gap.
        numbers.damaged.iter().filter(|_| !route.is_lossy).for_each(|what| fault(format!("{what} changed")));
        let mut gaps = 0;
        let rate =
            if pair.0 == Source::Fragments { super::publishers::FRAGMENTS_PER_SECOND } else { PICTURES_PER_SECOND };
        for (name, numbers, rate) in
            [("picture", &numbers.pictures, rate), ("sound", &numbers.sounds, SOUNDS_PER_SECOND)]
        {
            for [before, after] in breaks_in(numbers) {
                let turn = history.turn_of(before);
                // A backup has numbers of its own.
                if turn.source != history.turn_of(after).source {
                    continue;
                }
                let sent = history.time_of(before.min(after), rate);
                // A job that starts again begins at the last keyframe, so only its media may repeat.
                let may_break = after > before || route.job.is_some();
                // A lost packet is counted only when it is given up.
                let is_explained = || history.explains(turn, route, sent..end + seconds(2));
                if may_break && attempt(|| within(seconds(25), "a cause", is_explained)).is_some() {
                    gaps += 1;
                } else {
                    fault(format!(
                        "{name} {after} came after {before}, of {} on {:?}",
                        cluster.clock_at(sent),
                        turn.node
                    ));
                }
            }
        }
        self.shown.lock().unwrap().entry(pair.0).or_default().extend(&numbers.pictures);
        let mut tallies = self.tallies.lock().unwrap();
        let tally = tallies.entry(pair.1).or_default();
        tally.visits += 1;
        tally.pictures += numbers.pictures.len();
        tally.sounds += numbers.sounds.len();
        tally.explained_gaps += gaps;
    }

    pub fn fail(&self, fault: String) {
        println!("FAULT: {fault}");
        self.faults.lock().unwrap().push(fault);
    }

    pub fn conclude(&self) {
        self.tallies.lock().unwrap().iter().for_each(|(face, tally)| println!("{face:?}: {tally:?}"));
        assert_eq!(self.faults.lock().unwrap().len(), 0, "faults");
    }
}

#[test]
fn repeats_reorders_and_gaps_are_seen() {
    assert_eq!(breaks_in(&[1, 2, 5, 5, TURN + 3, 6]), [[2, 5], [5, 5], [TURN + 3, 6]]);
}
