//! One job of one of this node's encoders.

use std::{sync::Arc, time::Instant};

use weir_protocol::{
    Instance,
    control::Publication,
    jobs::{Fence, Lease},
};

use super::state::Coordinator;

pub(super) struct HostedJob {
    pub coordinator: Arc<Coordinator>,
    pub job: Publication,
    /// The channel's node, and the publish. A job that was moved may have another id.
    pub owner: (Instance, Publication),
    pub began: Instant,
    pub encoder: u64,
    pub fence: Option<Fence>,
}

impl HostedJob {
    pub fn with_lease<T>(&self, change: impl FnOnce(&mut Lease, Instant) -> T) -> Option<T> {
        let mut state = self.coordinator.state.lock();
        Some(change(&mut state.encoders.get_mut(&self.encoder)?.jobs.get_mut(&self.job)?.lease, Instant::now()))
    }
}
