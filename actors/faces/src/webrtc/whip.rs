//! WHIP and WHEP: the client makes the offer, and its session has a URL that works on every node.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{sync::oneshot, time::timeout};
use weir_core::{
    CloseReason,
    grant::{PlayGrant, PublishGrant},
    random,
    session::{Client, SessionRole},
};
use weir_media::rtp::Kind;
use weir_protocol::{
    Instance,
    ownership::Ending,
    webrtc::sdp::{Purpose, Remote, Trickle},
};

use super::{
    call::{Call, CallHandle, Calls, Off},
    publisher::publish,
    viewer::{OnNewSource, Viewer},
};

/// How long a viewer's request waits for a publisher that is still connecting.
const FIRST_MEDIA_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Grant {
    Publish(PublishGrant),
    Play(PlayGrant),
}

pub(super) struct Created {
    /// It names the node, and its random part is what authorises `PATCH` and `DELETE`.
    pub session: String,
    pub answer: String,
    /// Which tracks are left out, and why.
    pub notes: Arc<[String]>,
}

/// The sessions of this node, by id, with their peers' ICE user names.
#[derive(Default, Clone)]
pub(super) struct Resources(Arc<Mutex<HashMap<String, (CallHandle, String)>>>);

/// One session's entry in [`Resources`], and the request that waits for its answer.
struct Resource {
    resources: Resources,
    id: String,
    reply: Option<oneshot::Sender<Result<Created, CloseReason>>>,
}

impl Resources {
    pub async fn create(
        &self,
        calls: &Calls,
        client: Client,
        grant: Grant,
        offer: String,
    ) -> Result<Result<Created, CloseReason>, Off> {
        let (reply, created) = oneshot::channel();
        let id = format!("{}-{}", calls.hub.instance(), random::text(16));
        let mut resource = Resource { resources: self.clone(), id, reply: Some(reply) };
        let face = if matches!(grant, Grant::Publish(_)) { "whip" } else { "whep" };
        calls.start(face, client, async move |call| {
            let Err(reason) = match grant {
                Grant::Publish(grant) => resource.publish(call, grant, &offer).await,
                Grant::Play(grant) => resource.play(call, grant, &offer).await,
            };
            call.session.end(&reason);
            if let Some(reply) = resource.reply.take() {
                drop(reply.send(Err(reason)));
            }
        })?;
        Ok(created.await.unwrap_or(Err(CloseReason::Restarting)))
    }

    pub fn amend(&self, amendment: Amendment) -> Amended {
        let Some((call, ufrag)) = self.0.lock().get(amendment.session()).cloned() else { return Amended::Unknown };
        match amendment {
            Amendment::Trickle { trickle, .. } if trickle.ufrag.as_ref().is_some_and(|new| *new != ufrag) => {
                return Amended::Restart;
            }
            Amendment::Trickle { trickle, .. } => call.expect_from(trickle.addresses),
            Amendment::End { .. } => call.hang_up(CloseReason::Finished),
        }
        Amended::Done
    }
}

impl Resource {
    async fn publish(&mut self, call: &Call, grant: PublishGrant, offer: &str) -> Result<Infallible, CloseReason> {
        call.session.set_role(SessionRole::Publisher, grant.stream());
        let endpoint = call.mux.endpoint();
        // The offer is read first, so that a broken one does not take the stream from a running publisher.
        let remote = Remote::parse(offer).map_err(CloseReason::protocol)?;
        let (answer, agreement) =
            remote.answer(&call.receiving(&Kind::BOTH), &endpoint.local).map_err(CloseReason::protocol)?;
        let mut publisher = call.hub.publish(grant).await?;
        self.answer(call, remote, answer, [].into());
        let reason = publish(call, &mut publisher, endpoint, &agreement).await;
        publisher.close(&call.session, &reason);
        Err(reason)
    }

    async fn play(&mut self, call: &Call, grant: PlayGrant, offer: &str) -> Result<Infallible, CloseReason> {
        call.session.set_role(SessionRole::Viewer, grant.stream());
        let endpoint = call.mux.endpoint();
        let remote = Remote::parse(offer).map_err(CloseReason::protocol)?;
        let mut viewer = Viewer::open(&call.hub, &grant).await?;
        let source = timeout(FIRST_MEDIA_TIMEOUT, viewer.source()).await.map_err(|_| Ending::Unreachable)??;
        let (answer, agreement) =
            remote.answer(&Purpose::Send(source.tracks), &endpoint.local).map_err(CloseReason::protocol)?;
        self.answer(call, remote, answer, viewer.notes.clone());
        Err(viewer.play(call, source, OnNewSource::Follow, endpoint, &agreement).await)
    }

    fn answer(&mut self, call: &Call, remote: Remote, answer: String, notes: Arc<[String]>) {
        self.resources.0.lock().insert(self.id.clone(), (call.handle(), remote.ufrag));
        // If the request is gone, the peer never connects, and the session ends by that.
        if let Some(reply) = self.reply.take() {
            drop(reply.send(Ok(Created { session: self.id.clone(), answer, notes })));
        }
    }
}

impl Drop for Resource {
    fn drop(&mut self) {
        self.resources.0.lock().remove(&self.id);
    }
}

/// A `PATCH` or `DELETE`, on its way to the node that has the session.
#[derive(Serialize, Deserialize)]
#[serde(tag = "amend", rename_all = "snake_case")]
pub(super) enum Amendment {
    Trickle { session: String, trickle: Trickle },
    End { session: String },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Amended {
    Done,
    Unknown,
    /// The client asked for an ICE restart.
    Restart,
}

impl Amendment {
    pub fn owner(&self) -> Option<Instance> {
        self.session().split_once('-')?.0.parse().ok()
    }

    fn session(&self) -> &str {
        let (Self::Trickle { session, .. } | Self::End { session }) = self;
        session
    }
}
