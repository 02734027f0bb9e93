//! What the actors of one node share.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::SystemTime,
};

use actix::ArbiterHandle;
use arc_swap::ArcSwap;
use tokio::sync::watch;
use weir_cluster::Cluster;
use weir_config::Settings;
use weir_protocol::{Instance, auth::Keyring};

use crate::{
    budget::Budget,
    coordinator::Coordinator,
    feed::{Spool, Storage},
    ffmpeg::Ffmpeg,
    hls::Shelves,
    metrics::Metrics,
    sessions::Sessions,
    store::{Holders, Store},
    stream::Streams,
    webrtc::Port,
};

/// The keys of the moment, since secrets are rotated while a process runs.
pub type Keys = Arc<ArcSwap<Keyring>>;

pub struct Node {
    pub settings: Settings,
    pub instance: Instance,
    pub started: SystemTime,
    pub cluster: Cluster,
    pub keyring: Keys,
    pub streams: Streams,
    pub sessions: Sessions,
    pub metrics: Metrics,
    /// Connections that are open or still saying goodbye, and what the coordinator has yet to do about them.
    pub sockets: Busy,
    /// Streams published here whose buffer no later source has fetched yet.
    pub unclaimed_buffers: Busy,
    /// Unset if WebRTC is off.
    pub(crate) rtc: OnceLock<Arc<Port>>,
    /// Unset if the node has none.
    pub ffmpeg: Option<Ffmpeg>,
    pub store: Store,
    pub(crate) holders: Holders,
    /// The part of the memory budget that stored files may take, so that live streams keep the rest.
    pub(crate) downloads: Arc<Budget>,
    pub(crate) coordinator: Coordinator,
    pub(crate) shelves: Shelves,
    pub(crate) storage: Storage,
    pub(crate) workers: Workers,
    draining: watch::Sender<bool>,
}

impl Node {
    pub fn new(settings: Settings, cluster: Cluster, workers: Workers) -> Arc<Self> {
        let budget = Budget::new(settings.memory_budget.0);
        Arc::new(Self {
            instance: cluster.me().instance,
            started: SystemTime::now(),
            keyring: ArcSwap::from_pointee(keyring(&settings)).into(),
            streams: Streams::default(),
            sessions: Sessions::default(),
            metrics: Metrics::default(),
            sockets: Busy::default(),
            unclaimed_buffers: Busy::default(),
            storage: Storage {
                budget,
                spool: Spool::open(),
                initial: settings.fragments_buffer,
                window: settings.live_window,
            },
            ffmpeg: Ffmpeg::find(&settings.ffmpeg),
            store: Store::new(&settings),
            holders: Holders::default(),
            downloads: Budget::new(settings.memory_budget.0 / 2),
            coordinator: Coordinator::default(),
            shelves: Shelves::default(),
            rtc: OnceLock::new(),
            draining: watch::Sender::new(false),
            workers,
            cluster,
            settings,
        })
    }

    pub fn buffered_bytes(&self) -> usize {
        self.storage.budget.used()
    }

    pub fn is_draining(&self) -> bool {
        *self.draining.borrow()
    }

    pub fn begin_drain(&self) {
        self.draining.send_replace(true);
        self.cluster.announce_draining();
    }

    pub async fn drain_begun(&self) {
        // The sender is `self`, so this cannot fail.
        let _ = self.draining.subscribe().wait_for(|draining| *draining).await;
    }
}

pub fn keyring(settings: &Settings) -> Keyring {
    Keyring {
        push: settings.push_secrets(),
        pull: settings.pull_secrets(),
        jwt: settings.jwt_secrets(),
        control: settings.control_secrets(),
        public_play: settings.public_play,
        publishing_off: !settings.publish,
    }
}

/// The threads of a node. Media is moved on the workers, so that it cannot delay the stream actors.
pub struct Workers {
    pub(crate) control: ArbiterHandle,
    workers: Vec<ArbiterHandle>,
    turn: AtomicUsize,
}

impl Workers {
    pub fn new(control: ArbiterHandle, workers: Vec<ArbiterHandle>) -> Self {
        Self { control, workers, turn: AtomicUsize::new(0) }
    }

    pub(crate) fn next(&self) -> &ArbiterHandle {
        let turn = self.turn.fetch_add(1, Relaxed);
        turn.checked_rem(self.workers.len()).map_or(&self.control, |index| &self.workers[index])
    }
}

/// Counts things that a drain waits for.
#[derive(Default)]
pub struct Busy(watch::Sender<()>);

pub(crate) type BusyGuard = watch::Receiver<()>;

impl Busy {
    pub(crate) fn guard(&self) -> BusyGuard {
        self.0.subscribe()
    }

    pub async fn idle(&self) {
        self.0.closed().await;
    }
}
