//! The nodes that keep cluster-wide counts. Every node picks the same one for a key, without asking.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_cluster::{Cluster, Member};
use weir_protocol::{Digest, Instance};

use crate::peers::{Peers, Question, Unanswered};

/// How long a node that did not answer is nobody's home.
const PASS_OVER: Duration = Duration::from_secs(10);

pub struct Homes {
    cluster: Cluster,
    peers: Peers,
    failed_at: Mutex<HashMap<Instance, Instant>>,
}

/// The nodes that are fit to be homes at one moment.
pub struct HomeMap {
    me: Instance,
    /// In order.
    pub nodes: Vec<Instance>,
}

impl HomeMap {
    /// `None` if it is this node. When a node comes or goes, only its own keys move.
    pub fn of(&self, key: Digest) -> Option<Instance> {
        let rank = |node: &Instance| Digest::of(&[&key.0.to_be_bytes(), &node.0.to_be_bytes()]);
        self.nodes.iter().copied().max_by_key(rank).filter(|node| *node != self.me)
    }
}

impl Homes {
    pub fn new(cluster: Cluster, peers: Peers) -> Self {
        Self { cluster, peers, failed_at: Mutex::default() }
    }

    pub fn current(&self) -> HomeMap {
        let mut homes = self.listed();
        let mut failed_at = self.failed_at.lock();
        failed_at.retain(|_, time| time.elapsed() < PASS_OVER);
        homes.nodes.retain(|node| !failed_at.contains_key(node));
        homes
    }

    /// With the nodes that this one cannot reach. A limit needs these, since other nodes may still be counting there.
    pub fn listed(&self) -> HomeMap {
        let me = self.cluster.me();
        let is_fit = |node: &Member| !node.draining && node.settings.is_some();
        let mut homes = HomeMap { me: me.instance, nodes: Vec::new() };
        homes.nodes.extend(self.cluster.peers().into_iter().chain([me]).filter(is_fit).map(|node| node.instance));
        homes.nodes.sort();
        homes
    }

    /// The keys of a home that does not answer move to other nodes for a while.
    pub async fn ask<Q: Question>(&self, home: Instance, question: &Q) -> Result<Q::Answer, Unanswered> {
        let answer = self.peers.ask(home, question).await;
        if answer.is_err() {
            self.failed_at.lock().insert(home, Instant::now());
        }
        answer
    }
}
