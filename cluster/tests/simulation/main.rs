//! The real cluster handle, in-memory directory and ownership machine, on a virtual clock, under
//! seeded delays, losses, skewed clocks, freezes, crashes and wiped directories.
//!
//! `SIMULATION_SEEDS=5000` runs more seeds.
#![allow(clippy::unwrap_used)]

mod network;
mod node;
mod sites;

use std::{collections::BTreeMap, time::Duration};

use tokio::{task::LocalSet, time::sleep};
use weir_protocol::{Epoch, Instance, Lookup, Record, ownership::Role};

use crate::{
    network::Network,
    node::{Input, SimNode},
};

const NODES: usize = 4;

#[derive(Default)]
pub struct History {
    /// Every publisher that was ever let in.
    admitted: BTreeMap<Epoch, Instance>,
    evictions: usize,
}

fn live_sources(nodes: &[SimNode]) -> Vec<Epoch> {
    nodes
        .iter()
        .filter_map(|node| if let Role::Source { epoch, .. } = node.role() { Some(epoch) } else { None })
        .collect()
}

async fn simulate(seed: u64) -> (usize, usize) {
    let network = Network::new(seed);
    let mut rng = fastrand::Rng::with_seed(!seed);
    let mut nodes: Vec<_> = (0..NODES).map(|_| SimNode::start(&network, &mut rng)).collect();
    for _ in 0..80 {
        let index = rng.usize(..NODES);
        match rng.u8(..20) {
            0..8 => nodes[index].send(Input::Publish),
            8..10 => nodes[index].send(Input::Leave { finished: rng.bool() }),
            10..15 => nodes[index].send(Input::Watch),
            15 => nodes[index] = SimNode::start(&network, &mut rng),
            16 => network.freeze(nodes[index].instance, Duration::from_secs(rng.u64(1..15))),
            17 => network.wipe(),
            _ => network.set_loss(*rng.choice(&[0.0, 0.05, 0.3, 1.0]).unwrap()),
        }
        sleep(Duration::from_millis(*rng.choice(&[0, 1, 20, 300, 3000]).unwrap())).await;
    }

    network.set_loss(0.0);
    sleep(Duration::from_secs(45)).await;
    let survivors = live_sources(&nodes);
    assert!(survivors.len() <= 1, "seed {seed}: {survivors:?} are all live after the faults have ended");
    assert_settled(seed, &nodes, survivors.first().copied()).await;

    let newest = &nodes[rng.usize(..NODES)];
    newest.send(Input::Publish);
    sleep(Duration::from_secs(2)).await;
    let winners = live_sources(&nodes);
    assert!(winners.len() == 1 && winners[0].node == newest.instance, "seed {seed}: the newest publisher did not win");
    assert_settled(seed, &nodes, Some(winners[0])).await;
    let history = network.history.lock();
    (history.admitted.len(), history.evictions)
}

/// The directory and every node agree on the source, or that there is none.
async fn assert_settled(seed: u64, nodes: &[SimNode], source: Option<Epoch>) {
    nodes.iter().for_each(|node| node.send(Input::Watch));
    sleep(Duration::from_secs(2)).await;
    for node in nodes {
        assert_eq!(node.lookup().await, source.map(Record::live).map_or(Lookup::Missing, Lookup::Found), "seed {seed}");
        assert_eq!(node.role().epoch(), source, "seed {seed}");
    }
}

#[test]
fn an_epoch_never_has_two_sources_and_the_cluster_settles_on_one() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(300, |seeds| seeds.parse().unwrap());
    let mut admitted = 0;
    let mut evictions = 0;
    for seed in 0..seeds {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let counts = LocalSet::new().block_on(&runtime, simulate(seed));
        admitted += counts.0;
        evictions += counts.1;
    }
    assert!(
        admitted as u64 > 10 * seeds && evictions as u64 > 5 * seeds,
        "the runs had too few takeovers to show anything"
    );
}
