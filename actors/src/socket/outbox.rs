//! What a websocket has yet to send: at most one shared item, and then its own small messages.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::io::{AsyncWrite, Interest};
use weir_protocol::websocket::{End, Opcode, put_close, put_frame};

use super::Transport;
use crate::feed::Item;

/// Past this, only the latest ping is answered, so a peer that pings and never reads cannot grow the queue.
const PONG_ROOM: usize = 4096;

pub(super) struct Outbox {
    end: End,
    item: Option<Arc<Item>>,
    queued: Vec<u8>,
    /// How much of the item, or without one of `queued`, has been sent.
    sent: usize,
    late_pong: Option<Bytes>,
    /// TLS may hold bytes back until it is flushed.
    unflushed: bool,
    is_closed: bool,
}

impl Outbox {
    pub fn new(end: End) -> Self {
        Self { end, item: None, queued: Vec::new(), sent: 0, late_pong: None, unflushed: false, is_closed: false }
    }

    pub fn is_idle(&self) -> bool {
        !self.unflushed
    }

    pub fn begin(&mut self, item: Arc<Item>) {
        debug_assert!(self.is_idle(), "an item overtook queued messages");
        self.item = Some(item);
        self.unflushed = true;
    }

    pub fn queue(&mut self, opcode: Opcode, payload: &[u8]) {
        if !self.is_closed {
            let mask = self.mask();
            put_frame(&mut self.queued, opcode, payload, mask);
            self.unflushed = true;
        }
    }

    pub fn pong(&mut self, payload: Bytes) {
        if self.queued.len() < PONG_ROOM { self.queue(Opcode::Pong, &payload) } else { self.late_pong = Some(payload) }
    }

    pub fn close(&mut self, code: u16, reason: &str) {
        if !self.is_closed {
            let mask = self.mask();
            put_close(&mut self.queued, code, reason, mask);
            (self.unflushed, self.is_closed) = (true, true);
        }
    }

    pub fn poll_flush(
        &mut self,
        transport: &mut Transport,
        cx: &mut Context<'_>,
        progressed: &mut bool,
    ) -> Poll<io::Result<()>> {
        while self.item.is_some() || !self.queued.is_empty() {
            let (written, total) = match &self.item {
                Some(item) => (ready!(poll_write_item(transport, cx, item, self.sent))?, item.len()),
                None => {
                    (ready!(Pin::new(&mut *transport).poll_write(cx, &self.queued[self.sent..]))?, self.queued.len())
                }
            };
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            *progressed = true;
            self.sent += written;
            if self.sent == total {
                self.sent = 0;
                if self.item.take().is_none() {
                    self.queued = Vec::new();
                    self.late_pong.take().into_iter().for_each(|payload| self.pong(payload));
                }
            }
        }
        ready!(Pin::new(transport).poll_flush(cx))?;
        (self.unflushed, *progressed) = (false, true);
        Poll::Ready(Ok(()))
    }

    fn mask(&self) -> Option<[u8; 4]> {
        (self.end == End::Client).then(|| fastrand::u32(..).to_ne_bytes())
    }
}

fn poll_write_item(
    transport: &mut Transport,
    cx: &mut Context<'_>,
    item: &Item,
    from: usize,
) -> Poll<io::Result<usize>> {
    if let (Transport::Plain(socket), Some(spooled)) = (&*transport, &item.spooled) {
        loop {
            ready!(socket.poll_write_ready(cx))?;
            match socket.try_io(Interest::WRITABLE, || spooled.send(socket, from)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }
    let head = item.head.get(from..).unwrap_or_default();
    let data = &item.payload.data()[from.saturating_sub(item.head.len())..];
    Pin::new(transport).poll_write_vectored(cx, &[IoSlice::new(head), IoSlice::new(data)])
}
