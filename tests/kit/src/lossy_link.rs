use std::{
    net::{SocketAddr, UdpSocket},
    sync::{Arc, OnceLock, mpsc},
    thread,
    time::{Duration, Instant},
};

use crate::free_port;

/// Forwards one client's UDP on loopback, late, and loses one datagram in twenty each way.
pub struct LossyLink {
    pub port: u16,
}

impl LossyLink {
    /// The first few datagrams all pass, so that a handshake takes the same time in every run.
    pub fn start(server: u16, round_trip: Duration) -> Self {
        let port = free_port();
        let near = Arc::new(UdpSocket::bind(("127.0.0.1", port)).unwrap());
        let far = Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap());
        let client = Arc::new(OnceLock::new());
        let server = Arc::new(OnceLock::from(SocketAddr::from(([127, 0, 0, 1], server))));
        forward([near.clone(), far.clone()], [client.clone(), server.clone()], round_trip / 2);
        forward([far, near], [server, client], round_trip / 2);
        Self { port }
    }
}

fn forward([input, output]: [Arc<UdpSocket>; 2], [from, to]: [Arc<OnceLock<SocketAddr>>; 2], delay: Duration) {
    rustix::net::sockopt::set_socket_recv_buffer_size(&*input, 4 << 20).unwrap();
    let (queue, queued) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut buffer = [0; 2048];
        for count in 0.. {
            let (length, sender) = input.recv_from(&mut buffer).unwrap();
            from.get_or_init(|| sender);
            if count < 4 || rng.u8(..20) > 0 {
                queue.send((Instant::now() + delay, buffer[..length].into())).unwrap();
            }
        }
    });
    thread::spawn(move || {
        for (due, datagram) in queued {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            output.send_to(&datagram, to.get().unwrap()).unwrap();
        }
    });
}
