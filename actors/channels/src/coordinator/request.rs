//! A streaming server's request to publish, and why one is denied.

use weir_protocol::control::{BadName, Name};

use weir_core::channel::Origin;

use super::state::WorkerSender;

pub(super) struct Request {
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
