//! A socket without websocket framing.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::{Sleep, sleep, timeout};
use weir_protocol::Keepalive;

use super::{
    merged_reads::MergedReads,
    read::{SocketError, hang_up, poll_scratch},
    send_queue::SendQueue,
    transport::Transport,
};

/// A peer that asks for this much in answers and reads none is dropped.
const MAX_OWNED_BYTES: usize = 1 << 20;

pub struct ByteSocket {
    transport: Transport,
    pub queue: SendQueue,
    /// How long the peer may take nothing.
    pub max_stall: Duration,
    /// Runs while the peer takes nothing.
    stall: Option<Pin<Box<Sleep>>>,
    merged_reads: Option<Box<MergedReads>>,
}

impl ByteSocket {
    pub fn new(transport: Transport) -> Self {
        Self {
            transport,
            queue: SendQueue::default(),
            max_stall: Keepalive::CLIENT.silence,
            stall: None,
            merged_reads: None,
        }
    }

    /// `wait` says how long bytes may gather before they are read. It is not called if this socket cannot do that.
    pub(crate) fn merge_reads(&mut self, wait: impl FnOnce() -> Option<Duration>) {
        if MergedReads::IS_SUPPORTED && self.transport.tcp().is_some() {
            self.merged_reads.get_or_insert_default().wait = wait();
        }
    }

    pub fn poll_read<T>(
        &mut self,
        cx: &mut Context<'_>,
        consume: impl FnOnce(&[u8]) -> T,
    ) -> Poll<Result<T, SocketError>> {
        let polled = poll_scratch(&mut self.transport, cx, |input| (!input.is_empty()).then(|| consume(input)));
        if let (Some(merged), Some(socket)) = (&mut self.merged_reads, self.transport.tcp()) {
            match polled {
                Poll::Ready(_) => merged.has_read = true,
                Poll::Pending => merged.on_empty(socket, cx).map_err(io::Error::from)?,
            }
        }
        let consumed = ready!(polled)?;
        Poll::Ready(consumed.ok_or_else(|| io::Error::from(io::ErrorKind::UnexpectedEof).into()))
    }

    pub fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SocketError>> {
        if self.queue.is_idle() {
            return Poll::Ready(Ok(()));
        }
        let mut progressed = false;
        let flushed = self.queue.poll_flush(&mut self.transport, cx, &mut progressed)?;
        self.stall.take_if(|_| progressed);
        if flushed.is_ready() {
            return Poll::Ready(Ok(()));
        }
        if self.queue.owned_bytes() <= MAX_OWNED_BYTES {
            ready!(self.stall.get_or_insert_with(|| Box::pin(sleep(self.max_stall))).as_mut().poll(cx));
        }
        Poll::Ready(Err(SocketError::Stalled))
    }

    /// Sends what is queued, and hangs up.
    pub async fn linger(&mut self, limit: Duration) {
        let closing = async {
            poll_fn(|cx| self.poll_flush(cx)).await?;
            hang_up(&mut self.transport).await
        };
        // However this ends, there is nothing left to do.
        let _ = timeout(limit, closing).await;
    }
}
