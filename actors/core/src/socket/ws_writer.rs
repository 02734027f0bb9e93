//! A websocket's side of sending: framing, masks, pongs and the close.

use std::{
    io,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use weir_protocol::{
    Framing,
    websocket::{End, Opcode, put_close, put_frame},
};

use super::{send_queue::SendQueue, transport::Transport};
use crate::feed::Item;

/// Past this, only the latest ping is answered, so a peer that pings and never reads cannot grow the queue.
const PONG_ROOM: usize = 4096;

pub(super) struct WsWriter {
    end: End,
    pub queue: SendQueue,
    late_pong: Option<Bytes>,
    is_closed: bool,
}

impl WsWriter {
    pub fn new(end: End) -> Self {
        Self { end, queue: SendQueue::default(), late_pong: None, is_closed: false }
    }

    pub fn share(&mut self, item: Arc<Item>, framing: Option<&'static Framing>) {
        if !self.is_closed {
            self.queue.push_shared(item, framing);
        }
    }

    pub fn send(&mut self, opcode: Opcode, payload: &[u8]) {
        self.put(|bytes, mask| put_frame(bytes, opcode, payload, mask));
    }

    pub fn pong(&mut self, payload: Bytes) {
        if self.queue.owned_bytes() < PONG_ROOM {
            self.send(Opcode::Pong, &payload)
        } else {
            self.late_pong = Some(payload)
        }
    }

    pub fn close(&mut self, code: u16, reason: &str) {
        self.put(|bytes, mask| put_close(bytes, code, reason, mask));
        self.is_closed = true;
    }

    pub fn poll_flush(
        &mut self,
        transport: &mut Transport,
        cx: &mut Context<'_>,
        progressed: &mut bool,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.queue.poll_flush(transport, cx, progressed))?;
            let Some(payload) = self.late_pong.take() else { return Poll::Ready(Ok(())) };
            self.pong(payload);
        }
    }

    fn put(&mut self, frame: impl FnOnce(&mut Vec<u8>, Option<[u8; 4]>)) {
        if !self.is_closed {
            let mut bytes = Vec::new();
            frame(&mut bytes, (self.end == End::Client).then(|| fastrand::u32(..).to_ne_bytes()));
            self.queue.push_bytes(bytes);
        }
    }
}
