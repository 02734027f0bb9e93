//! A UDP socket that reads and writes in batches.

use std::{
    cell::RefCell,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    os::fd::AsFd,
    time::Duration,
};

use parking_lot::Mutex;
use quinn_udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use tokio::{
    io::{Interest, unix::AsyncFd},
    task::yield_now,
    time::{Instant, sleep_until},
};
use weir_protocol::Datagrams;

/// The kernel caps this at `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;
/// The kernel may join a burst from one sender into one buffer of this size.
const READ_BUFFER: usize = 64 << 10;
/// Waking up costs more than reading, so datagrams gather for this long while they keep coming.
const READ_PAUSE: Duration = Duration::from_millis(2);

thread_local! {
    /// All sockets of a thread read through this, of which only the pages that are used take memory.
    static SCRATCH: RefCell<Box<[u8]>> = RefCell::new(vec![0; READ_BUFFER * BATCH_SIZE].into());
    static OUTPUT: RefCell<Datagrams> = RefCell::default();
}

/// The two ends of a datagram. A host with several addresses must answer from the one that was called.
#[derive(Debug, Clone, Copy)]
pub struct Route {
    pub peer: SocketAddr,
    pub local: Option<IpAddr>,
}

/// For protocols that send again what is lost: a datagram that cannot be sent is dropped.
pub struct DatagramSocket {
    socket: UdpSocket,
    state: UdpSocketState,
    paused_until: Mutex<Option<Instant>>,
}

impl DatagramSocket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        // Smaller buffers only lose more packets in a burst.
        let _ = state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER);
        let _ = state.set_send_buffer_size((&socket).into(), SOCKET_BUFFER);
        Ok(Self { socket, state, paused_until: Mutex::new(None) })
    }

    /// Sends what `fill` adds.
    pub fn send(&self, route: Route, fill: impl FnOnce(&mut Datagrams)) {
        OUTPUT.with_borrow_mut(|datagrams| {
            datagrams.clear();
            fill(datagrams);
            for (contents, size) in datagrams.runs(self.state.max_gso_segments()) {
                let Route { peer: destination, local: src_ip } = route;
                let transmit = Transmit { destination, ecn: None, contents, segment_size: Some(size), src_ip };
                let _ = self.state.try_send((&self.socket).into(), &transmit);
            }
        });
    }

    /// Passes one batch of datagrams to `take`. Safe to cancel.
    pub async fn receive(&self, mut take: impl FnMut(Route, &[u8])) -> io::Result<()> {
        let paused_until = *self.paused_until.lock();
        match paused_until {
            Some(until) => sleep_until(until).await,
            None => yield_now().await,
        }
        loop {
            match self.read(&mut take) {
                // Watched only while it is quiet, or each datagram would wake the thread during a pause.
                #[allow(deprecated, reason = "it is sound while the socket is borrowed")]
                0 => drop(AsyncFd::with_interest(self.socket.as_fd(), Interest::READABLE)?.readable().await?),
                count => {
                    *self.paused_until.lock() = (count < BATCH_SIZE).then(|| Instant::now() + READ_PAUSE);
                    return Ok(());
                }
            }
        }
    }

    /// Returns how many buffers were filled.
    fn read(&self, take: &mut impl FnMut(Route, &[u8])) -> usize {
        SCRATCH.with_borrow_mut(|scratch| {
            let mut chunks = scratch.chunks_mut(READ_BUFFER);
            let mut buffers = [(); BATCH_SIZE].map(|()| IoSliceMut::new(chunks.next().unwrap_or_default()));
            let mut metas = [RecvMeta::default(); BATCH_SIZE];
            let count = self.state.recv((&self.socket).into(), &mut buffers, &mut metas).unwrap_or(0);
            for (meta, buffer) in metas.iter().zip(&buffers).take(count) {
                let route = Route { peer: meta.addr, local: meta.dst_ip };
                buffer[..meta.len].chunks(meta.stride.max(1)).for_each(|datagram| take(route, datagram));
            }
            count
        })
    }
}
