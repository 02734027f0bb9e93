//! What the node tells its coordinator, and asks of it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus_client::registry::Registry;
use tokio::time::sleep;
use weir_core::{context::NodeContext, metrics::gauge, outbox::Outbox, task};

use super::{
    claim,
    state::{ChannelEvent, Coordinator},
};

const OBSERVE_EVERY: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(1);

impl Coordinator {
    /// Call it on the control thread.
    pub fn start(node: Arc<NodeContext>, outbox: Outbox) -> Arc<Self> {
        let coordinator = Arc::new(Self::new(node, outbox));
        coordinator.answer_questions();
        task::spawn(coordinator.clone().observe_directory());
        task::spawn(coordinator.clone().sweep_when_wanted());
        coordinator
    }

    /// A node has left the directory.
    pub fn node_left(self: &Arc<Self>) {
        self.state.lock().wants_sweep = true;
    }

    /// The directory is back. It may have lost claims, and nodes may have left meanwhile.
    pub fn resync(self: &Arc<Self>) {
        let mut state = self.state.lock();
        state.uptime.observe(false, Instant::now());
        state.channels.values().for_each(|channel| channel.tell(ChannelEvent::Resync));
        drop(state);
        self.node_left();
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        let metrics = &self.metrics;
        for (name, help, counter) in [
            ("publishes_denied", "Publishes on a channel that were denied", &metrics.publishes_denied),
            ("jobs_moved", "Jobs given to another encoder after theirs was lost", &metrics.jobs_moved),
            ("job_failures", "Jobs that an encoder closed with an error", &self.node.encoders.failures),
        ] {
            registry.register(name, help, counter.clone());
        }
        let report = self.local_report();
        let capacity = report.encoders.iter().filter_map(|encoder| encoder.capacity).map(|jobs| jobs as usize).sum();
        for (name, help, value) in [
            ("channels", "Live channels whose streaming server is connected here", report.channels.len()),
            ("streaming_servers", "Connected streaming servers", report.servers.len()),
            ("encoders", "Connected encoders", report.encoders.len()),
            ("encoder_capacity", "Jobs that those with a limit can take", capacity),
            ("jobs", "Their jobs", self.node.encoders.jobs()),
            (
                "jobs_waiting",
                "Jobs that channels and viewers here ask for, and that cannot run now",
                self.node.demands.waiting(),
            ),
        ] {
            registry.register(name, help, gauge(value));
        }
    }

    async fn observe_directory(self: Arc<Self>) {
        loop {
            let is_up = self.node.cluster.stats().connected;
            self.state.lock().uptime.observe(is_up, Instant::now());
            sleep(OBSERVE_EVERY).await;
        }
    }

    async fn sweep_when_wanted(self: Arc<Self>) {
        loop {
            sleep(SWEEP_EVERY).await;
            let is_wanted = std::mem::take(&mut self.state.lock().wants_sweep);
            if is_wanted && !claim::sweep(&self).await {
                self.state.lock().wants_sweep = true;
            }
        }
    }
}
