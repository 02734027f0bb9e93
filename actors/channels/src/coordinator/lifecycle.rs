//! What the node tells its coordinator, and asks of it.

use std::sync::Arc;

use prometheus_client::registry::Registry;
use weir_core::{context::NodeContext, metrics::gauge, task};
use weir_protocol::Instance;

use super::{assignment, claim, events, messages::ChannelEvent, state::Coordinator};

impl Coordinator {
    /// Call it on the control thread.
    pub fn start(node: Arc<NodeContext>) -> Arc<Self> {
        let coordinator = Arc::new(Self::new(node));
        task::spawn(events::file(coordinator.clone()));
        coordinator
    }

    /// The channels and encoders of that node are lost with it.
    pub fn node_left(self: &Arc<Self>, gone: Instance) {
        self.state.lock().channels.values().for_each(|channel| channel.tell(ChannelEvent::NodeLeft(gone)));
        self.stop_jobs(0, |_, job| job.owner.0 == gone);
        self.sweep();
    }

    /// The directory is back. It may have lost claims, and messages may have been missed.
    pub fn resync(self: &Arc<Self>) {
        self.state.lock().channels.values().for_each(|channel| channel.tell(ChannelEvent::Resync));
        task::spawn(assignment::check_owners(self.clone()));
        self.sweep();
    }

    pub(crate) fn register_metrics(&self, registry: &mut Registry) {
        let metrics = &self.metrics;
        for (name, help, counter) in [
            ("publishes_denied", "Publishes on a channel that were denied", &metrics.publishes_denied),
            ("jobs_moved", "Jobs given to another encoder after theirs was lost", &metrics.jobs_moved),
            ("job_failures", "Jobs that an encoder closed with an error", &metrics.job_failures),
            ("webhook_failures", "Calls that the application did not take", &metrics.webhook_failures),
            ("events_dropped", "Events that were given up", &metrics.events_dropped),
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
            ("jobs", "Their jobs", report.jobs.len()),
            ("event_backlog", "Streams whose events wait for the application", self.streams_with_events()),
        ] {
            registry.register(name, help, gauge(value));
        }
    }

    fn sweep(self: &Arc<Self>) {
        let coordinator = self.clone();
        task::spawn(async move {
            claim::sweep(&coordinator).await;
            events::adopt(&coordinator).await;
        });
    }
}
