//! A websocket whose owner drives it. The server's sessions, the relays and the command line share it.

mod dial;
mod hosted;
mod http;
mod outbox;
mod parcels;
mod plain;
mod transport;

use std::{
    cell::RefCell,
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

pub(crate) use self::{dial::connect, plain::ByteSocket};
use bytes::{Buf, Bytes};
pub use dial::{DialError, crypto, dial, http_client, prepare_dialer};
pub(crate) use hosted::{explain, host_actor};
pub use http::HttpSocket;
pub(crate) use parcels::{PARCELS_PER_WRITE, Parcels};
use tokio::{
    io::{AsyncRead, AsyncWriteExt, ReadBuf},
    time::{Sleep, sleep_until, timeout},
};
pub use transport::Transport;
use weir_protocol::{
    Due, Framing, Keepalive, Liveness,
    websocket::{Decoder, End, FrameError, Limits, Message, Opcode},
};

use self::outbox::Outbox;
use crate::{
    budget::{Budget, Charge, OverBudget},
    feed::Item,
};

/// For protocols that have no heartbeat of their own.
pub(crate) const PING: &str = "";

thread_local! {
    /// All sockets of a thread read through this one buffer.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; 128 * 1024].into());
}

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("the other end closed the connection{}", .0.map(|code| format!(" (code {code})")).unwrap_or_default())]
    Closed(Option<u16>),
    #[error("the connection broke: {0}")]
    Broken(#[from] io::Error),
    #[error("the other end went silent")]
    Silent,
    #[error("the other end stopped reading")]
    Stalled,
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error(transparent)]
    OverBudget(#[from] OverBudget),
}

pub enum Incoming {
    Text(String),
    Binary(Bytes),
}

pub struct WebSocket {
    transport: Transport,
    decoder: Decoder,
    /// Read from the socket, and not decoded yet.
    unread: Bytes,
    /// Pays for the message that is being received.
    charge: Option<Charge>,
    outbox: Outbox,
    blocked_since: Option<Instant>,
    heartbeat: &'static str,
    bears_silence: bool,
    liveness: Liveness,
    timer: Pin<Box<Sleep>>,
}

impl WebSocket {
    /// `unread` came along with the handshake. `heartbeat` is sent whenever nothing else has been.
    pub fn new(transport: Transport, end: End, unread: &[u8], limits: Limits, heartbeat: &'static str) -> Self {
        let liveness = Liveness::new(Keepalive::CLIENT, Instant::now());
        Self {
            transport,
            decoder: Decoder::new(end, limits),
            unread: Bytes::copy_from_slice(unread),
            charge: None,
            outbox: Outbox::new(end),
            blocked_since: None,
            heartbeat,
            bears_silence: false,
            timer: Box::pin(sleep_until(liveness.deadline().into())),
            liveness,
        }
    }

    pub(crate) fn charge_to(&mut self, budget: &Arc<Budget>) {
        self.charge = Some(Charge::empty(budget));
    }

    pub fn set_keepalive(&mut self, keepalive: Keepalive) {
        self.liveness.keepalive = keepalive;
        self.timer.as_mut().reset(self.liveness.deadline().into());
    }

    /// For a peer that need not ever speak. If it is gone, sending to it tells.
    pub(crate) fn bear_silence(&mut self) {
        self.bears_silence = true;
    }

    /// Whether so many answers are unsent that no more requests should be read.
    pub(crate) fn is_clogged(&self) -> bool {
        self.outbox.parcels.own_bytes() > 64 << 10
    }

    pub fn set_binary_limit(&mut self, bytes: usize) {
        self.decoder.limits.binary = bytes;
    }

    pub fn is_zero_copy(&self) -> bool {
        matches!(self.transport, Transport::Plain(_))
    }

    pub fn send_text(&mut self, text: impl ToString) {
        self.outbox.queue(Opcode::Text, text.to_string().as_bytes());
    }

    pub fn send_binary(&mut self, data: &[u8]) {
        self.outbox.queue(Opcode::Binary, data);
    }

    pub(crate) fn send_item(&mut self, item: Arc<Item>, framing: Framing) {
        self.outbox.share(item, framing);
    }

