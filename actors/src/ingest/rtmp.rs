//! One RTMP connection, which publishes a channel or plays any stream.

use std::{
    convert::Infallible,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::time::timeout;
use weir_media::{Codec, TrackAssembler, flv};
use weir_protocol::{
    Framing, StreamId,
    control::Name,
    ownership::Ending,
    rtmp::{Event, Server},
};

use super::{
    Desk,
    broadcast::Broadcast,
    desk::Keyed,
    follower::{Cue, Follower},
};
use crate::{
    Node,
    attendance::Attendance,
    clock,
    parting::Parting,
    sessions::Visitor,
    socket::{ByteSocket, PARCELS_PER_WRITE, SocketError, Transport},
};

const OPENING_TIMEOUT: Duration = Duration::from_secs(10);

/// Starts a session on this thread.
pub fn serve_rtmp(node: Arc<Node>, transport: Transport, visitor: Visitor, desk: Desk) {
    Attendance::begin(node, "rtmp", visitor, async move |attendance| {
        let mut session = Session {
            socket: ByteSocket::new(transport),
            server: Server::default(),
            unread: Vec::new(),
            refusal: "NetStream.Failed",
        };
        let Err(why) = session.run(attendance, &desk).await;
        attendance.end(&why);
        match &why {
            Parting::Ended(Ending::Over) if session.refusal == "NetStream.Failed" => session.server.end_play(),
            // Encoders and players come back after a bare close.
            Parting::Finished | Parting::Restarting => {}
            why => session.server.fail(session.refusal, &why.to_string()),
        }
        if why.close_code().is_some() {
            session.socket.parcels.own(session.server.take_output());
            session.socket.linger(why.linger()).await;
        }
    });
}

struct Session {
    socket: ByteSocket,
    server: Server,
    /// Read from the socket, and not by the protocol yet.
    unread: Vec<u8>,
    /// The status code that a failure would have now.
    refusal: &'static str,
}

/// The stream, and the key or token. Clients split a URL's path in different places, and may leave a query on it.
fn split_path(app: &str, name: &str) -> (String, String) {
    let (name, query) = name.split_once('?').unwrap_or((name, ""));
    let path = format!("{}/{name}", app.split('?').next().unwrap_or_default());
    let (stream, key) = path.trim_matches('/').rsplit_once('/').unwrap_or((path.trim_matches('/'), ""));
    let token =
        url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "tkn").map(|(_, token)| token.into());
    (stream.into(), token.unwrap_or(key.into()))
}

impl Session {
    async fn run(&mut self, attendance: &mut Attendance, desk: &Desk) -> Result<Infallible, Parting> {
        let opening = poll_fn(|cx| match attendance.poll_dismissed(cx) {
            Poll::Ready(why) => Poll::Ready(Err(why)),
            Poll::Pending => self.poll_event(cx),
        });
        match timeout(OPENING_TIMEOUT, opening).await.map_err(|_| SocketError::Silent)?? {
            Event::Publish { app, name } => {
                self.refusal = "NetStream.Publish.BadName";
                let (channel, key) = split_path(&app, &name);
                let broadcast = Broadcast::begin(attendance, desk, &channel, &key).await?;
                self.server.accept_publish();
                Err(self.take_in(attendance, broadcast).await)
            }
            Event::Play { app, name } => {
                self.refusal = "NetStream.Play.StreamNotFound";
                let mut follower = open(attendance, desk, split_path(&app, &name)).await?;
                self.refusal = "NetStream.Failed";
                self.server.accept_play();
                poll_fn(|cx| self.poll_playing(cx, attendance, &mut follower)).await
            }
            Event::Stop => Err(Parting::Finished),
        }
    }

    /// Reads once, and sends what the protocol has to say.
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        assembler: &mut TrackAssembler,
    ) -> Poll<Result<Option<Event>, Parting>> {
        let server = &mut self.server;
        let unread = &mut self.unread;
        let earlier = std::mem::take(unread);
        let mut read = |mut input: &[u8]| server.read(&mut input, assembler).inspect(|_| *unread = input.into());
        let event = if earlier.is_empty() { self.socket.poll_read(cx, read)? } else { Poll::Ready(read(&earlier)) };
        self.socket.parcels.own(self.server.take_output());
        let _ = self.socket.poll_flush(cx)?;
        event.map_err(Into::into)
    }

    /// For a client that sends no media.
    fn poll_event(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, Parting>> {
        loop {
            if let Some(event) = std::task::ready!(self.poll_read(cx, &mut TrackAssembler::default()))? {
                return Poll::Ready(Ok(event));
            }
        }
    }

    async fn take_in(&mut self, attendance: &mut Attendance, mut broadcast: Broadcast) -> Parting {
        let mut assembler = TrackAssembler::default();
        let why = loop {
            let read = tokio::select! {
                biased;
                why = broadcast.interrupted(attendance) => Err(why),
                read = poll_fn(|cx| self.poll_read(cx, &mut assembler)) => read,
            };
            match read
                .and_then(|event| broadcast.pass_on(attendance, &mut assembler, self.server.held()).map(|()| event))
            {
                Ok(None) => {}
                Ok(Some(_)) => break Parting::Finished,
                Err(why) => break why,
            }
        };
        broadcast.end(attendance, assembler, &why);
        why
    }

    fn poll_playing(
        &mut self,
        cx: &mut Context<'_>,
        attendance: &mut Attendance,
        follower: &mut Follower,
    ) -> Poll<Result<Infallible, Parting>> {
        if let Poll::Ready(why) = attendance.poll_dismissed(cx) {
            return Poll::Ready(Err(why));
        }
        if self.poll_event(cx)?.is_ready() {
            return Poll::Ready(Err(Parting::Finished));
        }
        let is_sending = !self.socket.parcels.is_idle();
        let mut bytes = 0;
        let mut count = 0;
        while count < PARCELS_PER_WRITE
            && let Poll::Ready(cue) = follower.poll(cx, is_sending, attendance)?
        {
            match cue {
                Cue::Tracks(tracks, time) => {
                    self.server.describe(&tracks, time);
                    self.socket.parcels.own(self.server.take_output());
                }
                Cue::Frame(item) => {
                    bytes += item.len();
                    self.socket.parcels.share(item, Framing::Rtmp);
                }
            }
            count += 1;
        }
        attendance.card.count_sent(bytes, &attendance.node.metrics);
        if count > 0 && self.socket.poll_flush(cx)?.is_ready() && count == PARCELS_PER_WRITE {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }
}

/// The key of a publish on this node opens that publish. Anything else is taken for a token.
async fn open(attendance: &Attendance, desk: &Desk, (stream, key): (String, String)) -> Result<Follower, Parting> {
    if let (Ok(channel), Ok(key)) = (stream.parse::<Name>(), key.parse())
        && let Keyed::Publish(on_air) = desk.look_up(channel.clone(), key).await
    {
        return Follower::of_publish(attendance, &channel, on_air, Some(Codec::Aac), flv::why_unsupported).await;
    }
    let stream = stream.parse::<StreamId>().map_err(|error| Parting::Refused(error.to_string()))?;
    let grant = attendance.node.keyring.load().play(stream, &key, clock::unix_seconds())?;
    Ok(Follower::open(attendance, grant, Some(Codec::Aac), flv::why_unsupported).await?.0)
}
