//! What an encoder's jobs, and the parts of one job, share.

use std::{future::pending, rc::Rc, sync::Arc, time::Duration};

use futures_util::{future::LocalBoxFuture, stream::FuturesUnordered};
use prometheus_client::metrics::counter::Counter;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch},
    time::{Instant, sleep_until},
};
use url::Url;
use weir_config::{Capacity, Settings};
use weir_core::{Media, clock, context::Keys, ffmpeg::Ffmpeg, grant::JobGrant};
use weir_protocol::{
    StreamId,
    auth::Action,
    control::{Failure, Job, Message, Source, StopOrder},
};

use crate::store::Store;

/// A stream outlasts a publisher that has vanished. After this long without a frame, that publish has no more to come.
const LAST_FRAMES_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct EncoderContext {
    pub settings: Settings,
    pub keys: Keys,
    /// Unset on a node that has none, and so only copies.
    pub ffmpeg: Option<Ffmpeg>,
    pub store: Store,
    pub slots: Slots,
    /// Counts the times that ffmpeg is started again.
    pub restarts: Counter,
    /// Set if the encoder is inside a node. Otherwise renditions go to `encoder.cdn_url`, or to the coordinator.
    pub node: Option<(Media, JobGrant)>,
    /// Unset if its node may not be of its coordinator's cluster.
    pub reads_streams: bool,
}

/// How many jobs a process may encode at once. A node counts them too, but another maker's coordinator may not.
#[derive(Clone)]
pub struct Slots {
    /// Unset if it encodes nothing. 0 is unlimited.
    pub capacity: Option<u32>,
    free: Arc<Semaphore>,
}

impl Slots {
    pub fn new(capacity: Capacity) -> Self {
        let capacity = match capacity {
            Capacity::Jobs(jobs) => Some(jobs.get()),
            Capacity::Unlimited => Some(0),
            Capacity::ByCores => Some(std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32)),
            Capacity::Off => None,
        };
        let free = if capacity == Some(0) { Semaphore::MAX_PERMITS } else { capacity.unwrap_or(0) as usize };
        Self { capacity, free: Semaphore::new(free).into() }
    }

    pub(super) fn take(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let reason = if self.capacity.is_some() { "this encoder is full" } else { "its codecs need an encoder" };
        self.free.clone().try_acquire_owned().map_err(|_| Failure::new("CAPACITY", reason))
    }
}

impl EncoderContext {
    /// Where a job's streams enter the CDN, if they do.
    pub(super) fn destination(&self, job: &Job) -> Option<Destination<'_>> {
        let coordinator = self.settings.control_url.as_ref().filter(|_| job.is_from_node);
        match (&self.settings.encoder_cdn_url, &self.node, coordinator) {
            (None, Some((media, grant)), _) => Some(Destination::Here(media, *grant)),
            (Some(url), ..) | (None, _, Some(url)) => Some(Destination::Remote(&url.0)),
            (None, None, None) => None,
        }
    }

    /// Empty if publishing is open.
    pub(super) fn publish_token(&self, stream: &StreamId) -> String {
        self.keys.load().sign(Action::Publish, stream, clock::unix_seconds() + 3600).unwrap_or_default()
    }

    pub(super) fn ffmpeg(&self) -> Result<&Ffmpeg, Failure> {
        self.ffmpeg.as_ref().ok_or_else(|| Failure::new("ENCODER_ERROR", "this node has no ffmpeg"))
    }
}

/// No reason may quote a URL, which holds the key.
pub(super) fn source_failure(reason: impl ToString) -> Failure {
    Failure::new("SOURCE_ERROR", reason)
}

pub(super) enum Destination<'a> {
    Here(&'a Media, JobGrant),
    Remote(&'a Url),
}

/// Each writes files until its sender is dropped.
pub(super) type Writers = FuturesUnordered<LocalBoxFuture<'static, ()>>;

/// When a job was told to stop, and how.
pub(super) type Stopping = Option<(Instant, StopOrder)>;

/// A job, and its way to the coordinator.
#[derive(Clone)]
pub(super) struct JobContext {
    pub encoder: Rc<EncoderContext>,
    pub job: Rc<Job>,
    pub link: mpsc::Sender<Message>,
    pub stopping: watch::Receiver<Stopping>,
    /// On the wall clock. Its renditions number their segments from it, so that players can switch between them.
    pub began_millis: u64,
}

impl JobContext {
    pub fn report(&self, message: Message) {
        // A link that is this far behind is about to go down.
        let _ = self.link.try_send(message);
    }

    /// Returns when the job is to read no more. Safe to cancel.
    pub async fn overdue(&self, last_frame_at: Instant) {
        let mut stopping = self.stopping.clone();
        loop {
            let deadline = stopping.borrow_and_update().map(|(asked_at, order)| {
                let end_of_grace = asked_at + Duration::from_secs(order.grace_seconds.into());
                match self.job.source {
                    Source::Stream(_) => end_of_grace.min(asked_at.max(last_frame_at) + LAST_FRAMES_WAIT),
                    Source::Url(..) => end_of_grace,
                }
            });
            let passed = async {
                match deadline {
                    Some(deadline) => sleep_until(deadline).await,
                    None => pending().await,
                }
            };
            tokio::select! {
                () = passed => return,
                changed = stopping.changed() => if changed.is_err() { return },
            }
        }
    }
}
