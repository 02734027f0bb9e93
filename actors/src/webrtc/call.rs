//! What every WebRTC publisher and viewer has, however it was set up.

use std::{convert::Infallible, net::IpAddr, sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, watch},
    time::timeout,
};
use weir_protocol::{
    StreamId,
    ownership::{Ending, Eviction},
    webrtc::{
        SecureError,
        sdp::{Agreement, SdpError},
    },
};

use super::{Port, peer::Peer, port::Seat};
use crate::{
    Node,
    feed::WriteError,
    metrics::Refusal,
    node::BusyGuard,
    sessions::{Card, Command, SessionRole},
    task,
};

const MAX_ADDRESSES: usize = 32;
/// A TURN permission lasts five minutes. This sends it several times within that, in case one is lost.
const PERMIT_EVERY: Duration = Duration::from_secs(60);

/// Why a call ends.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Failure {
    #[error("the client closed it")]
    Closed,
    #[error("the signaling socket was lost")]
    Abandoned,
    #[error("this node is restarting")]
    Restarting,
    #[error("an operator closed this session")]
    Kicked,
    #[error("WebRTC is off on this node")]
    Off,
    #[error("the offer was not answered within 15 s")]
    NoAnswer,
    #[error("the peer did not connect within 15 s; check that UDP reaches this node")]
    NeverConnected,
    #[error("nothing came from the peer for 15 s")]
    Silent,
    #[error("{0}")]
    Ended(Ending),
    #[error("the stream has another source, or other codecs")]
    NewSource,
    #[error("{0}")]
    Unplayable(Arc<str>),
    #[error(transparent)]
    Sdp(#[from] SdpError),
    #[error(transparent)]
    Secure(SecureError),
    #[error(transparent)]
    Evicted(#[from] Eviction),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl From<SecureError> for Failure {
    fn from(error: SecureError) -> Self {
        if matches!(error, SecureError::Closed) { Self::Closed } else { Self::Secure(error) }
    }
}

impl Failure {
    fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Sdp(_) | Self::Secure(_) | Self::NoAnswer | Self::Unplayable(_) => Some(Refusal::Protocol),
            Self::NeverConnected => Some(Refusal::NeverConnected),
            Self::Write(WriteError::OverBudget(_)) => Some(Refusal::Memory),
            Self::Ended(Ending::Unreachable) => Some(Refusal::Unreachable),
            _ => None,
        }
    }
}

/// Reaches a call from outside.
#[derive(Clone)]
pub(super) struct Line {
    hangup: watch::Sender<Option<Failure>>,
    addresses: mpsc::Sender<IpAddr>,
}

impl Line {
    pub fn hang_up(&self, why: Failure) {
        self.hangup.send_modify(|first| _ = first.get_or_insert(why));
    }

    /// The peer's own addresses matter only to a TURN server. Past the limit they are ignored.
    pub fn expect_from(&self, addresses: impl IntoIterator<Item = IpAddr>) {
        addresses.into_iter().for_each(|address| _ = self.addresses.try_send(address));
    }
}

pub(super) struct Call {
    pub node: Arc<Node>,
    pub port: Arc<Port>,
    pub card: Arc<Card>,
    pub line: Line,
    _busy: BusyGuard,
}

/// The peer's addresses as they become known. [`Call::run`] keeps them permitted on the TURN server.
pub(super) struct Supervision(mpsc::Receiver<IpAddr>);

impl Call {
    pub fn open(
        node: &Arc<Node>,
        face: &'static str,
        address: IpAddr,
        role: SessionRole,
        stream: &StreamId,
    ) -> Result<(Self, Supervision), Failure> {
        let port = node.rtc.get().ok_or(Failure::Off)?.clone();
        let (addresses, expected) = mpsc::channel(MAX_ADDRESSES);
        let line = Line { hangup: watch::Sender::new(None), addresses };
        let commanded = line.clone();
        let obey = move |command| {
            commanded.hang_up(if command == Command::Kick { Failure::Kicked } else { Failure::Restarting })
        };
        let card = node.sessions.add(face, address, obey);
        card.set_purpose(role, stream);
        Ok((Self { node: node.clone(), port, card, line, _busy: node.sockets.guard() }, Supervision(expected)))
    }

    pub fn connect(&self, seat: Seat, agreement: &Agreement) -> Peer {
        self.line.expect_from(agreement.addresses.iter().copied().chain([self.card.address]));
        Peer::new(seat, agreement)
    }

    /// Runs `work` until it fails or the call is hung up.
    pub async fn run(
        &self,
        supervision: Supervision,
        work: impl Future<Output = Result<Infallible, Failure>>,
    ) -> Failure {
        let mut hangup = self.line.hangup.subscribe();
        // A task of its own, so that the work's many wake-ups do not poll it.
        let permits = task::spawn(keep_permitted(self.port.clone(), supervision.0));
        let failure = tokio::select! {
            biased;
            Ok(why) = hangup.wait_for(Option::is_some) => why.clone().unwrap_or(Failure::Abandoned),
            Err(failure) = work => failure,
        };
        permits.abort();
        self.note(failure)
    }

    pub fn note(&self, failure: Failure) -> Failure {
        self.node.end_session(&self.card, &failure, failure.refusal());
        failure
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.node.sessions.remove(&self.card);
    }
}

async fn keep_permitted(port: Arc<Port>, mut expected: mpsc::Receiver<IpAddr>) {
    let mut addresses = Vec::new();
    let mut wait = PERMIT_EVERY;
    loop {
        match timeout(wait, expected.recv()).await {
            Ok(Some(address)) if addresses.contains(&address) || addresses.len() == MAX_ADDRESSES => {}
            Ok(Some(address)) => {
                addresses.push(address);
                port.reach.permit(&port, address);
                wait = Duration::from_millis(500);
            }
            Ok(None) => return,
            Err(_) => {
                addresses.iter().for_each(|address| port.reach.permit(&port, *address));
                wait = PERMIT_EVERY.min(wait * 4);
            }
        }
    }
}
