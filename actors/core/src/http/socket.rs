//! A socket as the HTTP service gets it. By itself, that would wait for ever on a client that reads nothing.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

use crate::{context::NodeContext, drain::WaitGuard, limiter::DownloadPermit, socket::Transport};

pub struct HttpSocket {
    pub transport: Transport,
    pub permit: DownloadPermit,
    /// Read from the transport already.
    unread: Bytes,
    node: Arc<NodeContext>,
    /// Set from when an answer first has to wait until all of it is out. A drain waits for that too.
    backlog: Option<(Pin<Box<Sleep>>, WaitGuard)>,
}

impl HttpSocket {
    pub fn new(transport: Transport, unread: Bytes, node: Arc<NodeContext>, permit: DownloadPermit) -> Self {
        Self { transport, permit, unread, node, backlog: None }
    }

    /// With what was read from it and not passed on.
    pub fn into_transport(self) -> (Transport, Bytes) {
        (self.transport, self.unread)
    }

    fn watch<T>(&mut self, cx: &mut Context<'_>, step: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        let limit = self.node.settings.limit_silence.0;
        if step.is_ready() {
            self.backlog.iter_mut().for_each(|(stall, _)| stall.as_mut().reset(Instant::now() + limit));
            return step;
        }
        let (stall, _) =
            self.backlog.get_or_insert_with(|| (Box::pin(sleep(limit)), self.node.drain.connections.guard()));
        ready!(stall.as_mut().poll(cx));
        self.node.metrics.stalled.inc();
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for HttpSocket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.transport).poll_read(cx, buffer);
        }
        // Taken whole, so that its memory is freed once it is read.
        let unread = std::mem::take(&mut self.unread);
        let length = unread.len().min(buffer.remaining());
        buffer.put_slice(&unread[..length]);
        self.unread = unread.slice(length..);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for HttpSocket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.transport).poll_write_vectored(cx, parts);
        self.watch(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.transport).poll_flush(cx);
        self.backlog.take_if(|_| flushed.is_ready());
        self.watch(cx, flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closed = Pin::new(&mut self.transport).poll_shutdown(cx);
        self.watch(cx, closed)
    }
}
