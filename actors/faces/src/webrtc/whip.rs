//! WHIP and WHEP: the client makes the offer, and its session has a URL that works on every node.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};
use weir_core::{
    CloseReason,
    grant::{PlayGrant, PublishGrant},
    net,
    peers::{Peers, Question},
    random,
    session::{Client, SessionRole},
};
use weir_media::{Sounds, rtp::Kind};
use weir_protocol::{
    Instance,
    ownership::Ending,
    webrtc::{
        ice::lead_with_public_address,
        sdp::{Purpose, Remote, Trickle, restart_fragment},
        signaling::Quality,
    },
};

use super::{
    call::{Call, CallHandle, Calls, Off},
    mux::{IceEndpoint, Mux},
    publisher::publish,
    viewer::{OnNewSource, Viewer},
};

/// A browser's `connectionState` ignores the close of DTLS, and fails only when its next ICE check is refused. A
/// draining node stays for that.
const NEXT_CHECK_WITHIN: Duration = Duration::from_secs(3);
/// How long a viewer's request waits for a publisher that is still connecting.
const FIRST_MEDIA_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) enum Grant {
    Publish(PublishGrant),
    Play(PlayGrant, Quality, Sounds),
}

pub(super) struct Created {
    /// It names the node, and its random part is what authorises `PATCH` and `DELETE`.
    pub session: String,
    pub answer: String,
    /// Which tracks are left out, and why.
    pub notes: Arc<[String]>,
}

/// The sessions of this node, by id.
#[derive(Clone)]
pub(super) struct Resources(Arc<Mutex<HashMap<String, Open>>>);

struct Open {
    call: CallHandle,
    mux: Arc<Mux>,
    /// The ICE user names: this end's first, and the peer's latest.
    own_ufrag: String,
    peer_ufrag: String,
    answer: String,
}

/// One session's entry in [`Resources`], and the request that waits for its answer.
struct Resource {
    resources: Resources,
    id: String,
    reply: Option<oneshot::Sender<Result<Created, CloseReason>>>,
}

impl Question for Amendment {
    const NAME: &'static str = "whip";
    type Answer = Amended;
}

impl Resources {
    pub fn new(peers: &Peers) -> Self {
        let resources = Self(Arc::default());
        peers.answer(&resources.0, async |open, amendment: Amendment| Ok(Self(open).amend(amendment)));
        resources
    }

    pub async fn create(
        &self,
        calls: &Calls,
        client: Client,
        grant: Grant,
        offer: String,
    ) -> Result<Result<Created, CloseReason>, Off> {
        let (reply, created) = oneshot::channel();
        let id = format!("{}-{}", calls.context.runtime.instance(), random::text(16));
        let mut resource = Resource { resources: self.clone(), id, reply: Some(reply) };
        let face = if matches!(grant, Grant::Publish(_)) { "whip" } else { "whep" };
        calls.start(face, client, async move |call| {
            let Err(reason) = match grant {
                Grant::Publish(grant) => resource.publish(call, grant, &offer).await,
                Grant::Play(grant, quality, sounds) => {
                    call.handle().pin(quality);
                    resource.play(call, grant, sounds, &offer).await
                }
            };
            call.session.end(&reason);
            if let Some(reply) = resource.reply.take() {
                drop(reply.send(Err(reason)));
            }
        })?;
        Ok(created.await.unwrap_or(Err(CloseReason::Restarting)))
    }

    fn amend(&self, amendment: Amendment) -> Amended {
        let mut sessions = self.0.lock();
        let Some(open) = sessions.get_mut(amendment.session()) else { return Amended::Unknown };
        let Amendment::Trickle { trickle, quality, .. } = amendment else {
            open.call.hang_up(CloseReason::Finished);
            return Amended::Done;
        };
        quality.into_iter().for_each(|quality| open.call.pin(quality));
        open.call.expect_from(trickle.addresses);
        match trickle.ufrag.filter(|new| *new != open.peer_ufrag) {
            None => Amended::Done,
            Some(_) if !trickle.has_password => Amended::Restart,
            Some(new) => {
                let Some(credentials) = open.mux.restart(&open.own_ufrag) else { return Amended::Unknown };
                open.peer_ufrag = new;
                let fragment = restart_fragment(&open.answer, &credentials);
                Amended::Restarted(credentials.ufrag, fragment)
            }
        }
    }
}

impl Resource {
    async fn publish(&mut self, call: &Call, grant: PublishGrant, offer: &str) -> Result<Infallible, CloseReason> {
        call.session.set_role(SessionRole::Publisher, grant.stream());
        let mut endpoint = call.mux.endpoint();
        let is_local = |address| net::own_addresses().contains(&address);
        lead_with_public_address(&mut endpoint.local.candidates, call.session.info().address, is_local);
        // The offer is read first, so that a broken one does not take the stream from a running publisher.
        let remote = Remote::parse(offer).map_err(CloseReason::protocol)?;
        let (answer, agreement) =
            remote.answer(&call.receiving(&Kind::BOTH), &endpoint.local).map_err(CloseReason::protocol)?;
        let mut publisher = call.context.media.publish(grant).await?;
        self.answer(call, remote, &endpoint, answer, [].into());
        let reason = publish(call, &mut publisher, endpoint, &agreement).await;
        publisher.close(&call.session, &reason);
        Err(reason)
    }

    async fn play(
        &mut self,
        call: &Call,
        grant: PlayGrant,
        sounds: Sounds,
        offer: &str,
    ) -> Result<Infallible, CloseReason> {
        call.session.set_role(SessionRole::Viewer, grant.stream());
        let endpoint = call.mux.endpoint();
        let remote = Remote::parse(offer).map_err(CloseReason::protocol)?;
        let mut viewer = Viewer::open(&call.context, &grant, sounds).await?;
        let source = timeout(FIRST_MEDIA_TIMEOUT, viewer.source()).await.map_err(|_| Ending::Unreachable)??;
        let (source, tracks) = viewer.find_picture(source, |codec| remote.takes(codec)).await?;
        let (answer, agreement) =
            remote.answer(&Purpose::Send(tracks), &endpoint.local).map_err(CloseReason::protocol)?;
        self.answer(call, remote, &endpoint, answer, viewer.notes());
        let Err(reason) = viewer.play(call, source, OnNewSource::Follow, endpoint, &agreement).await;
        if matches!(reason, CloseReason::Restarting) {
            drop(viewer);
            sleep(NEXT_CHECK_WITHIN).await;
        }
        Err(reason)
    }

    fn answer(&mut self, call: &Call, remote: Remote, endpoint: &IceEndpoint, answer: String, notes: Arc<[String]>) {
        let open = Open {
            call: call.handle(),
            mux: call.mux.clone(),
            own_ufrag: endpoint.local.credentials.ufrag.clone(),
            peer_ufrag: remote.ufrag,
            answer: answer.clone(),
        };
        self.resources.0.lock().insert(self.id.clone(), open);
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
    Trickle { session: String, trickle: Trickle, quality: Option<Quality> },
    End { session: String },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Amended {
    Done,
    Unknown,
    /// The client asked for an ICE restart, but gave no new password.
    Restart,
    /// With the new user name, and the body of the answer.
    Restarted(String, String),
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
