//! The one UDP socket of all peers, and their TCP connections. It answers their ICE checks, and so learns which path is
//! which peer's.

use std::{
    collections::HashMap,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr, UdpSocket},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use quinn_udp::{RecvMeta, Transmit, UdpSocketState};
use tokio::{
    io::{Interest, unix::AsyncFd},
    sync::mpsc,
};
use weir_core::{Runtime, budget::Budget, task};
use weir_protocol::webrtc::{
    Datagrams, Identity,
    ice::{self, Candidate, Check, Credentials},
    sdp::Local,
    turn,
};

use super::{
    gatherer::Gatherer,
    ice_table::{IceTable, Inbound},
    metrics::RtcMetrics,
    path::Path,
    settings::RtcSettings,
};

/// The kernel caps this at `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;
const READ_BATCH: usize = 16;

pub(super) struct Mux {
    pub(super) identity: Identity,
    pub(super) peer_timeout: Duration,
    gatherer: Gatherer,
    pub(super) metrics: RtcMetrics,
    socket: UdpSocket,
    state: UdpSocketState,
    table: Mutex<IceTable>,
    /// What each TCP connection has to send, by its number.
    pub(super) tcp: Mutex<HashMap<u64, mpsc::Sender<Bytes>>>,
    tcp_addresses: Vec<SocketAddr>,
    budget: Arc<Budget>,
    /// If set, datagrams are taken only from these addresses and from loopback.
    only_from: Option<Vec<IpAddr>>,
}

/// A peer's ICE credentials and incoming datagrams, from the moment that its SDP is written.
pub(super) struct IceEndpoint {
    pub mux: Arc<Mux>,
    pub local: Local,
    pub inbox: mpsc::Receiver<Inbound>,
}

/// What peers are told to try.
pub(super) struct Addresses {
    pub udp: Vec<SocketAddr>,
    pub tcp: Vec<SocketAddr>,
}

