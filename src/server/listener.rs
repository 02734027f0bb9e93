//! Accepts connections and hands them to the workers.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    time::Duration,
};

use futures_util::FutureExt;
use rustix::{
    io::Errno,
    process::{Resource, Rlimit, getrlimit, setrlimit},
};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use weir_core::{limiter::ConnectionLimiter, metrics::Refusal};

use super::upgrade::refusal_response;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);

/// What a listener speaks.
#[derive(Clone, Copy)]
pub struct ListenerKind {
    pub is_tls: bool,
    /// The face's place in the node's list. Unset for HTTP, which all faces share.
    pub face: Option<usize>,
}

pub struct Accepted {
    pub socket: TcpStream,
    pub peer: SocketAddr,
    pub kind: ListenerKind,
    pub slot: OwnedSemaphorePermit,
    /// The node is full, so this is served only if it is another node's question.
    pub is_spare: bool,
}

pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    // Where this is not allowed, the node works within the limit that it has.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

pub struct Acceptor {
    listener: tokio::net::TcpListener,
    kind: ListenerKind,
    limiter: Arc<ConnectionLimiter>,
    workers: Vec<mpsc::Sender<Accepted>>,
    /// Given up for a moment when descriptors run out, to turn a newcomer away rather than leave it hanging.
    spare: Option<File>,
}

impl Acceptor {
    pub fn new(
        listener: TcpListener,
        kind: ListenerKind,
        limiter: Arc<ConnectionLimiter>,
        workers: Vec<mpsc::Sender<Accepted>>,
    ) -> io::Result<Self> {
        Ok(Self { listener: listener.try_into()?, kind, limiter, workers, spare: open_spare() })
    }

    pub async fn run(mut self) {
        for worker in self.workers.clone().iter().cycle() {
            let accepted = self.next_connection().await;
            if worker.send(accepted).await.is_err() {
                return;
            }
        }
    }

    async fn next_connection(&mut self) -> Accepted {
        loop {
            match self.accept().await {
                Ok((socket, peer)) => {
                    let slot = self.limiter.take_slot_for(&socket);
                    let is_spare = slot.is_none();
                    let spare = || self.limiter.take_spare_slot(self.kind.is_tls).filter(|_| self.kind.face.is_none());
                    match slot.or_else(spare) {
                        Some(slot) => return Accepted { socket, peer, kind: self.kind, slot, is_spare },
                        None => self.refuse(socket, peer),
                    }
                }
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
            weir_core::throttled!(warn, %error, "cannot accept a connection");
        }
        let newcomer = is_out_of_descriptors.then(|| self.accept().now_or_never()?.ok()).flatten();
        let has_refused = newcomer.map(|(socket, peer)| self.refuse(socket, peer)).is_some();
        self.spare = self.spare.take().or_else(open_spare);
        if !has_refused {
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
        }
    }

    fn refuse(&self, mut socket: TcpStream, peer: SocketAddr) {
        self.limiter.count_refusal(Refusal::Capacity, peer.ip());
        if !self.kind.is_tls && self.kind.face.is_none() {
            // One try each. Reading the request keeps the close from resetting the answer.
            let _ = (socket.read(&mut [0; 4096]), socket.write(refusal_response(Refusal::Capacity).as_bytes()));
        }
    }
}

fn open_spare() -> Option<File> {
    File::open("/dev/null").ok()
}
