//! Whether a node is draining, and what it must wait for before it exits.

use tokio::sync::watch;
use weir_cluster::Cluster;

pub struct Drain {
    /// Connections that are open or still closing, and the coordinator's work that follows from them.
    pub connections: WaitGroup,
    /// Streams published here whose buffer no later source has fetched yet.
    pub unclaimed_buffers: WaitGroup,
    has_begun: watch::Sender<bool>,
    cluster: Cluster,
}

impl Drain {
    pub(crate) fn new(cluster: Cluster) -> Self {
        Self {
            connections: WaitGroup::default(),
            unclaimed_buffers: WaitGroup::default(),
            has_begun: watch::Sender::new(false),
            cluster,
        }
    }

    pub fn has_begun(&self) -> bool {
        *self.has_begun.borrow()
    }

    pub fn begin(&self) {
        self.has_begun.send_replace(true);
        self.cluster.announce_draining();
    }

    pub async fn begun(&self) {
        // The sender is in `self`, so this cannot fail.
        let _ = self.has_begun.subscribe().wait_for(|has_begun| *has_begun).await;
    }
}

#[derive(Default)]
pub struct WaitGroup(watch::Sender<()>);

pub type WaitGuard = watch::Receiver<()>;

impl WaitGroup {
    pub fn guard(&self) -> WaitGuard {
        self.0.subscribe()
    }

    /// Returns once every guard is dropped.
    pub async fn idle(&self) {
        self.0.closed().await;
    }
}
