//! Opens listening sockets, and finds this host's addresses.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};
use weir_config::{Listen, Loaded, variable_name};

/// The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// `key` is the setting that gave the address. `None` if that is off.
pub fn listen_tcp(key: &str, listen: Listen) -> Result<Option<TcpListener>> {
    let Some(address) = listen.0 else { return Ok(None) };
    let listener = bind(address, Type::STREAM).and_then(|socket| socket.listen(BACKLOG).map(|()| socket.into()));
    listener.map(Some).with_context(|| cannot_listen(key, address))
}

/// Leaves the listener off if its default address is taken. Deployments that came from another server never chose
/// this port, and may run several nodes on a host.
pub fn listen_tcp_if_free(config: &Loaded, key: &str, listen: Listen) -> Result<Option<TcpListener>> {
    unless_default_is_taken(config, key, listen_tcp(key, listen))
}

/// The same for UDP, with `count` sockets on the one port. The kernel gives each the datagrams of a share of the peers.
pub fn listen_udp_if_free(config: &Loaded, key: &str, listen: Listen, count: usize) -> Result<Vec<UdpSocket>> {
    let bind_all = |address| {
        // A socket that does not share its port finds out whether another node has it.
        let address = listen_udp(key, address)?.local_addr()?;
        let sockets = (0..count).map(|_| bind_as(address, Type::DGRAM, true).map(Into::into));
        sockets.collect::<io::Result<_>>().with_context(|| cannot_listen(key, address))
    };
    unless_default_is_taken(config, key, listen.0.map_or(Ok(Vec::new()), bind_all))
}

pub fn unless_default_is_taken<T: Default>(config: &Loaded, key: &str, bound: Result<T>) -> Result<T> {
    match bound {
        Err(error) if config.is_default(key) => {
            tracing::warn!("{error:#}; that listener is off");
            Ok(T::default())
        }
        bound => bound,
    }
}

pub fn listen_udp(key: &str, address: SocketAddr) -> Result<UdpSocket> {
    bind(address, Type::DGRAM).map(Into::into).with_context(|| cannot_listen(key, address))
}

/// Sockets for RTP and RTCP on two ports in a row, of which the first is even. They take datagrams from `peer`'s family.
pub fn bind_rtp_pair(peer: IpAddr) -> io::Result<[UdpSocket; 2]> {
    /// A keyframe comes in one burst. The kernel caps this at `net.core.rmem_max`.
    const RECEIVE_BUFFER: usize = 4 << 20;
    const ATTEMPTS: usize = 20;
    let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let open = |port| {
        let socket = bind((any, port).into(), Type::DGRAM)?;
        socket.set_recv_buffer_size(RECEIVE_BUFFER).map(|()| UdpSocket::from(socket))
    };
    let attempt = || {
        let first = open(0)?;
        let port = first.local_addr()?.port();
        let second = open(port ^ 1)?;
        Ok(if port.is_multiple_of(2) { [first, second] } else { [second, first] })
    };
    (1..ATTEMPTS).fold(attempt(), |bound, _| bound.or_else(|_: io::Error| attempt()))
}

/// Bounds what a client that stops reading holds in the kernel, and for how long.
pub fn tune_client_socket(socket: &TcpStream, silence: Duration) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        /// What is in flight does not count, so a fast and distant client loses no speed.
        const MAX_UNSENT_BYTES: u32 = 512 << 10;
        /// The node drops a stalled client itself, and counts it. This frees the socket soon after.
        const MARGIN: Duration = Duration::from_secs(10);
        let socket = socket2::SockRef::from(socket);
        // Some sandboxes lack these options, and serve well enough without.
        let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
        let _ = socket.set_tcp_user_timeout(Some(silence + MARGIN));
    }
    socket.set_nodelay(true)
}

fn cannot_listen(key: &str, address: SocketAddr) -> String {
    format!("cannot listen on {address} ({})", variable_name(key))
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    bind_as(address, kind, false)
}

fn bind_as(address: SocketAddr, kind: Type, shares_port: bool) -> io::Result<Socket> {
    let is_every_interface = address.ip() == Ipv6Addr::UNSPECIFIED;
    let socket = match Socket::new(Domain::for_address(address), kind, None) {
        Err(_) if is_every_interface => {
            return bind_as((Ipv4Addr::UNSPECIFIED, address.port()).into(), kind, shares_port);
        }
        socket => socket?,
    };
    if is_every_interface {
        socket.set_only_v6(false)?;
    }
    // On UDP this would let two nodes share a port without noticing.
    socket.set_reuse_address(kind == Type::STREAM)?;
    if shares_port {
        socket.set_reuse_port(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into()).map(|()| socket)
}

/// The addresses at which another host could reach this one, IPv4 first, or else loopback.
pub fn own_addresses() -> Vec<IpAddr> {
    const MOST: usize = 8;
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    let reachable = interfaces.iter().filter(|interface| !interface.is_loopback() && !interface.is_link_local());
    let mut addresses: Vec<_> = reachable.map(if_addrs::Interface::ip).collect();
    addresses.sort_by_key(IpAddr::is_ipv6);
    addresses.truncate(MOST);
    if addresses.is_empty() { vec![Ipv4Addr::LOCALHOST.into()] } else { addresses }
}
