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

use super::Transport;
use crate::feed::Item;

/// Parcels that one system call takes. A reader of frames queues no more than this at a time.
pub(crate) const PARCELS_PER_WRITE: usize = 32;

enum Parcel {
    Shared(Arc<Item>, Framing),
    Own(Vec<u8>),
}

impl Parcel {
    fn parts(&self) -> [&[u8]; 2] {
        match self {
            Self::Shared(item, framing) => item.wire(*framing),
            Self::Own(bytes) => [bytes, &[]],
        }
    }

    fn len(&self) -> usize {
        self.parts().iter().map(|part| part.len()).sum()
    }
}

#[derive(Default)]
pub(crate) struct Parcels {
    queue: VecDeque<Parcel>,
    /// How much of the first parcel has been sent.
    sent: usize,
    own_bytes: usize,
    /// TLS may hold bytes back until it is flushed.
    unflushed: bool,
}

impl Parcels {
    pub fn is_idle(&self) -> bool {
        !self.unflushed
    }

    /// What is queued for this socket alone.
    pub fn own_bytes(&self) -> usize {
        self.own_bytes
    }

    pub fn share(&mut self, item: Arc<Item>, framing: Framing) {
        self.push(Parcel::Shared(item, framing));
    }

    pub fn own(&mut self, bytes: Vec<u8>) {
        self.own_bytes += bytes.len();
        self.push(Parcel::Own(bytes));
    }

    fn push(&mut self, parcel: Parcel) {
        if parcel.len() > 0 {
            self.queue.push_back(parcel);
            self.unflushed = true;
        }
    }

    pub fn poll_flush(
        &mut self,
        transport: &mut Transport,
        cx: &mut Context<'_>,
        progressed: &mut bool,
    ) -> Poll<io::Result<()>> {
        while !self.queue.is_empty() {
            match ready!(self.poll_write(transport, cx))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => {
                    self.sent += written;
                    *progressed = true;
                }
            }
            while let Some(done) = self.queue.pop_front_if(|first| first.len() <= self.sent) {
                self.sent -= done.len();
                self.own_bytes -= if matches!(done, Parcel::Own(_)) { done.len() } else { 0 };
            }
        }
        ready!(Pin::new(transport).poll_flush(cx))?;
        self.unflushed = false;
        *progressed = true;
        Poll::Ready(Ok(()))
    }

    fn poll_write(&self, transport: &mut Transport, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if let (Transport::Plain(socket), Some(Parcel::Shared(item, Framing::Native))) =
            (&*transport, self.queue.front())
            && let Some(spooled) = &item.spooled
        {
            loop {
                ready!(socket.poll_write_ready(cx))?;
                match socket.try_io(Interest::WRITABLE, || spooled.send(socket, self.sent)) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    sent => return Poll::Ready(sent),
                }
            }
        }
        let mut slices = [IoSlice::new(&[]); 2 * PARCELS_PER_WRITE];
        let mut count = 0;
        for (slice, part) in slices.iter_mut().zip(self.queue.iter().flat_map(Parcel::parts)) {
            *slice = IoSlice::new(part);
            count += 1;
        }
        let mut unsent = &mut slices[..count];
        IoSlice::advance_slices(&mut unsent, self.sent);
        Pin::new(transport).poll_write_vectored(cx, unsent)
    }
}
