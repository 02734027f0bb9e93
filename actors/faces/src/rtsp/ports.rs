//! The two UDP ports that all clients share. A datagram belongs to the session that has named its sender's port.

use std::{
    collections::HashMap,
    mem,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    task::{Context, Waker},
    time::Duration,
};

use anyhow::{Context as _, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use weir_core::{
    Runtime, net,
    socket::{DatagramSocket, Route},
    task,
};
use weir_protocol::Datagrams;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);
/// What may wait for an encoder's session, which runs on another thread. More is lost, as in a socket's buffer.
const MAX_INBOX_BYTES: usize = 2 << 20;
/// Roughly what a datagram costs beside its bytes.
const OVERHEAD: usize = 64;

pub(super) struct Ports {
    /// For RTP and for RTCP.
    pub numbers: [u16; 2],
    sockets: [DatagramSocket; 2],
    peers: Mutex<HashMap<(IpAddr, u16), SharedInbox>>,
}

type SharedInbox = Arc<Mutex<Inbox>>;

struct Inbox {
    heard: Instant,
    /// Unset for a player, whose reports only show that it is there.
    waker: Option<Waker>,
    /// Each with its sender's port.
    datagrams: Vec<(u16, Box<[u8]>)>,
    bytes: usize,
}

impl Ports {
    pub fn open(address: SocketAddr, runtime: &Runtime) -> Result<Arc<Self>> {
        let numbers = [address.port(), address.port().checked_add(1).context("RTCP needs the port after rtsp.listen")?];
        let [rtp, rtcp] = numbers.map(|port| net::listen_udp("rtsp.udp", SocketAddr::new(address.ip(), port)));
        let sockets = [DatagramSocket::new(rtp?)?, DatagramSocket::new(rtcp?)?];
        let ports = Arc::new(Self { numbers, sockets, peers: Mutex::default() });
        for index in 0..2 {
            let ports = ports.clone();
            runtime
                .worker()
                .spawn_fn(move || drop(task::spawn(async move { ports.serve(&ports.sockets[index]).await })));
        }
        Ok(ports)
    }

    async fn serve(&self, socket: &DatagramSocket) {
        loop {
            if let Err(error) = socket.receive(|route, datagram| self.deliver(route.peer, datagram)).await {
                weir_core::throttled!(warn, %error, "cannot read an RTSP socket");
                sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    fn deliver(&self, sender: SocketAddr, datagram: &[u8]) {
        let peers = self.peers.lock();
        let Some(inbox) = peers.get(&(sender.ip().to_canonical(), sender.port())) else { return };
        let inbox = &mut *inbox.lock();
        inbox.heard = Instant::now();
        if let Some(waker) = inbox.waker.as_ref().filter(|_| inbox.bytes < MAX_INBOX_BYTES) {
            if inbox.datagrams.is_empty() {
                waker.wake_by_ref();
            }
            inbox.bytes += OVERHEAD + datagram.len();
            inbox.datagrams.push((sender.port(), datagram.into()));
        }
    }
}

/// One client's use of the ports. It can send to that client's address, and to no other.
pub(super) struct Peer {
    ports: Arc<Ports>,
    client: IpAddr,
    /// The address that the client has connected to, which it expects datagrams from.
    local: IpAddr,
    claimed: Vec<u16>,
    inbox: SharedInbox,
}

impl Peer {
    pub fn new(ports: Arc<Ports>, client: IpAddr, local: IpAddr) -> Self {
        let inbox = Inbox { heard: Instant::now(), waker: None, datagrams: Vec::new(), bytes: 0 };
        Self { ports, client, local, claimed: Vec::new(), inbox: Arc::new(inbox.into()) }
    }

    /// Returns false if another session has one of these ports of the client.
    pub fn claim(&mut self, ports: [u16; 2]) -> bool {
        let keys = ports.map(|port| (self.client, port));
        let mut peers = self.ports.peers.lock();
        let is_free = !keys.iter().any(|key| peers.contains_key(key));
        if is_free {
            peers.extend(keys.map(|key| (key, self.inbox.clone())));
            self.claimed.extend(ports);
        }
        is_free
    }

    pub fn is_in_use(&self) -> bool {
        !self.claimed.is_empty()
    }

    pub fn heard(&self) -> Instant {
        self.inbox.lock().heard
    }

    /// What has come since the last call. Nothing is kept before the first.
    pub fn take(&self, cx: &Context<'_>) -> Vec<(u16, Box<[u8]>)> {
        let mut inbox = self.inbox.lock();
        inbox.waker = Some(cx.waker().clone());
        inbox.bytes = 0;
        mem::take(&mut inbox.datagrams)
    }

    /// `index` is 0 for RTP and 1 for RTCP, here and in the client's `ports`.
    pub fn send(&self, index: usize, ports: [u16; 2], fill: impl FnOnce(&mut Datagrams)) {
        let client = match self.client {
            IpAddr::V4(client) if self.local.is_ipv6() => client.to_ipv6_mapped().into(),
            client => client,
        };
        let route = Route { peer: SocketAddr::new(client, ports[index]), local: Some(self.local) };
        self.ports.sockets[index].send(route, fill);
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let mut peers = self.ports.peers.lock();
        for port in &self.claimed {
            peers.remove(&(self.client, *port));
        }
    }
}
