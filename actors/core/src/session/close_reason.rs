//! Why a session ends. Each face maps this to its own wire.

use std::{error::Error, sync::Arc, time::Duration};

use weir_media::MediaError;
use weir_protocol::{
    auth::Denied,
    control::Kill,
    ownership::{Ending, Eviction},
    websocket::close_code,
};

use crate::{budget::OverBudget, feed::WriteError, metrics::Refusal, socket::SocketError, stream::Referral};

#[derive(Debug, thiserror::Error)]
pub enum CloseReason {
    #[error("the client is done")]
    Finished,
    #[error("the relay was sent to another node")]
    Referred(Referral),
    #[error("{0}")]
    Ended(Ending),
    #[error("the stream has another source, or other codecs")]
    SourceChanged,
    #[error(transparent)]
    Socket(#[from] SocketError),
    /// A handshake was begun and not finished in time.
    #[error("{0}")]
    NeverConnected(String),
    #[error(transparent)]
    Media(#[from] MediaError),
    /// The client broke its face's protocol. The face gets its own error back from [`CloseReason::cause`].
    #[error(transparent)]
    Protocol(Box<dyn Error + Send + Sync>),
    #[error("{0}")]
    Unplayable(Arc<str>),
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("{0}")]
    Refused(String),
    /// By the channel's coordinator.
    #[error("{}", if .0.reason.is_empty() { "the coordinator closed this stream" } else { &.0.reason })]
    Killed(Box<Kill>),
    #[error(transparent)]
    Evicted(#[from] Eviction),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("an operator closed this session")]
    Kicked,
    #[error("this node is restarting")]
    Restarting,
}

impl From<OverBudget> for CloseReason {
    fn from(error: OverBudget) -> Self {
        Self::Write(error.into())
    }
}

impl From<Ending> for CloseReason {
    fn from(ending: Ending) -> Self {
        Self::Ended(ending)
    }
}

impl CloseReason {
    pub fn protocol(error: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self::Protocol(error.into())
    }

    /// The error in [`CloseReason::Protocol`], if it has this type.
    pub fn cause<T: Error + 'static>(&self) -> Option<&T> {
        if let Self::Protocol(error) = self { error.downcast_ref() } else { None }
    }

    /// Whether a publisher meant to end its stream. Any other may be back within the grace period.
    pub(crate) fn ends_stream(&self) -> bool {
        self.is_hang_up() || matches!(self, Self::Killed(kill) if !kill.is_replaced)
    }

    /// Whether the client has left on purpose.
    pub(crate) fn is_hang_up(&self) -> bool {
        matches!(self, Self::Finished | Self::Socket(SocketError::Closed(None | Some(close_code::NORMAL))))
    }

    /// The websocket close code. `None` if nothing more can be sent on the connection.
    pub fn close_code(&self) -> Option<u16> {
        Some(match self {
            Self::Socket(SocketError::Broken(_) | SocketError::Stalled) => return None,
            Self::Socket(SocketError::Closed(code)) => code.unwrap_or(close_code::NORMAL),
            Self::Socket(SocketError::Silent) => close_code::GOING_AWAY,
            Self::Socket(SocketError::Frame(frame)) => frame.close_code(),
            Self::Finished | Self::Referred(_) | Self::Ended(Ending::Over) => close_code::NORMAL,
            Self::Ended(Ending::Unreachable) => close_code::TRY_AGAIN,
            Self::Denied(denied) if denied.is_temporary() => close_code::TRY_AGAIN,
            Self::Restarting => close_code::RESTARTING,
            Self::Media(_) => close_code::INVALID_DATA,
            _ => close_code::POLICY,
        })
    }

    /// Whether the client should be told the reason.
    pub fn is_error(&self) -> bool {
        !matches!(
            self,
            Self::Finished
                | Self::Referred(_)
                | Self::Ended(Ending::Over)
                | Self::Restarting
                | Self::Socket(SocketError::Closed(_))
        )
    }

    /// How long the client gets to hang up. At a stream's end, media may still be on its way to a slow viewer.
    pub fn linger(&self) -> Duration {
        Duration::from_secs(if matches!(self, Self::Ended(Ending::Over)) { 15 } else { 2 })
    }

    pub(super) fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Denied(_) => Some(Refusal::Auth),
            Self::Media(_) | Self::Protocol(_) | Self::Unplayable(_) | Self::Socket(SocketError::Frame(_)) => {
                Some(Refusal::Protocol)
            }
            Self::NeverConnected(_) => Some(Refusal::NeverConnected),
            Self::Socket(SocketError::OverBudget(_)) | Self::Write(WriteError::OverBudget(_)) => Some(Refusal::Memory),
            Self::Ended(Ending::Unreachable) => Some(Refusal::Unreachable),
            _ => None,
        }
    }
}
