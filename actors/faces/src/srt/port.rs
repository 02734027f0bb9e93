//! One worker's socket. Its callers' sessions run on the same thread, so no datagram is queued or copied on its way.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    net::SocketAddr,
    rc::Rc,
    task::Waker,
    time::{Duration, Instant},
};

use weir_core::socket::{DatagramSocket, Route};
use weir_protocol::srt::{Arrival, Connection, Listener, Rejection, Request};

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(20);

/// What the port and a session share.
pub(super) struct Peer {
    pub connection: RefCell<Connection>,
    pub waker: Cell<Option<Waker>>,
}

pub(super) struct Port {
    pub socket: DatagramSocket,
    /// By the caller's address and the connection's id.
    peers: RefCell<HashMap<(SocketAddr, u32), Rc<Peer>>>,
}

/// A caller that has shown its cookie. Dropping it forgets the caller.
pub(super) struct Incoming {
    pub port: Rc<Port>,
    pub route: Route,
    pub request: Box<Request>,
}

impl Port {
    pub async fn serve(socket: DatagramSocket, on_caller: impl Fn(Incoming)) {
        let port = Rc::new(Self { socket, peers: RefCell::default() });
        let listener = Listener::new(Instant::now());
        loop {
            let mut batch_time = None;
            let take = |route: Route, datagram: &[u8]| {
                let now = *batch_time.get_or_insert_with(Instant::now);
                match listener.read(datagram, route.peer, now) {
                    Some(Arrival::Answer(answer)) => port.socket.send(route, |out| out.push(&answer)),
                    Some(Arrival::Packet(id)) => _ = port.deliver(route, id, datagram, now),
                    Some(Arrival::Request(request)) if !port.deliver(route, request.id, datagram, now) => {
                        on_caller(Incoming { port: port.clone(), route, request });
                    }
                    _ => {}
                }
            };
            if let Err(error) = port.socket.receive(take).await {
                weir_core::throttled!(warn, %error, "cannot read the SRT socket");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }

    /// Returns false if there is no such connection.
    fn deliver(&self, route: Route, id: u32, datagram: &[u8], now: Instant) -> bool {
        let peers = self.peers.borrow();
        let Some(peer) = peers.get(&(route.peer, id)) else { return false };
        peer.connection.borrow_mut().receive(datagram, now);
        peer.waker.take().into_iter().for_each(Waker::wake);
        true
    }
}

impl Incoming {
    /// The caller's datagrams go to `connection` from now on.
    pub fn attach(&self, connection: Connection) -> Rc<Peer> {
        let peer = Rc::new(Peer { connection: connection.into(), waker: Cell::new(None) });
        self.port.peers.borrow_mut().insert((self.route.peer, self.request.id), peer.clone());
        peer
    }

    pub fn reject(&self, rejection: Rejection) {
        self.port.socket.send(self.route, |out| out.push(&self.request.reject(rejection, Instant::now())));
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.port.peers.borrow_mut().remove(&(self.route.peer, self.request.id));
    }
}
