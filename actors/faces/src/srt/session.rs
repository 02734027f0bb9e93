//! One SRT caller, which publishes a stream or a channel, or plays any stream.

use std::{
    convert::Infallible,
    pin::pin,
    time::{Duration, Instant},
};

use tokio::time::timeout;
use weir_core::{
    CloseReason, Hub, Session, budget::Charge, feed::Form, grant::PublishGrant, ingest::Ingest, metrics::Refusal,
    subscriber::SubscribeOptions,
};
use weir_media::{Codec, ts};
use weir_protocol::{
    StreamId,
    auth::{Action, Denied},
    control::Name,
    ownership::Ending,
    srt::{Options, Rejection, Target},
};

use super::{link::Link, port::Incoming};

pub(super) const FACE: &str = "srt";
/// A caller gives up after 3 s. So a viewer whose stream takes longer than this to start is let in, and waits inside.
const LONGEST_HANDSHAKE: Duration = Duration::from_secs(2);

pub(super) fn start(hub: &Hub, options: &Options, incoming: Incoming) {
    let client = match hub.admit(incoming.route.peer.ip().to_canonical()) {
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
            hub.start_session(FACE, client, async move |session| session.end(&CloseReason::protocol(rejection)));
            return;
        }
    };
    let mut link = Link::new(incoming, connection, Charge::empty(hub.budget()));
    let hub = hub.clone();
    hub.clone().start_session(FACE, client, async move |session| {
        let Err(reason) = match target.action {
            Action::Publish => Box::pin(publish(&hub, &session, &mut link, &target)).await,
            Action::Play => play(&hub, &session, &mut link, &target).await,
        };
        session.end(&reason);
        link.close(rejection(&reason));
    });
}

async fn publish(hub: &Hub, session: &Session, link: &mut Link, target: &Target) -> Result<Infallible, CloseReason> {
    let grant = authorize_publish(hub, session, target).await?;
    let mut publisher = hub.publish(grant).await?;
    link.accept(session.info());
    let reason = publisher.run(session, link).await;
    publisher.close(session, &reason);
    Err(reason)
}

/// A token has dots in it, and a channel's key has none.
async fn authorize_publish(hub: &Hub, session: &Session, target: &Target) -> Result<PublishGrant, CloseReason> {
    let Target { stream, token, .. } = target;
    match Ingest::shared(hub).filter(|_| token.parse::<Name>().is_ok()) {
        Some(ingest) => ingest.authorize_publish(session, stream, token).await,
        None => Ok(hub.authorize_publish(stream_of(target)?, token, session.visitor()).await?),
    }
}

async fn play(hub: &Hub, session: &Session, link: &mut Link, target: &Target) -> Result<Infallible, CloseReason> {
    let grant = hub.authorize_play(stream_of(target)?, &target.token, session.visitor()).await?;
    let form = Form::Frames(Some(Codec::Mp3));
    let options = SubscribeOptions { track_filter: Some(ts::why_unsupported), ..SubscribeOptions::new(form) };
    let mut subscribing = pin!(session.unless_closed(hub.subscribe(grant, options)));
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
