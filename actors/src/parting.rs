//! Why a session ends, and what its client, the metrics and the log are told of it.

use std::{sync::Arc, time::Duration};

use weir_media::MediaError;
use weir_protocol::{
    auth::Denied,
    control::Kill,
    fragments::Fault,
    ownership::{Ending, Eviction},
    rtmp::RtmpError,
    websocket::close_code,
};

use crate::{
    Node,
    budget::OverBudget,
    feed::WriteError,
    metrics::Refusal,
    sessions::{Card, SessionRole},
    socket::SocketError,
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Parting {
    #[error("the client is done")]
    Finished,
    #[error("the relay was sent to another node")]
    Referred,
    #[error("{0}")]
    Ended(Ending),
    #[error(transparent)]
    Socket(#[from] SocketError),
    #[error(transparent)]
    Media(#[from] MediaError),
    #[error(transparent)]
    Rtmp(#[from] RtmpError),
    #[error(transparent)]
    Violation(#[from] Fault),
    #[error("{0}")]
    Unplayable(Arc<str>),
    #[error(transparent)]
    Denied(#[from] Denied),
    #[error("{0}")]
    Refused(String),
    #[error("{}", if .0.reason.is_empty() { "the coordinator closed this stream" } else { &.0.reason })]
    Killed(Kill),
    #[error(transparent)]
    Evicted(#[from] Eviction),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("an operator closed this session")]
    Kicked,
    #[error("this node is restarting")]
    Restarting,
}

impl From<OverBudget> for Parting {
    fn from(error: OverBudget) -> Self {
        Self::Write(error.into())
    }
}

impl Parting {
    /// Whether a publisher meant to end its stream. Any other may be back within the grace period.
    pub fn is_farewell(&self) -> bool {
        matches!(
            self,
            Self::Finished
                | Self::Killed(Kill { is_replaced: false, .. })
                | Self::Socket(SocketError::Closed(None | Some(close_code::NORMAL)))
        )
    }

    /// `None` if the connection is past talking to.
    pub fn close_code(&self) -> Option<u16> {
        Some(match self {
            Self::Socket(SocketError::Broken(_) | SocketError::Stalled) => return None,
            Self::Socket(SocketError::Closed(code)) => code.unwrap_or(close_code::NORMAL),
            Self::Socket(SocketError::Silent) => close_code::GOING_AWAY,
            Self::Socket(SocketError::Frame(frame)) => frame.close_code(),
            Self::Finished | Self::Referred | Self::Ended(Ending::Over) => close_code::NORMAL,
            Self::Ended(Ending::Unreachable) => close_code::TRY_AGAIN,
            Self::Restarting => close_code::RESTARTING,
            Self::Media(_) | Self::Rtmp(_) => close_code::INVALID_DATA,
            _ => close_code::POLICY,
        })
    }

    /// Whether the client is owed a reason.
    pub fn is_fault(&self) -> bool {
        !matches!(
            self,
            Self::Finished
                | Self::Referred
                | Self::Ended(Ending::Over)
                | Self::Restarting
                | Self::Socket(SocketError::Closed(_))
        )
    }

    /// How long the client gets to hang up. At a stream's end, media may still be on its way to a slow viewer.
    pub fn linger(&self) -> Duration {
        Duration::from_secs(if matches!(self, Self::Ended(Ending::Over)) { 15 } else { 2 })
    }

    fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Denied(_) => Some(Refusal::Auth),
            Self::Media(_)
            | Self::Rtmp(_)
            | Self::Violation(_)
            | Self::Unplayable(_)
            | Self::Socket(SocketError::Frame(_)) => Some(Refusal::Protocol),
            Self::Socket(SocketError::OverBudget(_)) | Self::Write(WriteError::OverBudget(_)) => Some(Refusal::Memory),
            Self::Ended(Ending::Unreachable) => Some(Refusal::Unreachable),
            _ => None,
        }
    }
}

impl Node {
    pub(crate) fn part_with(&self, card: &Card, why: &Parting) {
        self.metrics.stalled.inc_by(matches!(why, Parting::Socket(SocketError::Stalled)).into());
        self.end_session(card, why, why.refusal().filter(|_| card.role() != SessionRole::Relay));
    }
}
