//! One peer's connection: its path, its encryption, and whether it is still there.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use tokio::time::{Sleep, sleep, sleep_until};
use weir_core::{CloseReason, socket::SocketError};
use weir_protocol::webrtc::{Datagrams, Plain, Secure, SecureError, sdp::Agreement};

use super::{ice_table::Inbound, mux::IceEndpoint, path::Path};

const FULL_BUFFER_PAUSE: Duration = Duration::from_millis(1);

pub(super) struct Peer {
    pub secure: Secure,
    endpoint: IceEndpoint,
    path: Option<Path>,
    gives_up_at: Instant,
    timer: Pin<Box<Sleep>>,
    blocked: Option<Blocked>,
}

/// Datagrams that wait for room in the socket's buffer, so that a burst to many viewers is not lost in this host.
struct Blocked {
    path: Path,
    datagrams: Datagrams,
    runs_sent: usize,
    pause: Pin<Box<Sleep>>,
}

fn close_reason(error: SecureError) -> CloseReason {
    if matches!(error, SecureError::Closed) { CloseReason::Finished } else { CloseReason::protocol(error) }
}

impl Peer {
    pub fn new(endpoint: IceEndpoint, agreement: &Agreement) -> Self {
        let secure = Secure::new(&endpoint.mux.identity, agreement);
        let gives_up_at = Instant::now() + endpoint.mux.peer_timeout;
        let timer = Box::pin(sleep_until(gives_up_at.into()));
        Self { secure, endpoint, path: None, gives_up_at, timer, blocked: None }
    }

    /// Ready with what the peer sent, and when it arrived.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Result<(Plain, Instant), CloseReason>> {
        loop {
            let inbound = match self.endpoint.inbox.poll_recv(cx) {
                Poll::Ready(Some(inbound)) => Some(inbound),
                _ => ready!(self.timer.as_mut().poll(cx).map(|()| None)),
            };
            // Resetting the timer for every packet would cost more than letting it fire early.
            let keeps_timer = inbound.is_some() && self.secure.is_connected();
            let received = match inbound {
                Some(inbound) => self.read(inbound),
                None => self.tick(Instant::now()).map(|()| None),
            };
            self.send_now();
            if !keeps_timer {
                let deadline =
                    self.secure.deadline().map_or(self.gives_up_at, |deadline| deadline.min(self.gives_up_at));
                self.timer.as_mut().reset(deadline.into());
            }
            if let Some(received) = received? {
                return Poll::Ready(Ok(received));
            }
        }
    }

    /// Ready once all that is queued has been sent.
    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mux = &self.endpoint.mux;
        loop {
            if let Some(blocked) = &mut self.blocked {
                ready!(blocked.pause.as_mut().poll(cx));
                if !mux.send_all(blocked.path, &blocked.datagrams, &mut blocked.runs_sent) {
                    blocked.pause = Box::pin(sleep(FULL_BUFFER_PAUSE));
                    continue;
                }
                self.blocked = None;
            }
            let Some(path) = self.path else { return Poll::Ready(()) };
            let datagrams = self.secure.take_datagrams();
            let mut runs_sent = 0;
            if datagrams.is_empty() || mux.send_all(path, &datagrams, &mut runs_sent) {
                return Poll::Ready(());
            }
            self.blocked = Some(Blocked { path, datagrams, runs_sent, pause: Box::pin(sleep(FULL_BUFFER_PAUSE)) });
        }
    }

    /// For small datagrams that may be lost.
    pub fn send_now(&mut self) {
        let Some(path) = self.path else { return };
        self.secure.take_datagrams().runs(1).for_each(|(datagram, _)| self.endpoint.mux.send(path, datagram));
    }

    fn read(&mut self, inbound: Inbound) -> Result<Option<(Plain, Instant)>, CloseReason> {
        let received = match inbound {
            Inbound::Checked { path, is_nomination } => {
                self.path = self.path.filter(|_| !is_nomination).or(Some(path));
                self.secure.path_found(Instant::now()).map_err(close_reason)?;
                None
            }
            Inbound::Datagram { path, data, at } => {
                let was_connected = self.secure.is_connected();
                let plain = self.secure.read(&data, at).map_err(close_reason)?;
                self.endpoint.mux.metrics.connections.inc_by((self.secure.is_connected() && !was_connected).into());
                // A peer changes paths by using another. Once there are keys, only what decrypts is believed.
                if plain.is_none() && self.secure.is_connected() {
                    return Ok(None);
                }
                self.path = Some(path);
                plain.map(|plain| (plain, at))
            }
        };
        if self.secure.is_connected() {
            self.gives_up_at = Instant::now() + self.endpoint.mux.peer_timeout;
        }
        Ok(received)
    }

    fn tick(&mut self, now: Instant) -> Result<(), CloseReason> {
        if now < self.gives_up_at {
            return self.secure.tick(now).map_err(close_reason);
        }
        Err(match self.secure.is_connected() {
            true => SocketError::Silent.into(),
            false => CloseReason::NeverConnected(format!(
                "the peer did not connect within {} s; check that UDP reaches this node, or set rtc.tcp_listen",
                self.endpoint.mux.peer_timeout.as_secs_f64()
            )),
        })
    }
}

impl Drop for Peer {
    /// Tells the peer at once, rather than leave it to its own timeout.
    fn drop(&mut self) {
        self.secure.close(Instant::now());
        self.send_now();
    }
}
