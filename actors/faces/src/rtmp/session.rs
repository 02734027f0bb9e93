//! One RTMP connection, which publishes a stream or a channel, or plays any stream.

use std::{convert::Infallible, future::poll_fn, sync::Arc, time::Duration};

use tokio::time::timeout;
use weir_core::{
    Access, Clients, CloseReason, Media, Session, Subscriber,
    channel::KeyCheck,
    feed::Form,
    grant::{PlayGrant, PublishGrant},
    ingest::Ingest,
    session::Connection,
    socket::SocketError,
    subscriber::SubscribeOptions,
};
use weir_media::{Codec, Sounds, flv};
use weir_protocol::{StreamId, auth::Denied, ownership::Ending, rtmp::Event};

use super::{
    connection::RtmpConnection,
    path::{Path, Target},
};

const OPENING_TIMEOUT: Duration = Duration::from_secs(10);
const FAILED: &str = "NetStream.Failed";

/// What the face uses of the node.
pub(super) struct Context {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub ingest: Ingest,
}

pub(super) fn start(context: &Arc<Context>, face: &'static str, connection: Connection) {
    let keepalive = context.clients.keepalive();
    let Connection { transport, client, .. } = connection;
    let mut rtmp =
        RtmpSession { context: context.clone(), connection: RtmpConnection::new(transport, keepalive), status: FAILED };
    context.clients.start_session(face, client, async move |session| {
        let Err(reason) = rtmp.run(&session).await;
        session.end(&reason);
        rtmp.close(&reason).await;
    });
}

struct RtmpSession {
    context: Arc<Context>,
    connection: RtmpConnection,
    /// The status code that a failure would have now.
    status: &'static str,
}

impl RtmpSession {
    async fn run(&mut self, session: &Session) -> Result<Infallible, CloseReason> {
        let opening = session.unless_closed(poll_fn(|cx| self.connection.poll_command(cx)));
        match timeout(OPENING_TIMEOUT, opening).await.map_err(|_| SocketError::Silent)?? {
            Event::Publish { app, name } => Box::pin(self.publish(session, &app, &name)).await,
            Event::Play { app, name } => self.play(session, &app, &name).await,
            Event::Stop => Err(CloseReason::Finished),
        }
    }

    async fn publish(&mut self, session: &Session, app: &str, name: &str) -> Result<Infallible, CloseReason> {
        self.status = "NetStream.Publish.BadName";
        let grant = self.authorize_publish(session, &Path::new(app, name)).await?;
        let mut publisher = self.context.media.publish(grant).await?;
        self.connection.server.accept_publish();
        let reason = publisher.run(session, &mut self.connection).await;
        publisher.close(session, &reason);
        Err(reason)
    }

    async fn authorize_publish(&self, session: &Session, path: &Path) -> Result<PublishGrant, CloseReason> {
        let Context { access, ingest, .. } = &*self.context;
        // A made-up token must not be a way around the key check.
        if !path.needs_token() || access.checks_only_keys() {
            let (channel, key) = path.target();
            return ingest.authorize_publish(session, &channel, &key).await;
        }
        for (stream, token) in path.targets().into_iter().filter(|(_, token)| !token.is_empty()) {
            match access.authorize_publish(stream_of(&stream)?, &token, session.visitor()).await {
                Err(Denied::Subject) => {}
                authorized => return Ok(authorized?),
            }
        }
        Err(Denied::Subject.into())
    }

    async fn play(&mut self, session: &Session, app: &str, name: &str) -> Result<Infallible, CloseReason> {
        self.status = "NetStream.Play.StreamNotFound";
        let path = Path::new(app, name);
        let sounds = Sounds::First.unless_asked(path.audio.as_deref()).map_err(CloseReason::Refused)?;
        let mut subscriber = self.subscribe_to_first(session, path.targets(), sounds).await?;
        self.status = FAILED;
        self.connection.server.accept_play();
        Err(subscriber.play(session, &mut self.connection).await)
    }

    /// If none plays, the reason is that of the first which the token is for.
    async fn subscribe_to_first(
        &self,
        session: &Session,
        targets: Vec<Target>,
        sounds: Sounds,
    ) -> Result<Subscriber, CloseReason> {
        let mut reason = None;
        for target in targets {
            let tells_more = !target.1.is_empty() && matches!(reason, Some(CloseReason::Denied(Denied::Subject)));
            match self.subscribe(session, target, sounds).await {
                Ok(subscriber) => return Ok(subscriber),
                Err(next) if tells_more || reason.is_none() => reason = Some(next),
                Err(_) => {}
            }
        }
        Err(reason.unwrap_or(Ending::Over.into()))
    }

    async fn subscribe(
        &self,
        session: &Session,
        (stream, key): Target,
        sounds: Sounds,
    ) -> Result<Subscriber, CloseReason> {
        let grant = self.authorize_play(session, &stream, &key).await?;
        let form = Form::Frames(Some(Codec::Mp3));
        let options =
            SubscribeOptions { track_filter: Some(flv::why_unsupported), sounds, ..SubscribeOptions::new(form) };
        self.context.media.subscribe(grant, options).await
    }

    /// The key of a publish on this node opens that publish. Anything else is taken for a token.
    async fn authorize_play(&self, session: &Session, stream: &str, key: &str) -> Result<PlayGrant, CloseReason> {
        if let (Ok(channel), Ok(key)) = (stream.parse(), key.parse())
            && let KeyCheck::Valid(grant) = self.context.ingest.authorize_play(channel, key).await
        {
            return Ok(grant);
        }
        Ok(self.context.access.authorize_play(stream_of(stream)?, key, session.visitor()).await?)
    }

    async fn close(&mut self, reason: &CloseReason) {
        let server = &mut self.connection.server;
        match reason {
            CloseReason::Ended(Ending::Over) if self.status == FAILED => server.end_play(),
            // Encoders and players come back after a bare close.
            CloseReason::Finished | CloseReason::Restarting => {}
            reason => server.fail(self.status, &reason.to_string()),
        }
        if reason.close_code().is_some() {
            self.connection.queue_output();
            self.connection.socket.linger(reason.linger()).await;
        }
    }
}

fn stream_of(name: &str) -> Result<StreamId, CloseReason> {
    name.parse::<StreamId>().map_err(|error| CloseReason::Refused(error.to_string()))
}
