//! One SRT caller, which publishes a stream or a channel, or plays any stream.

use std::{
    convert::Infallible,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::time::timeout;
use weir_core::{
    Access, Clients, CloseReason, Media, Runtime, Session, budget::Charge, feed::Form, grant::PublishGrant,
    ingest::Ingest, metrics::Refusal, subscriber::SubscribeOptions,
};
use weir_media::{Codec, Sounds, ts};
use weir_protocol::{
    StreamId,
    auth::{Action, Denied},
    control::Name,
    ownership::Ending,
    srt::{Options, Rejection, Target},
};

use super::{link::Link, port::Incoming};

pub const FACE: &str = "srt";
/// A caller gives up after 3 s. So a viewer whose stream takes longer than this to start is let in, and waits inside.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(2);

/// What the face uses of the node.
pub(super) struct Context {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub runtime: Runtime,
    pub ingest: Option<Ingest>,
}

pub(super) fn start(context: &Arc<Context>, options: &Options, incoming: Incoming) {
    let client = match context.clients.admit(incoming.route.peer.ip().to_canonical()) {
        Ok(client) => client,
        Err(Refusal::Draining) => return incoming.reject(Rejection::DOWN),
        Err(_) => return incoming.reject(Rejection::OVERLOAD),
    };
    let request = &incoming.request;
    let opened = request.negotiate(options, Instant::now()).and_then(|connection| Ok((connection, request.target()?)));
    let (connection, target) = match opened {
        Ok(opened) => opened,
        Err(rejection) => {
            incoming.reject(rejection);
            context
                .clients
                .start_session(FACE, client, async move |session| session.end(&CloseReason::protocol(rejection)));
            return;
        }
    };
    let mut link = Link::new(incoming, connection, Charge::empty(context.runtime.budget()));
    let own = context.clone();
    context.clients.start_session(FACE, client, async move |session| {
        let Err(reason) = match target.action {
            Action::Publish => Box::pin(publish(&own, &session, &mut link, &target)).await,
            Action::Play => play(&own, &session, &mut link, &target).await,
        };
        session.end(&reason);
        link.close(rejection(&reason));
    });
}

async fn publish(
    context: &Context,
    session: &Session,
    link: &mut Link,
    target: &Target,
) -> Result<Infallible, CloseReason> {
    let grant = authorize_publish(context, session, target).await?;
    let mut publisher = context.media.publish(grant).await?;
    link.accept(session.info());
    let reason = publisher.run(session, link).await;
    publisher.close(session, &reason);
    Err(reason)
}

/// A token has dots in it, and a channel's key has none.
async fn authorize_publish(context: &Context, session: &Session, target: &Target) -> Result<PublishGrant, CloseReason> {
    let Target { stream, token, .. } = target;
    match context.ingest.as_ref().filter(|_| token.parse::<Name>().is_ok()) {
        Some(ingest) => ingest.authorize_publish(session, stream, token).await,
        None => Ok(context.access.authorize_publish(stream_of(target)?, token, session.visitor()).await?),
    }
}

async fn play(
    context: &Context,
    session: &Session,
    link: &mut Link,
    target: &Target,
) -> Result<Infallible, CloseReason> {
    let grant = context.access.authorize_play(stream_of(target)?, &target.token, session.visitor()).await?;
    let form = Form::Frames(Some(Codec::Mp3));
    let options = SubscribeOptions {
        track_filter: Some(ts::why_unsupported),
        sounds: Sounds::All,
        ..SubscribeOptions::new(form)
    };
    let mut subscribing = pin!(session.unless_closed(context.media.subscribe(grant, options)));
    let early = timeout(LONGEST_HANDSHAKE, &mut subscribing).await.ok().transpose()?;
    link.accept(session.info());
    let mut subscriber = match early {
        Some(subscriber) => subscriber,
        None => tokio::select! {
            subscribed = subscribing => subscribed?,
            Err(reason) = link.idle() => return Err(reason),
        },
    };
    let reason = subscriber.play(session, link).await;
    drop(subscriber);
    if matches!(reason, CloseReason::Ended(Ending::Over) | CloseReason::Restarting) {
        session.end(&reason);
        link.linger(reason.linger()).await;
    }
    Err(reason)
}

fn stream_of(target: &Target) -> Result<StreamId, CloseReason> {
    target.stream.parse().map_err(CloseReason::protocol)
}

fn rejection(reason: &CloseReason) -> Rejection {
    match reason {
        CloseReason::Denied(denied) if denied.is_temporary() => Rejection::DOWN,
        CloseReason::Denied(denied) if denied.is_forbidden() || *denied == Denied::Subject => Rejection::FORBIDDEN,
        CloseReason::Denied(_) => Rejection::UNAUTHORIZED,
        CloseReason::Protocol(_) => Rejection::BAD_REQUEST,
        CloseReason::Ended(Ending::Over) => Rejection::NOT_FOUND,
        CloseReason::Ended(Ending::Unreachable) | CloseReason::Restarting => Rejection::DOWN,
        CloseReason::Write(_) => Rejection::OVERLOAD,
        _ => Rejection::FORBIDDEN,
    }
}
