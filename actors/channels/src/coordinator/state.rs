//! What one node's coordinator holds.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use weir_core::{
    channel::{Origin, Renditions},
    context::NodeContext,
    outbox::Outbox,
    task,
};
use weir_protocol::{
    control::{Abilities, Message, Name, Publication},
    jobs::{DirectoryUptime, Fence, Lease, Placement},
};

use super::{messages::ChannelEvent, metrics::ChannelMetrics, report::ChannelView};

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
    pub encoders: BTreeMap<u64, Encoder>,
    pub channels: BTreeMap<Publication, Channel>,
    /// The jobs that this node's publishes want. One outlasts its channel until its end is announced.
    pub placements: BTreeMap<Publication, Placement>,
    pub uptime: DirectoryUptime,
    /// The directory may hold claims of nodes that are dead.
    pub wants_sweep: bool,
}

pub(super) struct Encoder {
    pub address: String,
    /// 0 is unlimited.
    pub capacity: u32,
    pub abilities: Abilities,
    /// Unset once it has left. It is kept until its jobs have said so.
    pub tell: Option<WorkerSender>,
    pub jobs: BTreeMap<Publication, AssignedJob>,
}

impl Encoder {
    /// How many of its slots are taken.
    pub fn load(&self) -> usize {
        self.jobs.values().filter(|job| job.has_slot && job.lease.is_running()).count()
    }
}

/// A job, as its encoder's node knows it.
pub(super) struct AssignedJob {
    pub lease: Lease,
    pub fence: Option<Fence>,
    pub has_slot: bool,
    pub changed: Arc<Notify>,
}

impl AssignedJob {
    pub fn update<T>(&mut self, change: impl FnOnce(&mut Lease, Instant) -> T) -> T {
        self.changed.notify_one();
        change(&mut self.lease, Instant::now())
    }
}

/// A publish, from its request on.
pub(super) struct Channel {
    pub server: u64,
    /// Unset until it is accepted.
    pub view: Option<ChannelView>,
    pub is_silent: bool,
    pub inbox: mpsc::Sender<ChannelEvent>,
}

impl Channel {
    pub fn tell(&self, news: ChannelEvent) {
        // An encoder can report any number of outputs, and they must leave room for the end.
        if self.inbox.capacity() > self.inbox.max_capacity() / 2 || !matches!(news, ChannelEvent::Available(..)) {
            let _ = self.inbox.try_send(news);
        }
    }
}
