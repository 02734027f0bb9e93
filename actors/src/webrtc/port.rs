//! The one UDP socket of all peers. It answers their ICE checks, and so learns whose datagram is whose.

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
    sync::{mpsc, oneshot},
};
use weir_protocol::webrtc::{
    Datagrams, Identity,
    ice::{self, Check, Credentials},
    sdp::Local,
    turn,
};

use super::{http::Resources, reach::Reach};
use crate::{Node, random, task};

/// Room for a publisher's keyframe, which comes in a burst.
const INBOX: usize = 1024;
/// Paths of one peer that are kept. Its oldest is forgotten.
const MAX_PATHS: usize = 8;
/// The kernel caps this at `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;
const READ_BATCH: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Path {
    /// On a host with several addresses, the answer must come from the one that was asked.
    Direct {
        peer: SocketAddr,
        local: Option<IpAddr>,
    },
    Relayed {
        peer: SocketAddr,
    },
}

pub(super) enum Arrival {
    Checked { path: Path, is_nomination: bool },
    Datagram { path: Path, data: Bytes, at: Instant },
}

struct Route {
    password: String,
    inbox: mpsc::Sender<Arrival>,
    paths: VecDeque<Path>,
}

#[derive(Default)]
struct Routes {
    by_ufrag: HashMap<String, Route>,
    by_path: HashMap<Path, mpsc::Sender<Arrival>>,
}

impl Routes {
    fn forget(&mut self, path: Path, inbox: &mpsc::Sender<Arrival>) {
        // A later peer may have the same address by now.
        if self.by_path.get(&path).is_some_and(|current| current.same_channel(inbox)) {
            self.by_path.remove(&path);
        }
    }
}

pub struct Port {
    pub(super) identity: Identity,
    pub(super) reach: Reach,
    pub(super) resources: Resources,
    socket: AsyncFd<UdpSocket>,
    state: UdpSocketState,
    routes: Mutex<Routes>,
}

/// A peer's place on the port, from the moment that its SDP is written.
pub(super) struct Seat {
    pub port: Arc<Port>,
    pub local: Local,
    pub inbox: mpsc::Receiver<Arrival>,
}

impl Port {
    /// `addresses` are what peers are told to try.
    pub async fn open(node: &Arc<Node>, socket: UdpSocket, addresses: Vec<SocketAddr>) -> io::Result<()> {
        let shared = node.clone();
        let (done, opened) = oneshot::channel();
        node.workers.next().spawn_fn(move || {
            let started = Self::new(&shared, socket, addresses).map(|port| {
                let port = shared.rtc.get_or_init(|| Arc::new(port)).clone();
                task::spawn(Reach::maintain(port.clone(), shared.clone()));
                task::spawn(async move { port.listen(&shared).await });
            });
            drop(done.send(started));
        });
        opened.await.map_err(io::Error::other)?
    }

    pub fn peers(&self) -> usize {
        self.routes.lock().by_ufrag.len()
    }

    fn new(node: &Node, socket: UdpSocket, addresses: Vec<SocketAddr>) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        // Smaller buffers than these only lose more packets in a burst.
        let _ = (
            state.set_recv_buffer_size((&socket).into(), SOCKET_BUFFER),
            state.set_send_buffer_size((&socket).into(), SOCKET_BUFFER),
        );
        let reach = Reach::new(&node.settings, socket.local_addr()?, addresses);
        // Tokio's own socket also watches for room to write, and would be woken by every datagram sent.
        #[allow(deprecated, reason = "it is sound for a socket that it owns")]
        let socket = AsyncFd::with_interest(socket, Interest::READABLE)?;
        let identity = Identity::generate().map_err(io::Error::other)?;
        Ok(Self { identity, reach, resources: Resources::default(), socket, state, routes: Mutex::default() })
    }

    pub(super) fn seat(self: &Arc<Self>) -> Seat {
        let credentials = Credentials { ufrag: random::text(8), password: random::text(16) };
        let (sender, inbox) = mpsc::channel(INBOX);
        let route = Route { password: credentials.password.clone(), inbox: sender, paths: VecDeque::new() };
        self.routes.lock().by_ufrag.insert(credentials.ufrag.clone(), route);
        let local =
            Local { credentials, fingerprint: self.identity.fingerprint.clone(), candidates: self.reach.candidates() };
        Seat { port: self.clone(), local, inbox }
    }

    /// Waits while the socket's buffer is full, so that a burst to many viewers is not lost in this host.
    pub(super) async fn send_all(&self, path: Path, datagrams: &Datagrams) {
        let most = if matches!(path, Path::Direct { .. }) { self.state.max_gso_segments() } else { 1 };
        for (run, size) in datagrams.runs(most) {
            while !self.send_run(path, run, size) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
    }

    /// For what is sent again if it is lost.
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
                    .try_send(self.socket.get_ref().into(), &transmit)
                    .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            }
            Path::Relayed { peer } => {
                let wrapped = self.reach.turn_server().zip(turn::wrap(peer, run));
                wrapped.is_none_or(|(server, wrapped)| self.send_run(server, &wrapped, wrapped.len()))
            }
        }
    }

    async fn listen(&self, node: &Node) {
        // The kernel may join a burst from one sender into one buffer.
        let size = 2048 * self.state.gro_segments().min(32);
        let mut storage = vec![0; size * READ_BATCH];
        let mut metas = [RecvMeta::default(); READ_BATCH];
        let mut buffers: Vec<_> = storage.chunks_mut(size).map(IoSliceMut::new).collect();
        loop {
            let read = self
                .socket
                .async_io(Interest::READABLE, |socket| self.state.recv(socket.into(), &mut buffers, &mut metas))
                .await;
            let now = Instant::now();
            for (meta, buffer) in metas.iter().zip(&buffers).take(read.unwrap_or(0)) {
                let path = Path::Direct { peer: meta.addr, local: meta.dst_ip };
                for datagram in buffer[..meta.len].chunks(meta.stride.max(1)) {
                    node.metrics.rtc_dropped.inc_by(self.sort(path, datagram, now).is_none().into());
                }
            }
            // The peers on this thread get to empty their queues.
            tokio::task::yield_now().await;
        }
    }

    /// `None` if the datagram was dropped.
    fn sort(&self, path: Path, datagram: &[u8], at: Instant) -> Option<()> {
        if !ice::is_stun(datagram) {
            let inbox = self.routes.lock().by_path.get(&path)?.clone();
            return inbox.try_send(Arrival::Datagram { path, data: Bytes::copy_from_slice(datagram), at }).ok();
        }
        match (Check::parse(datagram), path) {
            (Some(check), _) => self.answer(path, check),
            (None, Path::Direct { peer, .. }) => match self.reach.read(self, peer, datagram, at)? {
                Some((peer, data)) => self.sort(Path::Relayed { peer }, &data, at),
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
        inbox.try_send(Arrival::Checked { path, is_nomination: check.is_nomination }).ok()
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut routes = self.port.routes.lock();
        if let Some(route) = routes.by_ufrag.remove(&self.local.credentials.ufrag) {
            route.paths.into_iter().for_each(|path| routes.forget(path, &route.inbox));
        }
    }
}
