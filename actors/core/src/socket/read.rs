//! What every kind of socket has: its errors, a shared read buffer, and a clean close.

use std::{
    cell::RefCell,
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWriteExt, ReadBuf};
use weir_protocol::websocket::FrameError;

use super::transport::Transport;
use crate::budget::OverBudget;

pub(super) const SCRATCH_BYTES: usize = 128 << 10;

thread_local! {
    /// All sockets of a thread read through this one buffer.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; SCRATCH_BYTES].into());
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

pub(super) fn poll_scratch<T>(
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
pub(super) async fn hang_up(transport: &mut Transport) -> Result<(), SocketError> {
    transport.shutdown().await?;
    while poll_fn(|cx| poll_scratch(transport, cx, |input| !input.is_empty())).await? {}
    Ok(())
}
