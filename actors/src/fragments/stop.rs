//! Why a session stops, and what its client, the metrics and the log are told of it.

use std::time::Duration;

use weir_protocol::{
    Epoch, Instance,
    auth::Denied,
    custody::{Ending, Eviction},
    fragments::{ErrorCode, Fault, Message},
    websocket::close_code,
};

use crate::{feed::WriteError, metrics::Refusal, socket::SocketError};

/// How long a client gets to read the last messages and hang up.
const LINGER: Duration = Duration::from_secs(2);
/// At a stream's end, the last fragments may still be on their way to a slow viewer.
const LINGER_FOR_MEDIA: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub(super) enum Stop {
    #[error("the client is done")]
    Finished,
    #[error("the stream is {0:?}")]
    Ended(Ending),
    #[error(transparent)]
    Socket(#[from] SocketError),
    #[error(transparent)]
    Violation(#[from] Fault),
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error(transparent)]
    Evicted(#[from] Eviction),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("an operator closed this session")]
    Kicked(ErrorCode),
    #[error("this node is restarting")]
    Restarting,
    #[error("the stream has a newer source")]
    Source(Epoch),
    #[error("this node feeds enough relays")]
    Redirect(Instance),
}

pub(super) struct Farewell {
    pub message: Option<Message>,
    pub code: u16,
    pub patience: Duration,
}

impl Stop {
    /// `None` if the connection is past talking to.
    ///
    /// Players give up for good on `E` and on `CLOSE`, and reconnect after a bare close. So whatever
    /// another try could mend gets only a close code.
    pub fn farewell(&self) -> Option<Farewell> {
        let error = |code| Some(Message::Error(Fault::new(code, self)));
        let (message, code) = match self {
            Self::Socket(SocketError::Broken(_) | SocketError::Stalled) => return None,
            Self::Socket(SocketError::Closed(code)) => (None, code.unwrap_or(close_code::NORMAL)),
            Self::Socket(SocketError::Silent) => (None, close_code::GOING_AWAY),
            Self::Socket(SocketError::Frame(frame)) => (error(ErrorCode::Protocol), frame.close_code()),
            Self::Socket(SocketError::OverBudget(_))
            | Self::Write(_)
            | Self::Evicted(_)
            | Self::Denied(Denied::PublishingOff) => (error(ErrorCode::Push), close_code::POLICY),
            Self::Denied(_) => (error(ErrorCode::Auth), close_code::POLICY),
            Self::Kicked(code) => (error(*code), close_code::POLICY),
            Self::Violation(fault) => (Some(Message::Error(fault.clone())), close_code::POLICY),
            Self::Finished => (None, close_code::NORMAL),
            Self::Ended(Ending::Over) => (Some(Message::Close), close_code::NORMAL),
            Self::Ended(Ending::Unreachable) => (None, close_code::TRY_AGAIN),
            Self::Restarting => (None, close_code::RESTARTING),
            Self::Source(epoch) => (Some(Message::Source(*epoch)), close_code::NORMAL),
            Self::Redirect(node) => (Some(Message::Redirect(*node)), close_code::NORMAL),
        };
        Some(Farewell {
            message,
            code,
            patience: if matches!(self, Self::Ended(Ending::Over)) { LINGER_FOR_MEDIA } else { LINGER },
        })
    }

    pub fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Denied(_) => Some(Refusal::Auth),
            Self::Violation(_) | Self::Socket(SocketError::Frame(_)) => Some(Refusal::Protocol),
            Self::Socket(SocketError::OverBudget(_)) | Self::Write(WriteError::OverBudget(_)) => Some(Refusal::Memory),
            Self::Ended(Ending::Unreachable) => Some(Refusal::Unreachable),
            _ => None,
        }
    }
}
