use std::{
    io::{Read, Write},
    net::{IpAddr, Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

use crate::free_port;

/// Forwards TCP on loopback: a load balancer, or a link that can be broken.
#[derive(Clone)]
pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    backends: Vec<u16>,
    /// The backends' address, unless that is loopback.
    host: Option<IpAddr>,
    turn: usize,
    delay: Duration,
    round_trip: Duration,
    links: Vec<Arc<Link>>,
    recording: Option<Arc<Mutex<Vec<u8>>>>,
    records_clients: bool,
    sent: Arc<AtomicUsize>,
    /// 0 is no limit.
    bytes_per_second: Arc<AtomicUsize>,
}

struct Link {
    ends: [TcpStream; 2],
    is_silent: AtomicBool,
}

impl Proxy {
    pub fn start(backends: &[u16]) -> Self {
        Self::start_at(Ipv4Addr::LOCALHOST.into(), backends)
    }

    /// Listens at one of this machine's addresses, for a backend at any other.
    pub fn bridge(own: IpAddr, backend: SocketAddr) -> Self {
        let proxy = Self::start_at(own, &[backend.port()]);
        proxy.state.lock().unwrap().host = Some(backend.ip());
        proxy
    }

    fn start_at(own: IpAddr, backends: &[u16]) -> Self {
        let proxy = Self { port: free_port(), state: Arc::default() };
        proxy.route_to(backends);
        let (listener, state) = (TcpListener::bind((own, proxy.port)).unwrap(), proxy.state.clone());
        thread::spawn(move || {
            listener.incoming().flatten().for_each(|client| forward(client, &mut state.lock().unwrap()))
        });
        proxy
    }

    /// Keeps what the backend sends.
    pub fn recording(backend: u16) -> Self {
        let proxy = Self::start(&[backend]);
        proxy.state.lock().unwrap().recording = Some(Arc::default());
        proxy
    }

    /// Keeps what clients send.
    pub fn recording_clients(backend: u16) -> Self {
        let proxy = Self::start(&[backend]);
        proxy.record_clients();
        proxy
    }

    /// The same from now on, for new connections.
    pub fn record_clients(&self) {
        let mut state = self.state.lock().unwrap();
        (state.recording, state.records_clients) = (Some(Arc::default()), true);
    }

    pub fn recorded(&self) -> Vec<u8> {
        self.state.lock().unwrap().recording.as_ref().unwrap().lock().unwrap().clone()
    }

    /// How many bytes the backends have sent over a [long](Self::lengthen) line.
    pub fn sent(&self) -> usize {
        self.state.lock().unwrap().sent.load(SeqCst)
    }

    pub fn url(&self) -> String {
        format!("ws://127.0.0.1:{}/", self.port)
    }

    /// New connections go to these ports in turn. With none, they are closed.
    pub fn route_to(&self, backends: &[u16]) {
        self.state.lock().unwrap().backends = backends.into();
    }

    /// On new connections, whatever the backend sends is this late.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// New connections are as over a long line that is not narrow: each way takes half of this, and the handshake all of it.
    pub fn lengthen(&self, round_trip: Duration) {
        self.state.lock().unwrap().round_trip = round_trip;
    }

    /// Each connection of a [long](Self::lengthen) line takes no more than this from its backend. `None` widens it again.
    pub fn narrow(&self, bytes_per_second: Option<usize>) {
        self.state.lock().unwrap().bytes_per_second.store(bytes_per_second.unwrap_or(0), SeqCst);
    }

    pub fn cut(&self) {
        let links = std::mem::take(&mut self.state.lock().unwrap().links);
        links.iter().flat_map(|link| &link.ends).for_each(|end| drop(end.shutdown(Shutdown::Both)));
    }

    /// The open connections stay open, and lose whatever is sent on them.
    pub fn silence(&self) {
        self.state.lock().unwrap().links.iter().for_each(|link| link.is_silent.store(true, SeqCst));
    }
}

fn forward(client: TcpStream, state: &mut State) {
    state.turn += 1;
    let backend = state.turn.checked_rem(state.backends.len()).map(|turn| state.backends[turn]);
    let host = state.host.unwrap_or(Ipv4Addr::LOCALHOST.into());
    let Some(server) = backend.and_then(|port| TcpStream::connect((host, port)).ok()) else { return };
    let link = Arc::new(Link { ends: [client, server], is_silent: AtomicBool::new(false) });
    // A link whose threads have ended holds only descriptors.
    state.links.retain(|link| Arc::strong_count(link) > 1 || link.is_silent.load(SeqCst));
    state.links.push(link.clone());
    for from in 0..2 {
        let link = link.clone();
        let recording = state.recording.clone().filter(|_| (from == 0) == state.records_clients);
        let delay = if from == 1 { state.delay } else { Duration::ZERO };
        if !state.round_trip.is_zero() {
            carry_far(link, from, recording, state);
            continue;
        }
        thread::spawn(move || {
            let (mut reader, mut writer, mut buffer) = (&link.ends[from], &link.ends[1 - from], [0; 32 * 1024]);
            drop(writer.set_nodelay(true));
            while let Ok(read @ 1..) = reader.read(&mut buffer) {
                let mut read = read;
                if !delay.is_zero() {
                    thread::sleep(delay);
                    // What came meanwhile goes along, or the delays would add up.
                    let more = rustix::net::recv(reader, &mut buffer[read..], rustix::net::RecvFlags::DONTWAIT);
                    read += more.map_or(0, |(more, _)| more);
                }
                if let Some(recording) = &recording {
                    recording.lock().unwrap().extend(&buffer[..read]);
                }
                if !link.is_silent.load(SeqCst) && writer.write_all(&buffer[..read]).is_err() {
                    break;
                }
            }
            if !link.is_silent.load(SeqCst) {
                drop(writer.shutdown(Shutdown::Write));
            }
        });
    }
}

fn carry_far(link: Arc<Link>, from: usize, recording: Option<Arc<Mutex<Vec<u8>>>>, state: &State) {
    let (on_the_way, arriving) = mpsc::sync_channel::<(Instant, Vec<u8>)>(1024);
    let (near, sent, round_trip) = (link.clone(), state.sent.clone(), state.round_trip);
    let bytes_per_second = state.bytes_per_second.clone();
    let connected = Instant::now() + round_trip;
    thread::spawn(move || {
        let mut buffer = [0; 32 * 1024];
        while let Ok(read @ 1..) = (&near.ends[from]).read(&mut buffer) {
            sent.fetch_add(from * read, SeqCst);
            if on_the_way.send((connected.max(Instant::now()) + round_trip / 2, buffer[..read].into())).is_err() {
                break;
            }
            if let Some(recording) = &recording {
                recording.lock().unwrap().extend(&buffer[..read]);
            }
            let micros = (from * read * 1_000_000).checked_div(bytes_per_second.load(SeqCst));
            thread::sleep(Duration::from_micros(micros.unwrap_or(0) as u64));
        }
    });
    thread::spawn(move || {
        let mut writer = &link.ends[1 - from];
        drop(writer.set_nodelay(true));
        for (due, bytes) in arriving {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if !link.is_silent.load(SeqCst) && writer.write_all(&bytes).is_err() {
                break;
            }
        }
        if !link.is_silent.load(SeqCst) {
            drop(writer.shutdown(Shutdown::Write));
        }
    });
}
