//! Reads a client's requests from its websocket.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
};

use weir_core::{
    CloseReason,
    socket::{Incoming, WebSocket},
};
use weir_protocol::fragments::{Request, Server};

pub(super) struct Requests {
    pub socket: WebSocket,
    protocol: Server,
    max_fragment: usize,
}

impl Requests {
    pub fn new(socket: WebSocket, max_fragment: usize) -> Self {
        Self { socket, protocol: Server::default(), max_fragment }
    }

    /// Sends what is queued while it waits. Safe to cancel.
    pub async fn next(&mut self) -> Result<Request, CloseReason> {
        poll_fn(|cx| {
            let request = self.poll_next(cx);
            if request.is_pending() {
                ready!(self.socket.poll_send(cx))?;
            }
            request
        })
        .await
    }

    pub fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Result<Request, CloseReason>> {
        loop {
            let request = match ready!(self.socket.poll_receive(cx))? {
                Incoming::Text(text) => self.protocol.text(&text),
                Incoming::Binary(data) => self.protocol.binary(data).map(Some),
            };
            self.socket.set_binary_limit(if self.protocol.expects_binary() { self.max_fragment } else { 0 });
            if let Some(request) = request.map_err(CloseReason::protocol)? {
                return Poll::Ready(Ok(request));
            }
        }
    }
}
