//! The one UDP socket of all peers. It answers their ICE checks, and so learns which address is which peer.

use std::{
    collections::{HashMap, VecDeque},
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
use weir_core::{Hub, random, task};
use weir_protocol::webrtc::{
    Datagrams, Identity,
    ice::{self, Check, Credentials},
    sdp::Local,
    turn,
};

use super::{gatherer::Gatherer, metrics::RtcMetrics, path::Path, settings::RtcSettings};

/// Room for a publisher's keyframe, which comes in a burst.
const INBOX: usize = 1024;
/// Paths of one peer that are kept. Its oldest is forgotten.
const MAX_PATHS: usize = 8;
/// The kernel caps this at `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;
const READ_BATCH: usize = 16;

pub(super) enum Inbound {
    Checked { path: Path, is_nomination: bool },
    Datagram { path: Path, data: Bytes, at: Instant },
}

struct Route {
    password: String,
    inbox: mpsc::Sender<Inbound>,
    paths: VecDeque<Path>,
}

#[derive(Default)]
struct Routes {
    by_ufrag: HashMap<String, Route>,
    by_path: HashMap<Path, mpsc::Sender<Inbound>>,
}

impl Routes {
    fn forget(&mut self, path: Path, inbox: &mpsc::Sender<Inbound>) {
        // A later peer may have the same address by now.
        if self.by_path.get(&path).is_some_and(|current| current.same_channel(inbox)) {
            self.by_path.remove(&path);
        }
    }
}

pub(super) struct UdpMux {
    pub(super) identity: Identity,
    pub(super) peer_timeout: Duration,
    gatherer: Gatherer,
    pub(super) metrics: RtcMetrics,
    socket: UdpSocket,
    state: UdpSocketState,
    routes: Mutex<Routes>,
    /// If set, datagrams are taken only from these addresses and from loopback.
    only_from: Option<Vec<IpAddr>>,
}

/// A peer's ICE credentials and incoming datagrams, from the moment that its SDP is written.
pub(super) struct IceEndpoint {
    pub mux: Arc<UdpMux>,
    pub local: Local,
    pub inbox: mpsc::Receiver<Inbound>,
}

impl UdpMux {
    /// `addresses` are what peers are told to try.
    pub fn open(
        hub: &Hub,
        settings: &RtcSettings,
        socket: UdpSocket,
        addresses: Vec<SocketAddr>,
        only_from: Option<Vec<IpAddr>>,
    ) -> io::Result<Arc<Self>> {
        let mux = Arc::new(Self { only_from, ..Self::new(settings, socket, addresses)? });
        let shared = mux.clone();
        hub.worker().spawn_fn(move || {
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
        self.routes.lock().by_ufrag.len()
    }

    fn new(settings: &RtcSettings, socket: UdpSocket, addresses: Vec<SocketAddr>) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        // Smaller buffers than these only lose more packets in a burst.
        let _ = (
            state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER),
            state.set_send_buffer_size((&socket).into(), SOCKET_BUFFER),
        );
        let gatherer = Gatherer::new(settings, socket.local_addr()?, addresses);
        let identity = Identity::generate().map_err(io::Error::other)?;
        Ok(Self {
            peer_timeout: settings.timeout.0,
            identity,
            gatherer,
            metrics: RtcMetrics::default(),
            socket,
            state,
            routes: Mutex::default(),
            only_from: None,
        })
    }

    pub(super) fn endpoint(self: &Arc<Self>) -> IceEndpoint {
        let credentials = Credentials { ufrag: random::text(8), password: random::text(16) };
        let (sender, inbox) = mpsc::channel(INBOX);
        let route = Route { password: credentials.password.clone(), inbox: sender, paths: VecDeque::new() };
        self.routes.lock().by_ufrag.insert(credentials.ufrag.clone(), route);
        let local = Local {
            credentials,
            fingerprint: self.identity.fingerprint.clone(),
            candidates: self.gatherer.candidates(),
        };
        IceEndpoint { mux: self.clone(), local, inbox }
    }

    /// Sends the runs of `datagrams` after the first `sent`, and counts them there. Returns false if the socket's
    /// buffer is full before the last.
    pub(super) fn send_all(&self, path: Path, datagrams: &Datagrams, sent: &mut usize) -> bool {
        let most = if matches!(path, Path::Direct { .. }) { self.state.max_gso_segments() } else { 1 };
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
    fn dispatch(&self, path: Path, datagram: &[u8], at: Instant) -> Option<()> {
        if !ice::is_stun(datagram) {
            let inbox = self.routes.lock().by_path.get(&path)?.clone();
            return inbox.try_send(Inbound::Datagram { path, data: Bytes::copy_from_slice(datagram), at }).ok();
        }
        match (Check::parse(datagram), path) {
            (Some(check), _) => self.answer(path, check),
            (None, Path::Direct { peer, .. }) => match self.gatherer.read(&self.sender(), peer, datagram, at)? {
                Some((peer, data)) => self.dispatch(Path::Relayed { peer }, &data, at),
                None => Some(()),
            },
            (None, Path::Relayed { .. }) => None,
        }
    }

    fn answer(&self, path: Path, mut check: Check) -> Option<()> {
        let (Path::Direct { peer, .. } | Path::Relayed { peer }) = path;
        let mut routes = self.routes.lock();
        let route = routes.by_ufrag.get_mut(&check.ufrag)?;
        let answer = check.answer(&route.password, peer)?;
        let inbox = route.inbox.clone();
        route.paths.retain(|known| *known != path);
        route.paths.push_front(path);
        if let Some(oldest) = (route.paths.len() > MAX_PATHS).then(|| route.paths.pop_back()).flatten() {
            routes.forget(oldest, &inbox);
        }
        routes.by_path.insert(path, inbox.clone());
        drop(routes);
        self.send(path, &answer);
        inbox.try_send(Inbound::Checked { path, is_nomination: check.is_nomination }).ok()
    }
}

impl Drop for IceEndpoint {
    fn drop(&mut self) {
        let mut routes = self.mux.routes.lock();
        if let Some(route) = routes.by_ufrag.remove(&self.local.credentials.ufrag) {
            route.paths.into_iter().for_each(|path| routes.forget(path, &route.inbox));
        }
    }
}
