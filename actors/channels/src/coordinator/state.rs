//! What one node's coordinator holds.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use tokio::sync::mpsc;
use weir_core::{
    channel::{Origin, Renditions},
    context::NodeContext,
    outbox::Outbox,
    task,
};
use weir_protocol::{
    control::{Message, Name, Picture, Publication},
    jobs::DirectoryUptime,
};

use super::{job::PublishJob, metrics::ChannelMetrics, report::ChannelView};

/// Sends to a connected worker.
pub(super) type WorkerSender = Arc<dyn Fn(Message) + Send + Sync>;

pub struct Coordinator {
    pub(crate) node: Arc<NodeContext>,
    pub(super) metrics: ChannelMetrics,
    pub(super) state: Mutex<State>,
    pub(super) outbox: Outbox,
    /// Recent answers of the directory, so that its load does not grow with the viewers.
    pub(super) renditions: Mutex<HashMap<Name, (Instant, Option<Renditions>)>>,
}

impl Coordinator {
    pub(super) fn new(node: Arc<NodeContext>, outbox: Outbox) -> Self {
        Self { node, metrics: ChannelMetrics::default(), state: Mutex::default(), outbox, renditions: Mutex::default() }
    }

    /// The coordinator's tasks all run on the control thread, and a drain waits for them.
    pub(super) fn spawn<F: Future<Output = ()> + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F + Send + 'static,
    ) {
        let coordinator = self.clone();
        let guard = self.node.drain.connections.guard();
        self.node.workers.control.spawn_fn(move || {
            task::spawn(async move {
                work(coordinator).await;
                drop(guard);
            });
        });
    }
}

#[derive(Default)]
pub(super) struct State {
    pub counter: u64,
    pub servers: BTreeMap<u64, Origin>,
    pub channels: BTreeMap<Publication, Channel>,
    pub jobs: BTreeMap<Publication, PublishJob>,
    pub uptime: DirectoryUptime,
    /// The directory may hold claims of nodes that are dead.
    pub wants_sweep: bool,
}

/// A publish, from its request on.
pub(super) struct Channel {
    pub server: u64,
    /// What operators and faces are shown. Unset until it is accepted.
    pub view: Option<(ChannelView, Renditions)>,
    pub is_silent: bool,
    pub has_picture: bool,
    pub inbox: mpsc::Sender<ChannelEvent>,
}

pub(super) enum ChannelEvent {
    End,
    ServerLost,
    /// By an operator or the application.
    Close,
    /// The publisher was silent, and another has come.
    Replaced,
    Measured(Picture),
    /// The directory is back, and may have lost the claim.
    Resync,
}

impl Channel {
    pub fn tell(&self, news: ChannelEvent) {
        // One look at the claim serves for many returns of the directory, and they must leave room for the end.
        if self.inbox.capacity() > self.inbox.max_capacity() / 2 || !matches!(news, ChannelEvent::Resync) {
            let _ = self.inbox.try_send(news);
        }
    }
}
