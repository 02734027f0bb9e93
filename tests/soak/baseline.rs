//! What the nodes and Redis hold while nobody is there.

use std::{collections::BTreeSet, fs};

use weir_testkit::*;

use super::{
    attempt,
    cluster::{Cluster, NODES},
};

/// What a first use sets up for good, such as thread stacks, and what the allocator cannot give back.
const MEMORY_ALLOWANCE: u64 = 24 << 20;
/// A node keeps a few idle connections to the bucket and to other nodes. A leak for each session would be hundreds.
const DESCRIPTOR_ALLOWANCE: usize = 10;
const GAUGES: [&str; 7] =
    ["tasks", "buffer_bytes", "viewers", "publishers", "converters", "rtc_peers", "cluster_nodes"];
/// Records that are over stay for two minutes by design.
const TIME_TO_FORGET: u64 = 180;

#[derive(Debug)]
struct Holdings {
    gauges: [(&'static str, u64); 7],
    descriptors: usize,
    children: usize,
}

impl Holdings {
    /// Nodes that have just met have a few tasks and connections more, for fetching each other's tables.
    fn is_within(&self, before: &Self) -> bool {
        let is_back = |((name, now), (_, before)): (&(&str, u64), &(&str, u64))| {
            now == before || *name == "tasks" && now < before
        };
        self.gauges.iter().zip(&before.gauges).all(is_back)
            && self.descriptors <= before.descriptors + DESCRIPTOR_ALLOWANCE
            && self.children == before.children
    }
}

#[derive(Debug)]
pub struct Baseline {
    nodes: Vec<Holdings>,
    memory: Vec<u64>,
    /// With their sizes.
    keys: BTreeSet<(String, u64)>,
}

/// Without the program's own pages, which are read in as they are first run.
fn memory(node: &Node) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", node.process.pid())).unwrap();
    let lines = status.lines().filter(|line| line.starts_with("RssAnon:") || line.starts_with("RssShmem:"));
    lines.map(|line| line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10).sum()
}

fn holdings(node: &Node) -> Holdings {
    Holdings {
        descriptors: fs::read_dir(format!("/proc/{}/fd", node.process.pid())).unwrap().count(),
        children: node.process.children().len(),
        gauges: GAUGES.map(|name| (name, node.metric(name))),
    }
}

impl Baseline {
    pub fn take(cluster: &Cluster) -> Self {
        eventually("the nodes to meet", || {
            (0..NODES).all(|node| cluster.node(node).metric("cluster_nodes") == NODES as u64)
        });
        Self::now(cluster)
    }

    fn now(cluster: &Cluster) -> Self {
        let redis = cluster.redis.lock().unwrap();
        let size = |key: String| {
            let command = if redis.query::<String>(&["TYPE", &key]) == "hash" { "HLEN" } else { "ZCARD" };
            let size = redis.query(&[command, &key]);
            (key, size)
        };
        Self {
            nodes: (0..NODES).map(|node| holdings(&cluster.node(node))).collect(),
            memory: (0..NODES).map(|node| memory(&cluster.node(node))).collect(),
            keys: redis.query::<Vec<String>>(&["KEYS", "*"]).into_iter().map(size).collect(),
        }
    }

    pub fn expect_return(&self, cluster: &Cluster) {
        let is_back = || {
            std::thread::sleep(seconds(1));
            let now = Self::now(cluster);
            let fits = now.memory.iter().zip(&self.memory).all(|(now, before)| *now <= before + MEMORY_ALLOWANCE);
            fits && now.nodes.iter().zip(&self.nodes).all(|(now, before)| now.is_within(before))
                && now.keys == self.keys
        };
        let outcome = attempt(|| within(seconds(TIME_TO_FORGET), "the baseline", is_back));
        let now = Self::now(cluster);
        println!("{}: memory went from {:?} to {:?} bytes", cluster.clock(), self.memory, now.memory);
        assert!(outcome.is_some(), "before: {self:?}\nafter:  {now:?}");
    }
}
