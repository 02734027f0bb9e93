//! Three nodes, behind what a load balancer does.

use std::{
    array,
    path::Path,
    sync::{RwLock, RwLockReadGuard},
};

use weir_testkit::*;

pub const COUNT: usize = 3;

/// A node is locked for writing while it is being replaced, and so gets no new clients.
pub struct Nodes([RwLock<Node>; COUNT]);

impl Nodes {
    pub fn start(program: &Path, redis: &Redis) -> Self {
        let settings = [("WEIR_REDIS_URL", &*redis.url())];
        Self(array::from_fn(|_| Node::start_command(weir_at(program), free_port(), &settings).into()))
    }

    /// The first node from this one on that is in service, and its index.
    pub fn pick(&self, from: usize) -> (usize, RwLockReadGuard<'_, Node>) {
        let mut indices = (from..from + 2 * COUNT).map(|index| index % COUNT);
        indices.find_map(|index| Some((index, self.0[index].try_read().ok()?))).expect("no node is in service")
    }

    pub fn replace(&self, index: usize) {
        let mut node = self.0[index].write().unwrap();
        node.process.signal(Signal::TERM);
        assert!(node.process.exit_within(2 * PATIENCE).success());
        node.restart_as_today();
    }
}
