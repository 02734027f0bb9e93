//! One connection, from its first message to its close.

use std::sync::Arc;

use tokio::time::timeout;
use weir_core::{Access, Clients, CloseReason, Media, Session, grant::PeerGrant, session::Connection};
use weir_protocol::fragments::{Fault, HEARTBEAT, Request, limits};

use super::{last_message::last_message, publisher::publish, requests::Requests, viewer::Viewer};

/// What the face uses of the node.
pub(super) struct Context {
    pub access: Access,
    pub clients: Clients,
    pub media: Media,
    pub max_size: usize,
}

pub(super) fn start(context: &Arc<Context>, face: &'static str, connection: Connection) {
    let (socket, client) = context.clients.websocket(connection, limits(0), HEARTBEAT);
    let mut requests = Box::new(Requests::new(socket, context.max_size));
    let peer = client.peer;
    let own = context.clone();
    // Most sessions are idle viewers. Every other step is boxed, so that they keep no room for it.
    context.clients.start_session(face, client, async move |session| {
        let reason = match Box::pin(open(&own, &session, &mut requests, peer)).await {
            Ok(mut viewer) => viewer.play(&session, &mut requests).await,
            Err(reason) => reason,
        };
        Box::pin(close(&session, &mut requests, reason)).await;
    });
}

/// A publisher's whole session runs in here, and so ends as an error.
async fn open(
    context: &Context,
    session: &Session,
    requests: &mut Requests,
    peer: Option<PeerGrant>,
) -> Result<Box<Viewer>, CloseReason> {
    let limit = context.clients.keepalive().heartbeat;
    let too_late =
        |_| CloseReason::protocol(Fault::protocol(format!("no PUSH or PULL came within {} s", limit.as_secs_f64())));
    match timeout(limit, session.unless_closed(requests.next())).await.map_err(too_late)?? {
        Request::Push(push) => Err(publish(&context.access, &context.media, session, requests, push).await),
        Request::Pull(pull) => {
            Viewer::open(&context.access, &context.media, session, requests, pull, peer).await.map(Box::new)
        }
        _ => Err(CloseReason::Finished),
    }
}

async fn close(session: &Session, requests: &mut Requests, reason: CloseReason) {
    session.end(&reason);
    let socket = &mut requests.socket;
    if let Some(code) = reason.close_code() {
        last_message(&reason, session.info().role()).into_iter().for_each(|message| socket.send_text(message));
        socket.send_close(code, "");
        socket.linger(reason.linger()).await;
    }
}
