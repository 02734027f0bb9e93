//! Accepts connections and deals them out to the workers.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use rustix::{
    io::Errno,
    process::{Resource, Rlimit, getrlimit, setrlimit},
};
use socket2::{Domain, Socket, Type};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use weir_actors::metrics::Refusal;

use super::gate::{Gate, refusal_response};

/// The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);

/// What a listener speaks.
#[derive(Clone, Copy)]
pub struct Door {
    pub is_tls: bool,
    pub is_rtmp: bool,
}

pub struct Arrival {
    pub socket: TcpStream,
    pub peer: SocketAddr,
    pub door: Door,
    pub place: OwnedSemaphorePermit,
}

pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where this is not allowed, the node works within the limit that it has.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

pub fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = bind(address, Type::STREAM)?;
    socket.listen(BACKLOG).map(|()| socket.into())
}

pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    bind(address, Type::DGRAM).map(Into::into)
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let is_every_interface = address.ip() == Ipv6Addr::UNSPECIFIED;
    let socket = match Socket::new(Domain::for_address(address), kind, None) {
        Err(_) if is_every_interface => return bind((Ipv4Addr::UNSPECIFIED, address.port()).into(), kind),
        socket => socket?,
    };
    if is_every_interface {
        socket.set_only_v6(false)?;
    }
    // On UDP this would let two nodes share a port without noticing.
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into()).map(|()| socket)
}

pub struct Acceptor {
    listener: tokio::net::TcpListener,
    door: Door,
    gate: Arc<Gate>,
    workers: Vec<mpsc::Sender<Arrival>>,
    /// Given up for a moment when descriptors run out, to turn a newcomer away rather than leave it hanging.
    spare: Option<File>,
}

impl Acceptor {
    pub fn new(
        listener: TcpListener,
        door: Door,
        gate: Arc<Gate>,
        workers: Vec<mpsc::Sender<Arrival>>,
    ) -> io::Result<Self> {
        Ok(Self { listener: listener.try_into()?, door, gate, workers, spare: open_spare() })
    }

    pub async fn run(mut self) {
        for worker in self.workers.clone().iter().cycle() {
            let arrival = self.next_arrival().await;
            if worker.send(arrival).await.is_err() {
                return;
            }
        }
    }

    async fn next_arrival(&mut self) -> Arrival {
        loop {
            match self.accept().await {
                Ok((socket, peer)) => match self.gate.take_place() {
                    Some(place) => return Arrival { socket, peer, door: self.door, place },
                    None => self.turn_away(socket, peer),
                },
                Err(error) => self.recover(&error).await,
            }
        }
    }

    /// The socket is detached from this thread, since a worker will drive it.
    async fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (socket, peer) = self.listener.accept().await?;
        Ok((socket.into_std()?, peer))
    }

    async fn recover(&mut self, error: &io::Error) {
        let is_out_of_descriptors = matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
        if is_out_of_descriptors {
            self.spare = None;
        } else {
            weir_actors::throttled!(warn, %error, "cannot accept a connection");
        }
        let newcomer = is_out_of_descriptors.then(|| self.accept().now_or_never()?.ok()).flatten();
        let turned_away = newcomer.map(|(socket, peer)| self.turn_away(socket, peer)).is_some();
        self.spare = self.spare.take().or_else(open_spare);
        if !turned_away {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
        }
    }

    fn turn_away(&self, mut socket: TcpStream, peer: SocketAddr) {
        self.gate.note(Refusal::Capacity, peer.ip());
        if !self.door.is_tls && !self.door.is_rtmp {
            // One try each. Reading the request keeps the close from resetting the answer.
            let _ = (socket.read(&mut [0; 4096]), socket.write(refusal_response(Refusal::Capacity).as_bytes()));
        }
    }
}

fn open_spare() -> Option<File> {
    File::open("/dev/null").ok()
}
