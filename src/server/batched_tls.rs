//! Gathers HTTP/2 frames into large writes. The h2 crate flushes after each frame of 16 KiB, which would cost a system
//! call and a packet each.

use std::{
    cell::RefCell,
    io::{self, IoSlice, Write},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;
use weir_core::{http::HttpSocket, socket::Transport};

/// Records wait in the TLS session until that is full. The socket's owner must flush it when there is no more to write.
pub struct BatchedTls<'a>(pub &'a RefCell<HttpSocket>);

impl AsyncRead for BatchedTls<'_> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_read(cx, buffer)
    }
}

impl AsyncWrite for BatchedTls<'_> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let socket = &mut *self.0.borrow_mut();
        match enqueue(socket, parts).transpose()? {
            None => Pin::new(socket).poll_write_vectored(cx, parts),
            Some(0) => {
                ready!(Pin::new(&mut *socket).poll_flush(cx))?;
                Poll::Ready(enqueue(socket, parts).unwrap_or(Ok(0)))
            }
            Some(taken) => Poll::Ready(Ok(taken)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.borrow_mut()).poll_shutdown(cx)
    }
}

/// Encrypts as much as the session has room for. `None` without TLS.
fn enqueue(socket: &mut HttpSocket, parts: &[IoSlice<'_>]) -> Option<io::Result<usize>> {
    let Transport::Tls(stream) = &mut socket.transport else { return None };
    let TlsStream::Server(stream) = &mut **stream else { return None };
    Some(stream.get_mut().1.writer().write_vectored(parts))
}
