//! One RTSP connection, which publishes a stream or a channel, or plays any stream.

use std::{convert::Infallible, future::poll_fn, sync::Arc, time::Duration};

use tokio::time::{Instant, timeout, timeout_at};
use weir_core::{
    Access, Clients, CloseReason, Media, Publisher, Session, Subscriber,
    feed::Form,
    grant::PlayGrant,
    ingest::Ingest,
    session::Connection,
    socket::SocketError,
    subscriber::{self, Sink, SubscribeOptions},
};
use weir_media::{Codec, Kind, Micros, Sounds, Track, Tracks, rtp::session::why_unsupported};
use weir_protocol::{
    StreamId,
    auth::Denied,
    control::Name,
    ownership::Ending,
    rtsp::{Event, Status, Target},
};

use super::{connection::RtspConnection, player::Player, ports::Ports};

/// How long a client has to name its stream, and then again to start it.
const OPENING_TIMEOUT: Duration = Duration::from_secs(10);
/// A description needs a frame, which a stream that is live may not have had yet.
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(30);

/// What the face uses of the node.
pub(super) struct Context {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub ingest: Option<Ingest>,
    pub ports: Option<Arc<Ports>>,
}

pub(super) fn start(context: &Arc<Context>, face: &'static str, connection: Connection) {
    let Connection { transport, client, .. } = connection;
    let max_silence = context.clients.keepalive().silence;
    let connection = RtspConnection::new(transport, client.address, context.ports.as_ref(), max_silence);
    let mut rtsp = RtspSession { context: context.clone(), connection };
    context.clients.start_session(face, client, async move |session| {
        let Err(reason) = rtsp.run(&session).await;
        session.end(&reason);
        rtsp.close(&reason).await;
    });
}

#[expect(clippy::large_enum_variant, reason = "it is taken apart at once")]
enum Opened {
    Player(Subscriber),
    Encoder(Box<Publisher>),
}

struct RtspSession {
    context: Arc<Context>,
    connection: RtspConnection,
}

impl RtspSession {
    async fn run(&mut self, session: &Session) -> Result<Infallible, CloseReason> {
        // Boxed, so that a viewer's session does not keep room for it.
        Err(match Box::pin(session.unless_closed(self.open(session))).await? {
            Opened::Player(mut subscriber) => {
                let mut player = Player::new(&mut self.connection);
                let reason = subscriber.play(session, &mut player).await;
                drop(subscriber);
                if matches!(reason, CloseReason::Ended(Ending::Over)) {
                    session.end(&reason);
                    if let Ok(Ok(())) = timeout(reason.linger(), poll_fn(|cx| player.poll_flush(cx))).await {
                        player.report(true);
                    }
                }
                reason
            }
            Opened::Encoder(mut publisher) => {
                let reason = Box::pin(publisher.run(session, &mut self.connection)).await;
                publisher.close(session, &reason);
                reason
            }
        })
    }

    /// Answers requests until the media is to flow.
    async fn open(&mut self, session: &Session) -> Result<Opened, CloseReason> {
        let mut deadline = Instant::now() + OPENING_TIMEOUT;
        let mut opened = None;
        // Set once the client has been asked for a password. That is why it leaves, if it does.
        let mut denial = None;
        let mut follows = None;
        loop {
            let event = match follows.take() {
                Some(event) => event,
                None => {
                    let next = timeout_at(deadline, poll_fn(|cx| self.connection.poll_event(cx))).await;
                    let next = next.unwrap_or(Err(SocketError::Silent.into()));
                    next.map_err(|reason| denial.map_or(reason, CloseReason::Denied))?
                }
            };
            let (outcome, token) = match event {
                Event::Play(target) => {
                    let described = self.subscribe(session, &target).await.map(|(subscriber, tracks, start)| {
                        follows = self.connection.server.accept_play(&tracks, start);
                        Opened::Player(subscriber)
                    });
                    (described, target.token)
                }
                Event::Publish(target) => (self.publish(session, &target).await, target.token),
                Event::Ports(ports) => {
                    self.connection.claim_ports(ports);
                    continue;
                }
                Event::Start => return opened.ok_or(CloseReason::Finished),
                Event::Stop => return Err(CloseReason::Finished),
            };
            match outcome {
                Err(CloseReason::Denied(denied @ (Denied::Missing | Denied::ByApplication)))
                    if token.is_empty() && denial.is_none() =>
                {
                    self.connection.server.refuse(Status::UNAUTHORIZED, &denied.to_string());
                    denial = Some(denied);
                }
                outcome => (opened, denial) = (Some(outcome?), None),
            }
            deadline = Instant::now() + OPENING_TIMEOUT;
        }
    }

