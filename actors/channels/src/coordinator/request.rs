//! A streaming server's request to publish, and why one is denied.

use std::sync::Arc;

use tokio::sync::Semaphore;
use weir_protocol::control::{BadName, Name};

use weir_core::channel::Origin;

use super::state::WorkerSender;

/// The requests of one server that wait for an answer.
#[derive(Clone)]
pub(super) struct RequestQueue {
    pub places: Arc<Semaphore>,
    /// For those that are being verified and placed, so that a storm does not reach the application all at once.
    pub turns: Arc<Semaphore>,
}

impl Default for RequestQueue {
    fn default() -> Self {
        Self { places: Semaphore::new(4096).into(), turns: Semaphore::new(256).into() }
    }
}

pub(super) struct Request {
    pub queue: RequestQueue,
    pub server: u64,
    pub origin: Origin,
    pub tell: WorkerSender,
    pub request: String,
    pub channel: Name,
    pub key: Name,
    pub address: String,
}

#[derive(Debug, Clone, Copy, thiserror::Error)]
pub(super) enum Denial {
    #[error("the key is not valid for this channel")]
    Key,
    #[error("the key could not be verified")]
    Unverified,
    #[error("the application named a channel that cannot be: {0}")]
    BadChannel(BadName),
    #[error("the channel is live already")]
    Live,
    #[error("no encoder has room")]
    NoEncoder,
    #[error("too many publishes are waiting for an answer")]
    Busy,
}
