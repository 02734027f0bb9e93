//! A websocket: its reads, its writes and its heartbeats.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use tokio::time::{Sleep, sleep_until, timeout};
use weir_protocol::{
    Due, Framing, Keepalive, Liveness,
    websocket::{Decoder, End, FrameError, Limits, Message, Opcode},
};

use super::{
    read::{SocketError, hang_up, poll_scratch},
    transport::Transport,
    ws_writer::WsWriter,
};
use crate::{
    budget::{Budget, Charge},
    feed::Item,
};

/// The heartbeat of a protocol that has none of its own: a websocket ping is sent.
pub const PING: &str = "";

pub enum Incoming {
    Text(String),
    Binary(Bytes),
}

pub struct WebSocket {
    transport: Transport,
    decoder: Decoder,
    /// Read from the socket, and not decoded yet.
    unread: Bytes,
    /// Charges the memory budget for the message that is being received.
    charge: Option<Charge>,
    writer: WsWriter,
    blocked_since: Option<Instant>,
    heartbeat: &'static str,
    allows_silence: bool,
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
            writer: WsWriter::new(end),
            blocked_since: None,
            heartbeat,
            allows_silence: false,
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

    /// For a peer that need not ever send. If it is gone, a write to it fails.
    pub fn allow_silence(&mut self) {
        self.allows_silence = true;
    }

    /// Whether so many answers are unsent that no more requests should be read.
    pub fn is_backlogged(&self) -> bool {
        self.writer.queue.owned_bytes() > 64 << 10
    }

    pub fn set_binary_limit(&mut self, bytes: usize) {
        self.decoder.limits.binary = bytes;
    }

    pub fn is_zero_copy(&self) -> bool {
        matches!(self.transport, Transport::Plain(_))
    }

    pub fn send_text(&mut self, text: impl ToString) {
        self.writer.send(Opcode::Text, text.to_string().as_bytes());
    }

    pub fn send_binary(&mut self, data: &[u8]) {
        self.writer.send(Opcode::Binary, data);
    }

    /// Sends an item as the fragment protocol frames it.
    pub fn send_item(&mut self, item: Arc<Item>) {
        self.writer.share(item, None);
    }

    pub fn send_frame(&mut self, item: Arc<Item>, framing: &'static Framing) {
        self.writer.share(item, Some(framing));
    }

    /// Nothing is sent after this. The peer's messages can still be read.
    pub fn send_close(&mut self, code: u16, reason: &str) {
        self.writer.close(code, reason);
    }

    /// What the socket has taken since the last call.
    pub fn take_written(&mut self) -> usize {
        self.writer.queue.take_written()
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SocketError>> {
        if self.writer.queue.is_idle() {
            return Poll::Ready(Ok(()));
        }
        let mut progressed = false;
        let flushed = self.writer.poll_flush(&mut self.transport, cx, &mut progressed);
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
                Some(Message::Ping(payload)) => self.writer.pong(payload),
                Some(Message::Pong(_)) | None => {}
            }
        }
    }

    /// Queues heartbeats, and fails when the peer is dead. Flush afterwards.
    pub fn check_keepalive(&mut self, cx: &mut Context<'_>) -> Result<(), SocketError> {
        if let Poll::Ready(error) = self.poll_keepalive(cx) { Err(error) } else { Ok(()) }
    }

    fn poll_keepalive(&mut self, cx: &mut Context<'_>) -> Poll<SocketError> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            if self.allows_silence {
                self.liveness.heard(now);
            }
            match (self.liveness.due(now), self.blocked_since) {
                (Some(Due::Dead), _) => return Poll::Ready(SocketError::Silent),
                (_, Some(since)) if now >= since + self.liveness.keepalive.silence => {
                    return Poll::Ready(SocketError::Stalled);
                }
                (Some(Due::Heartbeat), None) if self.heartbeat == PING => self.writer.send(Opcode::Ping, &[]),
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
    pub async fn linger(&mut self, limit: Duration) {
        self.charge = None;
        self.decoder.discard();
        let closing = async {
            poll_fn(|cx| self.poll_flush(cx)).await?;
            hang_up(&mut self.transport).await
        };
        // However this ends, there is nothing left to do.
        let _ = timeout(limit, closing).await;
    }

    pub fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SocketError>> {
        self.check_keepalive(cx)?;
        self.poll_flush(cx)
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