    /// Nothing is sent after this. The peer's messages can still be read.
    pub fn send_close(&mut self, code: u16, reason: &str) {
        self.outbox.close(code, reason);
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SocketError>> {
        if self.outbox.parcels.is_idle() {
            return Poll::Ready(Ok(()));
        }
        let mut progressed = false;
        let flushed = self.outbox.poll_flush(&mut self.transport, cx, &mut progressed);
        let now = Instant::now();
        if progressed {
            self.liveness.sent(now);
            self.blocked_since = None;
        }
        if flushed.is_pending() {
            self.blocked_since.get_or_insert(now);
        }
        flushed.map_err(Into::into)
    }

    /// Answers pings by itself.
    pub fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<Result<Incoming, SocketError>> {
        loop {
            let message = if self.unread.is_empty() { ready!(self.poll_read(cx))? } else { self.decode_unread()? };
            // Text is left out, so that a full budget never fails a heartbeat.
            let held = Some(self.decoder.buffered()).filter(|held| *held > self.decoder.limits.text);
            self.charge.iter_mut().try_for_each(|charge| charge.resize(held.unwrap_or(0)))?;
            match message {
                Some(Message::Text(text)) => return Poll::Ready(Ok(Incoming::Text(text))),
                Some(Message::Binary(data)) => return Poll::Ready(Ok(Incoming::Binary(data))),
                Some(Message::Close(code)) => return Poll::Ready(Err(SocketError::Closed(code))),
                Some(Message::Ping(payload)) => self.outbox.pong(payload),
                Some(Message::Pong(_)) | None => {}
            }
        }
    }

    /// Queues heartbeats, and is ready only when the peer is dead. Flush afterwards.
    pub fn poll_pulse(&mut self, cx: &mut Context<'_>) -> Poll<SocketError> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            if self.bears_silence {
                self.liveness.heard(now);
            }
            match (self.liveness.due(now), self.blocked_since) {
                (Some(Due::Dead), _) => return Poll::Ready(SocketError::Silent),
                (_, Some(since)) if now >= since + self.liveness.keepalive.silence => {
                    return Poll::Ready(SocketError::Stalled);
                }
                (Some(Due::Heartbeat), None) if self.heartbeat == PING => self.outbox.queue(Opcode::Ping, &[]),
                (Some(Due::Heartbeat), None) => self.send_text(self.heartbeat),
                _ => {}
            }
            self.timer.as_mut().reset(self.liveness.deadline().into());
        }
    }

    /// The next message, while sending what is queued and keeping the connection alive. Safe to cancel.
    pub async fn receive(&mut self) -> Result<Incoming, SocketError> {
        poll_fn(|cx| {
            let received = self.poll_receive(cx);
            if received.is_pending() {
                ready!(self.poll_send(cx))?;
            }
            received
        })
        .await
    }

    /// Sends what is queued. Safe to cancel.
    pub async fn flush(&mut self) -> Result<(), SocketError> {
        poll_fn(|cx| {
            // Nothing is being read, so the peer's silence says nothing.
            self.liveness.heard(Instant::now());
            self.poll_send(cx)
        })
        .await
    }

    /// Sends what is queued, and hangs up.
    pub async fn linger(&mut self, patience: Duration) {
        self.charge = None;
        self.decoder.discard();
        let parting = async {
            poll_fn(|cx| self.poll_flush(cx)).await?;
            hang_up(&mut self.transport).await
        };
        // However this ends, there is nothing left to do.
        let _ = timeout(patience, parting).await;
    }

    pub(crate) fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SocketError>> {
        match self.poll_pulse(cx) {
            Poll::Ready(error) => Poll::Ready(Err(error)),
            Poll::Pending => self.poll_flush(cx),
        }
    }

    fn decode_unread(&mut self) -> Result<Option<Message>, FrameError> {
        let mut input = &self.unread[..];
        let message = self.decoder.decode(&mut input)?;
        match input.len() {
            0 => self.unread = Bytes::new(),
            left => self.unread.advance(self.unread.len() - left),
        }
        Ok(message)
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Message>, SocketError>> {
        let decode = |mut input: &[u8]| {
            if input.is_empty() {
                return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
            }
            self.liveness.heard(Instant::now());
            let message = self.decoder.decode(&mut input)?;
            self.unread = Bytes::copy_from_slice(input);
            Ok(message)
        };
        Poll::Ready(ready!(poll_scratch(&mut self.transport, cx, decode))?)
    }
}

fn poll_scratch<T>(
    transport: &mut Transport,
    cx: &mut Context<'_>,
    consume: impl FnOnce(&[u8]) -> T,
) -> Poll<io::Result<T>> {
    SCRATCH.with_borrow_mut(|scratch| {
        let mut buffer = ReadBuf::new(scratch);
        ready!(Pin::new(transport).poll_read(cx, &mut buffer))?;
        Poll::Ready(Ok(consume(buffer.filled())))
    })
}

/// Waits for the peer to hang up too. Closing with unread input would reset the connection, and the peer could
/// lose the last messages.
async fn hang_up(transport: &mut Transport) -> Result<(), SocketError> {
    transport.shutdown().await?;
    while poll_fn(|cx| poll_scratch(transport, cx, |input| !input.is_empty())).await? {}
    Ok(())
}
