//! MPEG-TS over UDP or RTP on its sockets, unicast or multicast.

use std::{
    future::pending,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Instant,
};

use socket2::{Domain, Socket, Type};
use tokio::{net::UdpSocket, time::sleep_until};
use weir_core::{
    random,
    socket::{DatagramSocket, Route},
};
use weir_media::TrackAssembler;
use weir_protocol::udp::{Address, Receiver, Sender};

use super::{cannot_listen, resolve};

pub struct UdpIn {
    pub(super) receiver: Receiver,
    socket: DatagramSocket,
    sources: Vec<IpAddr>,
}

impl UdpIn {
    pub(super) async fn open(address: Address) -> Result<Self, String> {
        let local = resolve(&address.host, address.port).await.map_err(cannot_listen)?;
        let bind = || {
            let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
            // Each socket gets all of a group's datagrams, so that several rules can take a program each.
            socket.set_reuse_address(local.ip().is_multicast())?;
            socket.bind(&local.into()).map(|()| socket)
        };
        let socket = bind().map_err(cannot_listen)?;
        join(&socket, local.ip(), &address).map_err(|error| format!("cannot join the group: {error}; {HINT}"))?;
        let socket = DatagramSocket::new(socket.into()).map_err(cannot_listen)?;
        Ok(Self { receiver: Receiver::new(address.program), socket, sources: address.sources })
    }

    /// Returns once something has come from an address that may send. Safe to cancel.
    pub(super) async fn receive(&mut self, assembler: &mut TrackAssembler) -> Result<(), String> {
        let Self { receiver, socket, sources } = self;
        let mut outcome = None;
        loop {
            let take = |Route { peer, .. }, datagram: &[u8]| {
                let may_send = sources.is_empty() || sources.contains(&peer.ip().to_canonical());
                if may_send && !matches!(outcome, Some(Err(_))) {
                    outcome = Some(receiver.receive(datagram, peer, Instant::now(), assembler));
                }
            };
            socket.receive(take).await.map_err(|error| error.to_string())?;
            if let Some(outcome) = outcome {
                return outcome.map_err(|error| error.to_string());
            }
        }
    }
}

const HINT: &str = "localaddr chooses the interface, by an address of this node";

fn join(socket: &Socket, group: IpAddr, address: &Address) -> io::Result<()> {
    let interface = address.local.unwrap_or(Ipv4Addr::UNSPECIFIED);
    match group {
        _ if !group.is_multicast() => Ok(()),
        IpAddr::V4(group) if address.sources.is_empty() => socket.join_multicast_v4(&group, &interface),
        IpAddr::V4(group) => address.sources.iter().try_for_each(|source| match source {
            IpAddr::V4(source) => socket.join_ssm_v4(source, &group, &interface),
            IpAddr::V6(_) => Err(io::Error::other("an IPv4 group has no IPv6 source")),
        }),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0),
    }
}

pub struct UdpOut {
    pub(super) sender: Sender,
    /// It is not connected, or a receiver that has yet to start would count as an error.
    socket: UdpSocket,
    peer: SocketAddr,
    /// The socket has not taken it yet.
    datagram: Option<Vec<u8>>,
}

impl UdpOut {
    pub(super) async fn open(address: Address) -> Result<Self, String> {
        let peer = resolve(&address.host, address.port).await.map_err(|error| format!("cannot connect: {error}"))?;
        let bind = || {
            let socket = Socket::new(Domain::for_address(peer), Type::DGRAM, None)?;
            let local: IpAddr = if peer.is_ipv4() {
                let interface = address.local.unwrap_or(Ipv4Addr::UNSPECIFIED);
                socket.set_multicast_if_v4(&interface)?;
                socket.set_multicast_ttl_v4(address.ttl.into())?;
                interface.into()
            } else {
                socket.set_multicast_hops_v6(address.ttl.into())?;
                Ipv6Addr::UNSPECIFIED.into()
            };
            socket.bind(&SocketAddr::new(local, 0).into())?;
            socket.set_nonblocking(true)?;
            UdpSocket::from_std(socket.into())
        };
        let socket = bind().map_err(|error| format!("cannot send: {error}; {HINT}"))?;
        Ok(Self { sender: Sender::new(&address, random::number(), Instant::now()), socket, peer, datagram: None })
    }

    pub(super) fn is_idle(&self) -> bool {
        self.datagram.is_none() && self.sender.deadline().is_none()
    }

    /// Returns when the last that was written has been sent, and so never while it is idle. Safe to cancel.
    pub(super) async fn send(&mut self) -> Result<(), String> {
        if self.is_idle() {
            pending::<()>().await;
        }
        loop {
            self.datagram = self.datagram.take().or_else(|| self.sender.transmit(Instant::now()));
            match (&self.datagram, self.sender.deadline()) {
                (Some(datagram), _) => {
                    self.socket.send_to(datagram, self.peer).await.map_err(|error| format!("cannot send: {error}"))?;
                    self.datagram = None;
                }
                (None, Some(due)) => sleep_until(due.into()).await,
                (None, None) => return Ok(()),
            }
        }
    }
}
