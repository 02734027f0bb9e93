//! An encoder receives a browser's publish, as Matroska.

use std::{
    convert::Infallible,
    task::{Context, Poll},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use weir_core::{
    CloseReason, Media, Session, Subscriber,
    channel::KeyCheck,
    feed::Form,
    ingest::Ingest,
    session::SessionRole,
    socket::WebSocket,
    subscriber::{Event, Sink, SubscribeOptions},
};
use weir_media::{Micros, SECOND, matroska};
use weir_protocol::{control::Name, ownership::Ending, payload::MATROSKA_MESSAGE};

const PUBLISHER_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_INTERVAL: Duration = Duration::from_millis(200);
const MAX_PROBE_BYTES: usize = 4 << 20;

pub(super) async fn receive(
    media: &Media,
    ingest: &Ingest,
    session: &Session,
    socket: &mut WebSocket,
    channel: &Name,
    key: &Name,
    is_probe: bool,
) -> Result<Infallible, CloseReason> {
    let deadline = Instant::now() + PUBLISHER_TIMEOUT;
    let grant = loop {
        match ingest.authorize_play(channel.clone(), key.clone()).await {
            KeyCheck::Valid(grant) => break grant,
            KeyCheck::Wrong => return Err(CloseReason::Refused("the key is not valid for this channel".into())),
            KeyCheck::NotLive if Instant::now() >= deadline => return Err(Ending::Over.into()),
            KeyCheck::NotLive => {}
        }
        tokio::select! {
            reason = session.closed() => return Err(reason),
            incoming = socket.receive() => drop(incoming?),
            () = sleep(RETRY_INTERVAL) => {}
        }
    };
    session.set_role(SessionRole::Encoder, grant.stream());
    let options =
        SubscribeOptions { track_filter: Some(matroska::why_unsupported), ..SubscribeOptions::new(Form::Frames(None)) };
    let mut receiver = Receiver { socket, probe: is_probe.then(Probe::default) };
    Err(media.subscribe(grant, options).await?.play(session, &mut receiver).await)
}

struct Receiver<'a> {
    socket: &'a mut WebSocket,
    probe: Option<Probe>,
}

/// The stream's first second, gathered into one message.
#[derive(Default)]
struct Probe {
    bytes: Vec<u8>,
    start: Micros,
}

impl Sink for Receiver<'_> {
    fn poll_client(&mut self, cx: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        while self.socket.poll_receive(cx)?.is_ready() {}
        Ok(self.socket.check_keepalive(cx)?)
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        match (event, &mut self.probe) {
            (Event::Tracks(tracks, _), None) => self.socket.send_binary(&matroska::init(tracks.all())),
            (Event::Item(item), None) => {
                let bytes = item.len();
                self.socket.send_frame(item, &MATROSKA_MESSAGE);
                return Ok(bytes);
            }
            (Event::Tracks(tracks, start), Some(probe)) => {
                *probe = Probe { bytes: matroska::init(tracks.all()), start }
            }
            (Event::Item(item), Some(probe)) => {
                if let Some(sample) = item.sample() {
                    probe.bytes.extend(matroska::frame_header(sample));
                    probe.bytes.extend(&sample.frame.data);
                }
                if item.span().0 >= probe.start + SECOND || probe.bytes.len() >= MAX_PROBE_BYTES {
                    self.socket.send_binary(&probe.bytes);
                    return Err(CloseReason::Finished);
                }
            }
            _ => {}
        }
        Ok(0)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.socket.poll_flush(cx).map_err(Into::into)
    }
}
