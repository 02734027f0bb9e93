//! The coordinator. Every node is one, and what they know together is the cluster's state:
//!
//! - A channel belongs to the node that its streaming server is connected to. A claim in the directory keeps it to one.
//! - An encoder belongs to the node that it is connected to, which alone gives it jobs. So it never gets too many.

mod assignment;
mod attachment;
mod channel;
mod claim;
mod events;
mod questions;
mod report;
mod request;
mod session;
mod verification;
mod webhook;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Instant,
};

pub(crate) use attachment::Attachment;
pub use attachment::Origin;
use parking_lot::Mutex;
pub use questions::Question;
pub use report::{ChannelView, EncoderView, JobView, Report, ServerView};
pub use session::serve;
use tokio::sync::mpsc;
use weir_protocol::{
    Instance,
    control::{Message, Name, Publication, Resolution},
};

use self::channel::News;
use crate::{Node, task};

/// Sends to a connected worker.
type Tell = Arc<dyn Fn(Message) + Send + Sync>;
/// A channel's live renditions, each with its stream id.
pub type Renditions = Arc<[(Option<Resolution>, String)]>;

pub struct Coordinator {
    state: Mutex<State>,
    outbox: events::Outbox,
    /// Recent answers of the directory, so that its load does not grow with the viewers.
    renditions: Mutex<HashMap<Name, (Instant, Option<Renditions>)>>,
}

#[derive(Default)]
struct State {
    counter: u64,
    servers: BTreeMap<u64, Origin>,
    encoders: BTreeMap<u64, Encoder>,
    channels: BTreeMap<Publication, Channel>,
}

struct Encoder {
    address: String,
    /// 0 is unlimited.
    capacity: u32,
    resumes: bool,
    tell: Tell,
    jobs: BTreeMap<Publication, Duty>,
}

/// A job, as its encoder's node knows it.
struct Duty {
    /// The channel's node, and the publish. A job that was moved may have another id.
    owner: (Instance, Publication),
    is_stopping: bool,
}

/// A publish, from its request on.
struct Channel {
    server: u64,
    /// Unset until it is accepted.
    view: Option<ChannelView>,
    is_silent: bool,
    inbox: mpsc::Sender<News>,
}

impl Channel {
    fn tell(&self, news: News) {
        // The inbox has room for more than a channel can be told between two of its steps.
        let _ = self.inbox.try_send(news);
    }
}

impl Default for Coordinator {
    fn default() -> Self {
        Self { state: Mutex::default(), outbox: events::Outbox::new(), renditions: Mutex::default() }
    }
}

impl Node {
    /// Call it once, on the control thread.
    pub fn start_coordinator(self: &Arc<Self>) {
        task::spawn(events::file(self.clone()));
    }

    /// What that node had is lost with it.
    pub fn coordinate_without(self: &Arc<Self>, gone: Instance) {
        self.coordinator.state.lock().channels.values().for_each(|channel| channel.tell(News::NodeLeft(gone)));
        self.stop_jobs(0, |_, duty| duty.owner.0 == gone);
        self.sweep();
    }

    /// The directory is back. It may have lost claims, and letters may have been missed.
    pub fn coordinate_anew(self: &Arc<Self>) {
        self.coordinator.state.lock().channels.values().for_each(|channel| channel.tell(News::Resync));
        task::spawn(assignment::check_owners(self.clone()));
        self.sweep();
    }

    fn sweep(self: &Arc<Self>) {
        let node = self.clone();
        task::spawn(async move {
            claim::sweep(&node).await;
            events::adopt(&node).await;
        });
    }

    fn is_gone(&self, node: Instance) -> bool {
        self.cluster.member(node).is_none()
    }

    /// The coordinator's tasks all run on the control thread.
    fn coordinate<F: Future<Output = ()> + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F + Send + 'static,
    ) {
        let node = self.clone();
        let busy = self.sockets.guard();
        self.workers.control.spawn_fn(move || {
            task::spawn(async move {
                work(node).await;
                drop(busy);
            });
        });
    }
}