impl Mux {
    pub fn open(
        runtime: &Runtime,
        settings: &RtcSettings,
        socket: UdpSocket,
        addresses: Addresses,
        only_from: Option<Vec<IpAddr>>,
    ) -> io::Result<Arc<Self>> {
        let state = UdpSocketState::new((&socket).into())?;
        // Smaller buffers than these only lose more packets in a burst.
        let _ = state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER);
        let _ = state.set_send_buffer_size((&socket).into(), SOCKET_BUFFER);
        let mux = Arc::new(Self {
            identity: Identity::generate().map_err(io::Error::other)?,
            peer_timeout: settings.timeout.0,
            gatherer: Gatherer::new(settings, socket.local_addr()?, addresses.udp),
            metrics: RtcMetrics::default(),
            socket,
            state,
            table: Mutex::default(),
            tcp: Mutex::default(),
            tcp_addresses: addresses.tcp,
            budget: runtime.budget().clone(),
            only_from,
        });
        let shared = mux.clone();
        runtime.worker().spawn_fn(move || {
            let gathering = shared.clone();
            task::spawn(async move { gathering.gatherer.maintain(&gathering.sender()).await });
            task::spawn(async move {
                if let Err(error) = shared.listen().await {
                    tracing::error!(%error, "cannot read the WebRTC socket");
                }
            });
        });
        Ok(mux)
    }

    /// Lets a peer at this address reach the node through the TURN server, if there is one.
    pub fn permit(&self, peer: IpAddr) {
        self.gatherer.permit(&self.sender(), peer);
    }

    fn sender(&self) -> impl Fn(Path, &[u8]) {
        |path, datagram| self.send(path, datagram)
    }

    pub fn peers(&self) -> usize {
        self.table.lock().open_peers()
    }

    pub(super) fn endpoint(self: &Arc<Self>) -> IceEndpoint {
        let (credentials, inbox) = self.table.lock().add();
        let mut candidates = self.gatherer.candidates();
        candidates.extend(self.tcp_addresses.iter().copied().map(Candidate::Tcp));
        let local = Local { credentials, fingerprint: self.identity.fingerprint.clone(), candidates };
        IceEndpoint { mux: self.clone(), local, inbox }
    }

    /// Gives new credentials to the peer whose first user name this is.
    pub(super) fn restart(&self, ufrag: &str) -> Option<Credentials> {
        self.table.lock().restart(ufrag)
    }

    /// Sends the runs of `datagrams` after the first `sent`, and counts them there. Returns false if the socket's
    /// buffer is full before the last.
    pub(super) fn send_all(&self, path: Path, datagrams: &Datagrams, sent: &mut usize) -> bool {
        let most = match path {
            Path::Direct { .. } => self.state.max_gso_segments(),
            Path::Relayed { .. } => 1,
            Path::Tcp { .. } => usize::MAX,
        };
        datagrams.runs(most).skip(*sent).all(|(run, size)| {
            let is_sent = self.send_run(path, run, size);
            *sent += usize::from(is_sent);
            is_sent
        })
    }

    /// Drops the datagram if the socket's buffer is full, so it is for what is sent again when lost.
    pub(super) fn send(&self, path: Path, datagram: &[u8]) {
        self.send_run(path, datagram, datagram.len());
    }

    /// Returns false if the socket's buffer is full. Any other failure is a lost packet.
    fn send_run(&self, path: Path, run: &[u8], size: usize) -> bool {
        match path {
            Path::Direct { peer, local } => {
                let transmit =
                    Transmit { destination: peer, ecn: None, contents: run, segment_size: Some(size), src_ip: local };
                !self
                    .state
                    .try_send((&self.socket).into(), &transmit)
                    .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            }
            Path::Relayed { peer } => {
                let wrapped = self.gatherer.turn_server().zip(turn::wrap(peer, run));
                wrapped.is_none_or(|(server, wrapped)| self.send_run(server, &wrapped, wrapped.len()))
            }
            Path::Tcp { number, .. } => {
                let queue = self.tcp.lock().get(&number).cloned();
                let frames = self.budget.hold(tcp_frames(run, size));
                queue.zip(frames.ok()).into_iter().for_each(|(queue, frames)| drop(queue.try_send(frames)));
                true
            }
        }
    }

    async fn listen(&self) -> io::Result<()> {
        // Tokio's own socket also watches for room to write, and would be woken by every datagram sent.
        #[allow(deprecated, reason = "it is sound for a socket that it owns")]
        let socket = AsyncFd::with_interest(self.socket.try_clone()?, Interest::READABLE)?;
        // The kernel may join a burst from one sender into one buffer.
        let size = 2048 * self.state.gro_segments().min(32);
        let mut storage = vec![0; size * READ_BATCH];
        let mut metas = [RecvMeta::default(); READ_BATCH];
        let mut buffers: Vec<_> = storage.chunks_mut(size).map(IoSliceMut::new).collect();
        loop {
            let read = socket
                .async_io(Interest::READABLE, |socket| self.state.recv(socket.into(), &mut buffers, &mut metas))
                .await;
            let now = Instant::now();
            for (meta, buffer) in metas.iter().zip(&buffers).take(read.unwrap_or(0)) {
                let from = meta.addr.ip();
                if self.only_from.as_ref().is_some_and(|own| !from.is_loopback() && !own.contains(&from)) {
                    self.metrics.dropped.inc();
                    continue;
                }
                let path = Path::Direct { peer: meta.addr, local: meta.dst_ip };
                for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                    self.metrics.dropped.inc_by(self.dispatch(path, datagram, now).is_none().into());
                }
            }
            // The peers on this thread get to empty their queues.
            tokio::task::yield_now().await;
        }
    }

    /// `None` if the datagram was dropped.
    pub(super) fn dispatch(&self, path: Path, datagram: &[u8], at: Instant) -> Option<()> {
        if !ice::is_stun(datagram) {
            let inbox = self.table.lock().inbox_at(path)?;
            return inbox.try_send(Inbound::Datagram { path, data: Bytes::copy_from_slice(datagram), at }).ok();
        }
        match (Check::parse(datagram), path) {
            (Some(check), _) => self.answer(path, check),
            (None, Path::Direct { peer, .. }) => match self.gatherer.read(&self.sender(), peer, datagram, at)? {
                Some((peer, data)) => self.dispatch(Path::Relayed { peer }, &data, at),
                None => Some(()),
            },
            (None, Path::Relayed { .. } | Path::Tcp { .. }) => None,
        }
    }

    fn answer(&self, path: Path, mut check: Check) -> Option<()> {
        let (answer, inbox) = self.table.lock().check(path, &mut check)?;
        self.send(path, &answer);
        inbox?.try_send(Inbound::Checked { path, is_nomination: check.is_nomination }).ok()
    }
}

impl Drop for IceEndpoint {
    fn drop(&mut self) {
        self.mux.table.lock().close(&self.local.credentials.ufrag);
    }
}

/// `run` is cut into datagrams of `size`, and each gets its length before it.
fn tcp_frames(run: &[u8], size: usize) -> Bytes {
    let mut bytes = Vec::with_capacity(run.len() + 2 * run.len().div_ceil(size));
    for datagram in run.chunks(size) {
        bytes.extend((datagram.len() as u16).to_be_bytes());
        bytes.extend_from_slice(datagram);
    }
    bytes.into()
}
