//! An SRT caller on its socket, or a listener with its one caller.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket},
    time::Instant,
};

use tokio::time::{timeout, timeout_at};
use weir_core::{
    random,
    socket::{DatagramSocket, Route, SocketError},
};
use weir_media::TrackAssembler;
use weir_protocol::srt::{Address, Arrival, Caller, Connection, End, Listener, Options, Progress, Rejection};

use super::{CONNECT_TIMEOUT, MAX_STALL, cannot_listen, resolve};

pub struct SrtCall {
    pub(super) connection: Connection,
    socket: DatagramSocket,
    route: Route,
    /// Set if the other end has called.
    listener: Option<Listener>,
}

impl SrtCall {
    pub(super) async fn open(address: Address, on_refusal: impl Fn(String)) -> Result<Self, String> {
        let mut call = match address.is_listener {
            true => Self::await_caller(&address, on_refusal).await.map_err(cannot_listen)?,
            false => timeout(CONNECT_TIMEOUT, Self::shake_hands(&address))
                .await
                .map_err(|_| "cannot connect: no SRT listener answers")?
                .map_err(|error| format!("cannot connect: {error}"))?,
        };
        call.connection.choose_program(address.program);
        Ok(call)
    }

    /// The rule names the stream, so a caller needs a stream id only if the URL has one.
    async fn await_caller(address: &Address, on_refusal: impl Fn(String)) -> io::Result<Self> {
        let socket = DatagramSocket::new(UdpSocket::bind(resolve(&address.host, address.port).await?)?)?;
        let listener = Listener::new(Instant::now()).advertising(address.key_length);
        let wanted = address.stream_id.as_bytes();
        let mut accepted = None;
        loop {
            let take = |route: Route, datagram: &[u8]| match listener.read(datagram, route.peer, Instant::now()) {
                Some(Arrival::Answer(answer)) => socket.send(route, |out| out.push(&answer)),
                Some(Arrival::Request(request)) if accepted.is_none() => {
                    let negotiated = match wanted.is_empty() || request.has_stream_id(wanted) {
                        true => request.negotiate(&options(address), Instant::now()),
                        false => Err(Rejection::FORBIDDEN),
                    };
                    match negotiated {
                        Ok(connection) => accepted = Some((connection, route)),
                        Err(rejection) => {
                            socket.send(route, |out| out.push(&request.reject(rejection, Instant::now())));
                            on_refusal(match rejection {
                                Rejection::FORBIDDEN => "a caller was refused: its stream id is not the URL's".into(),
                                _ => format!("a caller was refused: {rejection}"),
                            });
                        }
                    }
                }
                _ => {}
            };
            socket.receive(take).await?;
            if let Some((mut connection, route)) = accepted {
                connection.accept(Instant::now());
                socket.send(route, |out| connection.transmit(Instant::now(), out));
                return Ok(Self { connection, socket, route, listener: Some(listener) });
            }
        }
    }

    async fn shake_hands(address: &Address) -> io::Result<Self> {
        let peer = resolve(&address.host, address.port).await?;
        let any: IpAddr = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        // The kernel then drops what others send.
        socket.connect(peer)?;
        let socket = DatagramSocket::new(socket)?;
        let route = Route { peer, local: None };
        let mut caller = Caller::new(options(address), &address.stream_id, random::number, Instant::now());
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
                return Ok(Self { connection: *connection, socket, route, listener: None });
            }
        }
    }

    pub(super) async fn exchange(&mut self, assembler: &mut TrackAssembler) -> Result<(), String> {
        let Self { connection, socket, route, listener } = self;
        let was_sending = !connection.is_idle();
        socket.send(*route, |out| connection.transmit(Instant::now(), out));
        if connection.has_input() {
            return connection.read(assembler).map_err(|error| error.to_string());
        }
        match connection.end() {
            Some(End::Shutdown) if listener.is_some() => Err("the caller hung up".into()),
            Some(End::Shutdown) => Err("the server closed the connection".into()),
            Some(End::Silent) => Err(SocketError::Silent.to_string()),
            Some(End::Stalled) => Err(SocketError::Stalled.to_string()),
            None if was_sending && connection.is_idle() => Ok(()),
            None => {
                let deadline = connection.deadline().into();
                let receiving = socket.receive(|from, datagram| match listener {
                    Some(listener) if from.peer != route.peer => turn_away(listener, socket, from, datagram),
                    _ => connection.receive(datagram, Instant::now()),
                });
                timeout_at(deadline, receiving).await.unwrap_or(Ok(())).map_err(|error| error.to_string())
            }
        }
    }
}

fn options(address: &Address) -> Options {
    let Address { latency, key_length, .. } = *address;
    Options { latency, passphrase: address.passphrase.clone(), key_length, max_stall: MAX_STALL }
}

/// Answers a caller that finds the listener taken.
fn turn_away(listener: &Listener, socket: &DatagramSocket, from: Route, datagram: &[u8]) {
    let answer = match listener.read(datagram, from.peer, Instant::now()) {
        Some(Arrival::Answer(answer)) => answer,
        Some(Arrival::Request(request)) => request.reject(Rejection::OVERLOAD, Instant::now()),
        _ => return,
    };
    socket.send(from, |out| out.push(&answer));
}

impl Drop for SrtCall {
    fn drop(&mut self) {
        self.socket.send(self.route, |out| self.connection.shutdown(Instant::now(), out));
    }
}
