//! What an encoder's jobs, and the parts of one job, share.

use std::{rc::Rc, sync::Arc};

use futures_util::{future::LocalBoxFuture, stream::FuturesUnordered};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use url::Url;
use weir_config::{Capacity, Settings};
use weir_core::{Hub, clock, context::Keys, ffmpeg::Ffmpeg, grant::JobGrant};
use weir_protocol::{
    StreamId,
    auth::Action,
    control::{Failure, Job, Message},
};

use crate::store::Store;

pub struct EncoderContext {
    pub settings: Settings,
    pub keys: Keys,
    pub ffmpeg: Ffmpeg,
    pub store: Store,
    pub slots: Slots,
    /// Set if the encoder is inside a node. Otherwise renditions go to `encoder.cdn_url`, or to the coordinator.
    pub node: Option<(Hub, JobGrant)>,
}

impl EncoderContext {
    /// Where a job's streams enter the CDN, if they do.
    pub(super) fn destination(&self, job: &Job) -> Option<Destination<'_>> {
        let coordinator = self.settings.control_url.as_ref().filter(|_| job.is_from_node);
        match (&self.settings.encoder_cdn_url, &self.node, coordinator) {
            (None, Some((hub, grant)), _) => Some(Destination::Here(hub, *grant)),
            (Some(url), ..) | (None, _, Some(url)) => Some(Destination::Remote(&url.0)),
            (None, None, None) => None,
        }
    }

    /// Empty if publishing is open.
    pub(super) fn publish_token(&self, stream: &StreamId) -> String {
        self.keys.load().sign(Action::Publish, stream, clock::unix_seconds() + 3600).unwrap_or_default()
    }
}

pub(super) enum Destination<'a> {
    Here(&'a Hub, JobGrant),
    Remote(&'a Url),
}

/// How many jobs a process may encode at once, for channels and for rules together.
#[derive(Clone)]
pub struct Slots {
    /// 0 is unlimited.
    pub(super) capacity: u32,
    pub(crate) free: Arc<Semaphore>,
}

impl Slots {
    pub fn new(settings: &Settings) -> Self {
        let (capacity, free) = match settings.encoder_capacity {
            Capacity::Jobs(jobs) => (jobs.get(), jobs.get() as usize),
            Capacity::Unlimited => (0, Semaphore::MAX_PERMITS),
            Capacity::ByCores => {
                std::thread::available_parallelism().map_or((1, 1), |cores| (cores.get() as u32, cores.get()))
            }
            Capacity::Off => (1, 0),
        };
        Self { capacity, free: Semaphore::new(free).into() }
    }
}

/// A job's share of its encoder's capacity. A job that only copies never takes it.
pub(super) struct Slot {
    slots: Arc<Semaphore>,
    taken: Option<OwnedSemaphorePermit>,
}

impl Slot {
    pub fn of(slots: Arc<Semaphore>) -> Self {
        Self { slots, taken: None }
    }

    pub fn take(&mut self) -> Result<(), Failure> {
        self.taken = self.taken.take().or_else(|| self.slots.clone().try_acquire_owned().ok());
        self.taken.as_ref().map(drop).ok_or_else(|| Failure::new("CAPACITY", "this encoder is full"))
    }
}

/// Each writes files until its sender is dropped.
pub(super) type Writers = FuturesUnordered<LocalBoxFuture<'static, ()>>;

/// A job, and its way to the coordinator.
#[derive(Clone)]
pub(super) struct JobContext {
    pub encoder: Rc<EncoderContext>,
    pub job: Rc<Job>,
    pub link: mpsc::Sender<Message>,
    /// On the wall clock. Its renditions number their segments from it, so that players can switch between them.
    pub began_millis: u64,
}

impl JobContext {
    pub fn report(&self, message: Message) {
        // A link that is this far behind is about to go down.
        let _ = self.link.try_send(message);
    }
}
