//! Judges what each viewer received.

use std::{collections::BTreeMap, sync::Mutex};

use weir_testkit::{seconds, within};

use super::{
    attempt,
    cluster::{Cluster, NODES},
    publishers::Source,
    reel::TURN,
    viewers::Face,
};

#[derive(Debug, Default)]
struct Tally {
    visits: usize,
    items: usize,
    counted_gaps: usize,
}

#[derive(Default)]
pub struct Audit {
    tallies: Mutex<BTreeMap<(Source, Face), Tally>>,
    faults: Mutex<Vec<String>>,
}

/// Returns the gaps. A publisher that is cut off loses what it had under way, so the end of a turn is none.
fn gaps_in(numbers: &[u64]) -> Result<Vec<[u64; 2]>, String> {
    let steps = numbers.array_windows().copied();
    if let Some([before, after]) = steps.clone().find(|[before, after]| after <= before) {
        return Err(format!("{after} came after {before}"));
    }
    Ok(steps.filter(|[before, after]| before / TURN == after / TURN && after - before > 1).collect())
}

impl Audit {
    /// A gap needs the cluster's counters to have risen from `losses_before`.
    pub fn judge(
        &self,
        cluster: &Cluster,
        pair: (Source, Face),
        place: &str,
        numbers: Result<Vec<u64>, String>,
        losses_before: u64,
    ) {
        let has_risen = || {
            (0..NODES).for_each(|node| cluster.count_losses(node));
            cluster.known_losses() > losses_before
        };
        let verdict = numbers.and_then(|numbers| {
            let gaps = gaps_in(&numbers)?;
            // A lost packet is counted only when it is given up.
            if !gaps.is_empty() && attempt(|| within(seconds(3), "a counter", has_risen)).is_none() {
                return Err(format!("no counter owns the gaps {gaps:?}"));
            }
            Ok((numbers.len(), gaps.len()))
        });
        match verdict {
            Ok((items, gaps)) => {
                let mut tallies = self.tallies.lock().unwrap();
                let tally = tallies.entry(pair).or_default();
                tally.visits += 1;
                tally.items += items;
                tally.counted_gaps += gaps;
            }
            Err(fault) => {
                let fault = format!("{pair:?} {place}: {fault}");
                println!("FAULT: {fault}");
                self.faults.lock().unwrap().push(fault);
            }
        }
    }

    pub fn conclude(&self) {
        self.tallies.lock().unwrap().iter().for_each(|(pair, tally)| println!("{pair:?}: {tally:?}"));
        assert_eq!(*self.faults.lock().unwrap(), [""; 0]);
    }
}

#[test]
fn repeats_reorders_and_gaps_are_seen() {
    assert_eq!(gaps_in(&[1, 2, 5, TURN + 3]), Ok(vec![[2, 5]]));
    assert!(gaps_in(&[1, 2, 2]).is_err() && gaps_in(&[TURN, 3]).is_err());
}
