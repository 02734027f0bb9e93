//! What a socket has yet to send, in order: shared items, and bytes of its own.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncWrite, Interest};
use weir_protocol::Framing;

use super::transport::Transport;
use crate::feed::Item;

/// Entries that one system call takes. A reader of frames queues no more than this at a time.
pub const ENTRIES_PER_WRITE: usize = 32;

enum Entry {
    /// Without a framing, as the fragment protocol carries it.
    Shared(Arc<Item>, Option<&'static Framing>),
    Owned(Vec<u8>),
}

impl Entry {
    fn parts(&self) -> [&[u8]; 2] {
        match self {
            Self::Shared(item, None) => item.native(),
            Self::Shared(item, Some(framing)) => item.framed(framing),
            Self::Owned(bytes) => [bytes, &[]],
        }
    }

    fn len(&self) -> usize {
        self.parts().iter().map(|part| part.len()).sum()
    }
}

#[derive(Default)]
pub struct SendQueue {
    entries: VecDeque<Entry>,
    /// How much of the first entry has been sent.
    sent: usize,
    owned_bytes: usize,
    written: usize,
    /// TLS may hold bytes back until it is flushed.
    unflushed: bool,
}

impl SendQueue {
    pub fn is_idle(&self) -> bool {
        !self.unflushed
    }

    /// What is queued for this socket alone.
    pub fn owned_bytes(&self) -> usize {
        self.owned_bytes
    }

    /// What the socket has taken since the last call.
    pub fn take_written(&mut self) -> usize {
        std::mem::take(&mut self.written)
    }

    pub fn push_frame(&mut self, item: Arc<Item>, framing: &'static Framing) {
        self.push_shared(item, Some(framing));
    }

    pub(super) fn push_shared(&mut self, item: Arc<Item>, framing: Option<&'static Framing>) {
        self.push(Entry::Shared(item, framing));
    }

    pub fn push_bytes(&mut self, bytes: Vec<u8>) {
        self.owned_bytes += bytes.len();
        self.push(Entry::Owned(bytes));
    }

    fn push(&mut self, entry: Entry) {
        if entry.len() > 0 {
            self.entries.push_back(entry);
            self.unflushed = true;
        }
    }

    pub(super) fn poll_flush(
        &mut self,
        transport: &mut Transport,
        cx: &mut Context<'_>,
        progressed: &mut bool,
    ) -> Poll<io::Result<()>> {
        while !self.entries.is_empty() {
            match ready!(self.poll_write(transport, cx))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => {
                    self.sent += written;
                    self.written = self.written.wrapping_add(written);
                    *progressed = true;
                }
            }
            while let Some(done) = self.entries.pop_front_if(|first| first.len() <= self.sent) {
                self.sent -= done.len();
                self.owned_bytes -= if matches!(done, Entry::Owned(_)) { done.len() } else { 0 };
            }
        }
        ready!(Pin::new(transport).poll_flush(cx))?;
        self.unflushed = false;
        *progressed = true;
        Poll::Ready(Ok(()))
    }

    fn poll_write(&self, transport: &mut Transport, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if let (Transport::Plain(socket), Some(Entry::Shared(item, None))) = (&*transport, self.entries.front())
            && let Some(range) = &item.file_range
        {
            loop {
                ready!(socket.poll_write_ready(cx))?;
                match socket.try_io(Interest::WRITABLE, || range.send(socket, self.sent)) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    sent => return Poll::Ready(sent),
                }
            }
        }
        let mut slices = [IoSlice::new(&[]); 2 * ENTRIES_PER_WRITE];
        let mut count = 0;
        for (slice, part) in slices.iter_mut().zip(self.entries.iter().flat_map(Entry::parts)) {
            *slice = IoSlice::new(part);
            count += 1;
        }
        let mut unsent = &mut slices[..count];
        IoSlice::advance_slices(&mut unsent, self.sent);
        Pin::new(transport).poll_write_vectored(cx, unsent)
    }
}