    /// A token has dots in it, and a channel's key has none.
    async fn publish(&mut self, session: &Session, target: &Target) -> Result<Opened, CloseReason> {
        let Context { access, media, ingest, .. } = &*self.context;
        let grant = match ingest.as_ref().filter(|_| target.token.parse::<Name>().is_ok()) {
            Some(ingest) => ingest.authorize_publish(session, &target.stream, &target.token).await?,
            None => access.authorize_publish(stream_of(target)?, &target.token, session.visitor()).await?,
        };
        self.connection
            .server
            .read_announcement()
            .map_err(|error| CloseReason::Unplayable(error.to_string().into()))?;
        let publisher = media.publish(grant).await?;
        self.connection.server.accept_publish();
        Ok(Opened::Encoder(publisher.into()))
    }

    /// Audio stays as it is where RTSP carries it, so that a camera reaches its recorder without ffmpeg.
    async fn subscribe(&self, session: &Session, target: &Target) -> Result<(Subscriber, Tracks, Micros), CloseReason> {
        let grant = self.context.access.authorize_play(stream_of(target)?, &target.token, session.visitor()).await?;
        let sounds = Sounds::First.unless_asked(target.parameter("audio").as_deref()).map_err(CloseReason::Refused)?;
        let no_metadata = |track: &Track| why_unsupported(track).filter(|_| track.kind() == Kind::Meta);
        let unchanged = self.read_tracks(grant.clone(), None, sounds, no_metadata).await?;
        if unchanged.1.all().iter().all(|track| why_unsupported(track).is_none()) {
            return Ok(unchanged);
        }
        self.read_tracks(grant, Some(Codec::Aac), sounds, why_unsupported).await
    }

    /// Subscribes, and reads up to the first frame.
    async fn read_tracks(
        &self,
        grant: PlayGrant,
        audio: Option<Codec>,
        sounds: Sounds,
        filter: fn(&Track) -> Option<&'static str>,
    ) -> Result<(Subscriber, Tracks, Micros), CloseReason> {
        let options =
            SubscribeOptions { track_filter: Some(filter), sounds, ..SubscribeOptions::new(Form::Frames(audio)) };
        let mut subscriber = self.context.media.subscribe(grant, options).await?;
        let deadline = Instant::now() + DESCRIBE_TIMEOUT;
        loop {
            let event = timeout_at(deadline, subscriber.next()).await.map_err(|_| Ending::Over)??;
            if let subscriber::Event::Tracks(tracks, start) = event {
                return Ok((subscriber, tracks, start));
            }
        }
    }

    async fn close(&mut self, reason: &CloseReason) {
        let status = match reason {
            CloseReason::Denied(denied) if denied.is_temporary() => Status::UNAVAILABLE,
            CloseReason::Denied(denied) if !denied.is_forbidden() && *denied != Denied::Subject => Status::UNAUTHORIZED,
            CloseReason::Protocol(_) => Status::BAD_REQUEST,
            CloseReason::Unplayable(_) => Status::UNSUPPORTED_MEDIA,
            CloseReason::Ended(Ending::Over) => Status::NOT_FOUND,
            CloseReason::Ended(Ending::Unreachable) | CloseReason::Restarting | CloseReason::Write(_) => {
                Status::UNAVAILABLE
            }
            _ => Status::FORBIDDEN,
        };
        self.connection.server.refuse(status, &reason.to_string());
        self.connection.peer = None;
        if reason.close_code().is_some() {
            self.connection.queue_output();
            self.connection.socket.linger(reason.linger()).await;
        }
    }
}

fn stream_of(target: &Target) -> Result<StreamId, CloseReason> {
    target.stream.parse().map_err(CloseReason::protocol)
}
