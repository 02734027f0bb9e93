//! An RTMP client on its socket.

use std::{
    collections::VecDeque,
    future::poll_fn,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::time::timeout;
use weir_core::{
    random,
    socket::{ByteSocket, SocketError, connect},
};
use weir_media::{Sample, TrackAssembler};
use weir_protocol::{
    auth::Action,
    rtmp::{Address, Client, RtmpError},
};

use super::{CONNECT_TIMEOUT, MAX_STALL};

/// The socket gives up a peer for which too much is queued, so a large frame is queued in pieces.
const PIECE_BYTES: usize = 256 << 10;
/// One is asked who it is, one is given a challenge, and one answers that.
const LOGIN_CONNECTIONS: usize = 3;
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

enum Failure {
    Rtmp(RtmpError),
    Other(String),
}

impl From<Failure> for String {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Rtmp(error) => error.to_string(),
            Failure::Other(error) => error,
        }
    }
}

pub struct RtmpCall {
    pub(super) client: Client,
    pub(crate) socket: ByteSocket,
    unqueued: VecDeque<Vec<u8>>,
}

impl RtmpCall {
    pub(super) async fn connect(url: &str, action: Action) -> Result<Self, String> {
        let mut address = Address::parse(url).ok_or("it is not an RTMP URL")?;
        for _ in 0..LOGIN_CONNECTIONS {
            let mut call = Self::dial(address.clone(), action).await?;
            let admitted = async {
                while address.has_login() && !call.client.is_admitted() {
                    call.step(&mut TrackAssembler::default()).await?;
                }
                Ok(())
            };
            match timeout(CONNECT_TIMEOUT, admitted).await.map_err(|_| "the server did not answer the login in time")? {
                Ok(()) => return Ok(call),
                Err(Failure::Rtmp(RtmpError::Login(challenge))) => {
                    address = address.answering(challenge, random::number() as u32).map_err(Failure::Rtmp)?;
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        Err(RtmpError::WrongPassword.to_string())
    }

    async fn dial(address: Address, action: Action) -> Result<Self, String> {
        let connected = connect(&address.host, address.port, address.is_tls, CONNECT_TIMEOUT).await;
        let mut socket = ByteSocket::new(connected.map_err(|error| format!("cannot connect: {error}"))?);
        socket.max_stall = MAX_STALL;
        Ok(Self { client: Client::new(address, action), socket, unqueued: VecDeque::new() })
    }

    pub(super) fn is_flushed(&self) -> bool {
        self.unqueued.is_empty() && self.socket.queue.is_idle()
    }

    pub(super) fn write(&mut self, sample: &Sample) -> usize {
        self.client.send(sample);
        self.take_output()
    }

    /// The last bytes would be lost if the socket were closed with an answer unread.
    pub(super) async fn unpublish(mut self) {
        self.client.unpublish();
        self.take_output();
        if let Ok(Ok(())) = timeout(FAREWELL_TIMEOUT, poll_fn(|cx| self.poll_flush(cx))).await {
            self.socket.linger(FAREWELL_TIMEOUT).await;
        }
    }

    pub(super) async fn exchange(&mut self, assembler: &mut TrackAssembler) -> Result<(), String> {
        Ok(self.step(assembler).await?)
    }

    async fn step(&mut self, assembler: &mut TrackAssembler) -> Result<(), Failure> {
        poll_fn(|cx| {
            self.take_output();
            let was_sending = !self.is_flushed();
            let is_flushed = self.poll_flush(cx).map_err(|error| Failure::Other(error.to_string()))?.is_ready();
            // A server that does not read its answers is not read either, so they cannot pile up.
            let read = match self.unqueued.is_empty() {
                true => self.socket.poll_read(cx, |input| self.client.read(input, assembler)),
                false => Poll::Pending,
            };
            match read {
                Poll::Ready(Ok(Ok(true))) => Poll::Ready(Ok(())),
                Poll::Ready(Ok(Ok(false))) => Poll::Ready(Err(Failure::Other("the server ended the stream".into()))),
                Poll::Ready(Ok(Err(error))) => Poll::Ready(Err(Failure::Rtmp(error))),
                Poll::Ready(Err(error)) => Poll::Ready(Err(Failure::Other(error.to_string()))),
                Poll::Pending if was_sending && is_flushed => Poll::Ready(Ok(())),
                Poll::Pending => Poll::Pending,
            }
        })
        .await
    }

    /// Returns how many bytes that was.
    fn take_output(&mut self) -> usize {
        let output = self.client.take_output();
        self.unqueued.extend(output.chunks(PIECE_BYTES).map(Vec::from));
        output.len()
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), SocketError>> {
        loop {
            ready!(self.socket.poll_flush(cx))?;
            let Some(piece) = self.unqueued.pop_front() else { return Poll::Ready(Ok(())) };
            self.socket.queue.push_bytes(piece);
        }
    }
}
