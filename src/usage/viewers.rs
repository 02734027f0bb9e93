//! How many are watching on the other nodes, as each last said.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use weir_protocol::{Instance, StreamId};

/// A node that has viewers says so every few seconds.
const LIFETIME: Duration = Duration::from_secs(7);

/// A stream, a face, and how many watch it there.
pub(super) type Count = (StreamId, String, usize);

#[derive(Default)]
pub(super) struct PeerViewers(Mutex<HashMap<Instance, (Vec<Count>, Instant)>>);

impl PeerViewers {
    pub fn note(&self, node: Instance, counts: Vec<Count>) {
        self.0.lock().insert(node, (counts, Instant::now()));
    }

    pub fn for_each(&self, mut visit: impl FnMut(Instance, &Count)) {
        let mut all = self.0.lock();
        all.retain(|_, (_, said_at)| said_at.elapsed() < LIFETIME);
        all.iter().for_each(|(node, (counts, _))| counts.iter().for_each(|count| visit(*node, count)));
    }
}
