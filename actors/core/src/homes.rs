//! The nodes that keep cluster-wide counts. Every node picks the same one for a key, without asking.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_cluster::{Cluster, Member};
use weir_protocol::{Digest, Instance};

use crate::{
    peers::{Peers, Question, Unanswered},
    sites::Sites,
};

/// How long a node that did not answer is nobody's home.
const PASS_OVER: Duration = Duration::from_secs(10);

/// This many nodes of each site keep the network's counts. With few, other nodes come and go without moving any.
const HOMES_PER_SITE: usize = 4;

pub struct Homes {
    cluster: Cluster,
    sites: Sites,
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

fn is_fit(node: &Member) -> bool {
    !node.draining && node.settings.is_some()
}

impl Homes {
    pub fn new(cluster: Cluster, sites: Sites, peers: Peers) -> Self {
        Self { cluster, sites, peers, failed_at: Mutex::default() }
    }

    /// Those of this site.
    pub fn current(&self) -> HomeMap {
        let mut homes = self.listed();
        let mut failed_at = self.failed_at.lock();
        failed_at.retain(|_, time| time.elapsed() < PASS_OVER);
        homes.nodes.retain(|node| !failed_at.contains_key(node));
        homes
    }

    /// Those of every site that is within reach, for a limit. The nodes that this one cannot reach are among them, since
    /// other nodes may still be counting there.
    pub fn for_limits(&self) -> HomeMap {
        if !self.spans_sites() {
            return self.listed();
        }
        let mut nodes = [self.at_home(), self.cluster.abroad()].concat();
        nodes.retain(is_fit);
        nodes.sort_by(|a, b| (&a.site, a.instance).cmp(&(&b.site, b.instance)));
        let is_heard = |node: &Member| !node.is_abroad() || node.site.iter().any(|site| self.sites.is_up(site));
        let sites = nodes.chunk_by(|a, b| a.site == b.site).filter(|site| is_heard(&site[0]));
        self.map(sites.flat_map(|site| site.iter().take(HOMES_PER_SITE)))
    }

    pub fn spans_sites(&self) -> bool {
        self.sites.is_linked()
    }

    fn listed(&self) -> HomeMap {
        self.map(self.at_home().iter().filter(|node| is_fit(node)))
    }

    fn at_home(&self) -> Vec<Member> {
        self.cluster.peers().into_iter().chain([self.cluster.me()]).collect()
    }

    fn map<'a>(&self, nodes: impl Iterator<Item = &'a Member>) -> HomeMap {
        let mut nodes: Vec<_> = nodes.map(|node| node.instance).collect();
        nodes.sort();
        HomeMap { me: self.cluster.me().instance, nodes }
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
