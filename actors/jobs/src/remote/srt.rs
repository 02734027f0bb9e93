//! An SRT caller on its socket.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket},
    time::Instant,
};

use tokio::{
    net::lookup_host,
    time::{timeout, timeout_at},
};
use weir_core::{
    random,
    socket::{DatagramSocket, Route, SocketError},
};
use weir_media::TrackAssembler;
use weir_protocol::srt::{Address, Caller, Connection, End, Options, Progress};

use super::{CONNECT_TIMEOUT, MAX_STALL};

pub struct SrtCall {
    pub(super) connection: Connection,
    socket: DatagramSocket,
    route: Route,
}

impl SrtCall {
    pub(super) async fn connect(url: &str) -> Result<Self, String> {
        let address: Address = url.parse()?;
        let connected = timeout(CONNECT_TIMEOUT, Self::shake_hands(address)).await;
        connected
            .map_err(|_| "cannot connect: no SRT listener answers")?
            .map_err(|error| format!("cannot connect: {error}"))
    }

    async fn shake_hands(address: Address) -> io::Result<Self> {
        let Address { host, port, stream_id, passphrase, latency } = address;
        // UDP does not tell which of a name's addresses has the listener, and most are on IPv4.
        let peer = lookup_host((host, port)).await?.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
        let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        // The kernel then drops what others send.
        socket.connect(peer)?;
        let socket = DatagramSocket::new(socket)?;
        let route = Route { peer, local: None };
        let options = Options { latency, passphrase, max_stall: MAX_STALL };
        let mut caller = Caller::new(options, &stream_id, random::number, Instant::now());
        loop {
            socket.send(route, |out| out.push(&caller.request(Instant::now())));
            let retry_at = Instant::now() + Caller::RETRY;
            let mut progress = Ok(Progress::Unchanged);
            while matches!(progress, Ok(Progress::Unchanged)) && Instant::now() < retry_at {
                let take = |_, datagram: &[u8]| match &mut progress {
                    Ok(Progress::Connected(connection)) => connection.receive(datagram, Instant::now()),
                    Ok(Progress::Unchanged) => progress = caller.read(datagram, Instant::now()),
                    _ => {}
                };
                timeout_at(retry_at.into(), socket.receive(take)).await.unwrap_or(Ok(()))?;
            }
            if let Progress::Connected(connection) = progress.map_err(io::Error::other)? {
                return Ok(Self { connection: *connection, socket, route });
            }
        }
    }

    pub(super) async fn exchange(&mut self, assembler: &mut TrackAssembler) -> Result<(), String> {
        let Self { connection, socket, route } = self;
        let was_sending = !connection.is_idle();
        socket.send(*route, |out| connection.transmit(Instant::now(), out));
        if connection.has_input() {
            return connection.read(assembler).map_err(|error| error.to_string());
        }
        match connection.end() {
            Some(End::Shutdown) => Err("the server closed the connection".into()),
            Some(End::Silent) => Err(SocketError::Silent.to_string()),
            Some(End::Stalled) => Err(SocketError::Stalled.to_string()),
            None if was_sending && connection.is_idle() => Ok(()),
            None => {
                let deadline = connection.deadline().into();
                let receiving = socket.receive(|_, datagram| connection.receive(datagram, Instant::now()));
                timeout_at(deadline, receiving).await.unwrap_or(Ok(())).map_err(|error| error.to_string())
            }
        }
    }
}

impl Drop for SrtCall {
    fn drop(&mut self) {
        self.socket.send(self.route, |out| self.connection.shutdown(Instant::now(), out));
    }
}
