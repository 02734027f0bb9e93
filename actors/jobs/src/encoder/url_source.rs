//! Reads a publish from its streaming server. The encoder does this itself, so no URL from outside ever reaches ffmpeg.

use std::{future::poll_fn, task::Poll, time::Duration};

use tokio::time::{Instant, sleep, timeout_at};
use weir_media::{Demuxer, Sample, Timeline, TrackAssembler};
use weir_protocol::{
    auth::Action,
    control::{Failure, IngestProtocol},
    rtmp::{Address, Client},
    websocket::Limits,
    ws_frames::Container,
};

use weir_core::socket::{ByteSocket, Incoming, SocketError, WebSocket, connect, dial};

use super::context::source_failure as failure;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TRIES: usize = 3;
const SILENCE: Duration = Duration::from_secs(70);

enum Connection {
    Rtmp(ByteSocket, Box<Client>),
    Websocket(Box<WebSocket>, Option<Box<dyn Demuxer>>),
}

pub(super) struct UrlSource {
    /// Unset once it has ended.
    connection: Option<Connection>,
    assembler: TrackAssembler,
    timeline: Timeline,
    last_media: Instant,
    has_media: bool,
}

impl UrlSource {
    pub async fn open(ingest: IngestProtocol, url: &str) -> Result<Self, Failure> {
        let mut connection = Connection::open(ingest, url).await?;
        for _ in 1..CONNECT_TRIES {
            if connection.is_err() {
                sleep(Duration::from_secs(1)).await;
                connection = Connection::open(ingest, url).await?;
            }
        }
        let connection = Some(connection.map_err(|error| failure(format!("cannot reach the source: {error}")))?);
        Ok(Self {
            connection,
            assembler: TrackAssembler::default(),
            timeline: Timeline::default(),
            last_media: Instant::now(),
            has_media: false,
        })
    }

    /// `None` at the end. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Sample>, Failure> {
        loop {
            while let Some(sample) = self.assembler.pop() {
                if let Some(sample) = self.timeline.place(sample) {
                    self.last_media = Instant::now();
                    self.has_media = true;
                    return Ok(Some(sample));
                }
            }
            let Some(connection) = &mut self.connection else { return Ok(None) };
            let read = timeout_at(self.last_media + SILENCE, connection.read(&mut self.assembler))
                .await
                .map_err(|_| failure("the source went silent"))?;
            match read {
                Ok(Ok(true)) => {}
                Ok(Err(failure)) => return Err(failure),
                Err(error) if !self.has_media => return Err(failure(error)),
                // Many servers end a stream by hanging up.
                Ok(Ok(false)) | Err(_) => {
                    self.connection = None;
                    self.assembler.start();
                }
            }
        }
    }
}

impl Connection {
    /// The inner error is worth another try.
    async fn open(ingest: IngestProtocol, url: &str) -> Result<Result<Self, String>, Failure> {
        if ingest == IngestProtocol::Rtmp {
            let address = Address::parse(url).ok_or_else(|| failure("the source is not an rtmp:// or rtmps:// URL"))?;
            let connected = connect(&address.host, address.port, address.is_tls, CONNECT_TIMEOUT).await;
            return Ok(connected
                .map(|transport| Self::Rtmp(ByteSocket::new(transport), Client::new(address, Action::Play).into()))
                .map_err(|error| error.to_string()));
        }
        if !url.starts_with("ws://") && !url.starts_with("wss://") {
            return Err(failure("the source is not a ws:// or wss:// URL"));
        }
        let url = format!("{url}/receive");
        let limits = Limits { text: 1024, binary: 2 * weir_media::MAX_UNIT_BYTES };
        Ok(dial(&url, &[], limits, "h", CONNECT_TIMEOUT)
            .await
            .map(|socket| Self::Websocket(socket.into(), None))
            .map_err(|error| error.to_string()))
    }

    /// Returns false at the stream's end. Safe to cancel.
    async fn read(&mut self, assembler: &mut TrackAssembler) -> Result<Result<bool, Failure>, SocketError> {
        match self {
            Self::Rtmp(socket, client) => {
                let exchange = poll_fn(|cx| {
                    socket.queue.push_bytes(client.take_output());
                    let _: Poll<()> = socket.poll_flush(cx)?;
                    socket.poll_read(cx, |input| client.read(input, assembler).map_err(failure))
                });
                exchange.await
            }
            Self::Websocket(socket, demuxer) => Ok(match socket.receive().await? {
                Incoming::Binary(chunk) if !chunk.is_empty() => {
                    let demuxer = demuxer.get_or_insert_with(|| Container::of_recording(&chunk).demuxer());
                    demuxer.push(&chunk, assembler).map(|()| true).map_err(failure)
                }
                Incoming::Text(text) if text.starts_with("ERROR") => Err(failure(text)),
                _ => Ok(true),
            }),
        }
    }
}
