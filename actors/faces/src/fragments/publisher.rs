//! `PUSH`: a client sends fragments.

use std::time::Duration;

use tokio::time::timeout;
use weir_core::{
    Access, CloseReason, Media, Publisher, Session,
    publisher::{Input, Source},
    session::SessionRole,
};
use weir_protocol::{
    Payload,
    fragments::{Accepted, Message, Push, Request},
    websocket::close_code,
};

use super::requests::Requests;

/// How long a publisher that is told to move may go on sending what it had under way.
const MOVE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn publish(
    access: &Access,
    media: &Media,
    session: &Session,
    requests: &mut Requests,
    push: Push,
) -> CloseReason {
    let mut publisher = match open(access, media, session, push).await {
        Ok(publisher) => publisher,
        Err(reason) => return reason,
    };
    requests.socket.send_text(Message::Ok(Accepted::default()));
    let mut source = FragmentSource { requests, has_sent_close: false };
    let mut reason = publisher.run(session, &mut source).await;
    if matches!(reason, CloseReason::Restarting) {
        // The publisher cannot know which fragments were read, so all are, up to its answering close.
        source.requests.socket.send_close(close_code::RESTARTING, "");
        let read_rest = async {
            while matches!(reason, CloseReason::Restarting) {
                reason = publisher.run(session, &mut source).await;
            }
        };
        let _ = timeout(MOVE_TIMEOUT, read_rest).await;
    }
    // On this face only `CLOSE` ends the stream. A client that just closes its socket may be back.
    if source.has_sent_close {
        publisher.finish();
    }
    reason
}

async fn open(access: &Access, media: &Media, session: &Session, push: Push) -> Result<Publisher, CloseReason> {
    let grant = access.authorize_publish(push.stream, &push.auth, session.visitor()).await?;
    session.set_role(SessionRole::Publisher, grant.stream());
    let mut publisher = media.publish(grant).await?;
    push.origin.into_iter().for_each(|origin| publisher.number_from(origin));
    Ok(publisher)
}

struct FragmentSource<'a> {
    requests: &'a mut Requests,
    has_sent_close: bool,
}

impl Source for FragmentSource<'_> {
    async fn read(&mut self, input: &mut Input) -> Result<(), CloseReason> {
        match self.requests.next().await? {
            Request::Fragment(fragment) => {
                input.push(Payload::Fragment(fragment));
                Ok(())
            }
            request => {
                self.has_sent_close = request == Request::Finish;
                Err(CloseReason::Finished)
            }
        }
    }
}
