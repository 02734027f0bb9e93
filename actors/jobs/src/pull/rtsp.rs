//! An RTSP client on its sockets.

use std::{
    future::poll_fn,
    io,
    mem::MaybeUninit,
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use tokio::{
    io::ReadBuf,
    net::UdpSocket,
    time::{Instant, Sleep, sleep, timeout},
};
use weir_core::{
    budget::{Budget, Charge},
    net, random,
    socket::{ByteSocket, SocketError, connect},
};
use weir_media::{Micros, Sample, rtp::session::receiver_report};
use weir_protocol::rtsp::{Address, Client, Progress};

use crate::remote::CONNECT_TIMEOUT;

const MAX_REDIRECTS: usize = 5;
/// Over UDP, some cameras take only reports for a sign of life, and a NAT forgets a mapping that is not used.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);
/// From one socket, before the others get a turn.
const DATAGRAMS_PER_TURN: usize = 64;

pub(super) struct Rtsp {
    client: Client,
    socket: ByteSocket,
    /// For each track's RTP and RTCP. Empty if the media comes on the connection.
    datagram_sockets: Vec<[UdpSocket; 2]>,
    server: IpAddr,
    ssrc: u32,
    began: Instant,
    timer: Pin<Box<Sleep>>,
    keepalive_due: Instant,
    /// For the media that waits for the rest of its frame.
    charge: Charge,
    /// Set once the connection is over. The last frames are given out first.
    error: Option<String>,
}

impl Rtsp {
    pub async fn connect(url: &str, budget: &Arc<Budget>) -> Result<Self, String> {
        let address = Address::parse(url).ok_or("it is not an RTSP URL")?;
        let playing = timeout(2 * CONNECT_TIMEOUT, Self::play(address, budget)).await;
        playing.map_err(|_| "cannot connect: the server does not answer")?
    }

    async fn play(mut address: Address, budget: &Arc<Budget>) -> Result<Self, String> {
        for _ in 0..=MAX_REDIRECTS {
            let mut call = Self::open(address, budget).await.map_err(|error| format!("cannot connect: {error}"))?;
            address = loop {
                if let Progress::Moved(address) = poll_fn(|cx| call.poll_connection(cx)).await? {
                    break address;
                }
                if call.client.is_playing() {
                    call.keepalive_due = Instant::now() + call.client.keepalive_interval();
                    return Ok(call);
                }
            };
        }
        Err(format!("the server redirects more than {MAX_REDIRECTS} times"))
    }

    async fn open(address: Address, budget: &Arc<Budget>) -> io::Result<Self> {
        let transport = connect(&address.host, address.port, address.is_tls, CONNECT_TIMEOUT).await?;
        let server = transport.tcp().ok_or(io::ErrorKind::Unsupported)?.peer_addr()?.ip().to_canonical();
        let mut datagram_sockets = Vec::new();
        let mut ports = Vec::new();
        for _ in 0..if address.is_udp { 2 } else { 0 } {
            let [rtp, rtcp] = net::bind_rtp_pair(server)?;
            ports.push([rtp.local_addr()?.port(), rtcp.local_addr()?.port()]);
            datagram_sockets.push([rtp.try_into()?, rtcp.try_into()?]);
        }
        Ok(Self {
            client: Client::new(address, ports, random::number()),
            socket: ByteSocket::new(transport),
            datagram_sockets,
            server,
            ssrc: random::number() as u32,
            began: Instant::now(),
            timer: Box::pin(sleep(Duration::ZERO)),
            keepalive_due: Instant::now(),
            charge: Charge::empty(budget),
            error: None,
        })
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Sample, String> {
        loop {
            if let Some(sample) = self.client.receiver.pop() {
                return Ok(sample);
            }
            if let Some(error) = self.error.take().or_else(|| self.client.receiver.why_empty()) {
                return Err(error);
            }
            if let Err(error) = poll_fn(|cx| self.poll_media(cx)).await {
                self.client.receiver.finish();
                self.error = Some(error);
            }
            self.charge.resize(self.client.held()).map_err(|error| error.to_string())?;
        }
    }

    fn arrival(&self) -> Micros {
        self.began.elapsed().as_micros() as Micros
    }

    /// Ready once something has been read.
    fn poll_media(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), String>> {
        while self.timer.as_mut().poll(cx).is_ready() {
            self.show_life();
        }
        let has_datagrams = !self.datagram_sockets.is_empty() && self.read_datagrams(cx)?;
        match self.poll_connection(cx)? {
            Poll::Ready(Progress::Moved(_)) => Poll::Ready(Err("the server has moved the stream".into())),
            Poll::Pending if !has_datagrams => Poll::Pending,
            _ => Poll::Ready(Ok(())),
        }
    }

    /// `None` if the media comes over UDP.
    pub fn media_socket(&mut self) -> Option<&mut ByteSocket> {
        self.datagram_sockets.is_empty().then_some(&mut self.socket)
    }

    fn poll_connection(&mut self, cx: &mut Context<'_>) -> Poll<Result<Progress, String>> {
        self.send(cx).map_err(|error| error.to_string())?;
        let arrival = self.arrival();
        self.socket.poll_read(cx, |input| self.client.read(input, arrival)).map(|read| match read {
            Ok(progress) => progress.map_err(|error| error.to_string()),
            Err(SocketError::Broken(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Err("the server closed the connection".into())
            }
            Err(error) => Err(error.to_string()),
        })
    }

    fn send(&mut self, cx: &mut Context<'_>) -> Result<(), SocketError> {
        self.socket.queue.push_bytes(self.client.take_output());
        let _ = self.socket.poll_flush(cx)?;
        Ok(())
    }

    /// Returns whether there were any. Those of other hosts are dropped.
    fn read_datagrams(&mut self, cx: &mut Context<'_>) -> Result<bool, String> {
        let arrival = self.arrival();
        let mut room = [MaybeUninit::uninit(); 1 << 16];
        let mut has_read = false;
        for (track, sockets) in self.datagram_sockets.iter().enumerate() {
            // A report that came before a track's first packet says where that belongs.
            for socket in sockets.iter().rev() {
                for _ in 0..DATAGRAMS_PER_TURN {
                    let mut datagram = ReadBuf::uninit(&mut room);
                    let Poll::Ready(sender) = socket.poll_recv_from(cx, &mut datagram) else { break };
                    has_read = true;
                    if sender.is_ok_and(|sender| sender.ip().to_canonical() == self.server) {
                        let pushed = self.client.receiver.push(Some(track), datagram.filled(), arrival);
                        pushed.map_err(|error| error.to_string())?;
                    }
                }
            }
        }
        Ok(has_read)
    }

    fn show_life(&mut self) {
        let now = Instant::now();
        if now >= self.keepalive_due {
            self.client.keep_alive();
            self.keepalive_due = now + self.client.keepalive_interval();
        }
        for (track, [rtp, rtcp]) in self.datagram_sockets.iter().enumerate() {
            let Some(ports) = self.client.server_ports(track) else { continue };
            let empty_packet = [0x80, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
            // One that is lost is made up for by the next.
            let _ = rtp.try_send_to(&empty_packet, (self.server, ports[0]).into());
            let _ = rtcp.try_send_to(&receiver_report(self.ssrc), (self.server, ports[1]).into());
        }
        let has_reports = !self.datagram_sockets.is_empty();
        self.timer.as_mut().reset(if has_reports {
            self.keepalive_due.min(now + REPORT_INTERVAL)
        } else {
            self.keepalive_due
        });
    }
}

impl Drop for Rtsp {
    fn drop(&mut self) {
        self.client.tear_down();
        // The socket takes it at once, or the server learns of the end from the close.
        let _ = self.send(&mut Context::from_waker(Waker::noop()));
    }
}
