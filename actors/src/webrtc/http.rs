//! WHIP and WHEP: the client makes the offer, and its session has a URL that works on every node.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use weir_media::rtp::Kind;
use weir_protocol::{
    Instance,
    auth::{PlayGrant, PublishGrant},
    ownership::Ending,
    webrtc::sdp::{Purpose, Remote, Trickle},
};

use super::{
    Failure,
    call::{Call, Line},
    playing::OnNewSource,
    publishing::let_go,
};
use crate::{
    Node, random,
    sessions::{SessionRole, Visitor},
    task,
};

/// How long a viewer's request waits for a publisher that is still connecting.
const FIRST_MEDIA_WAIT: Duration = Duration::from_secs(5);

/// The sessions of this node, by id, with their peers' ICE user names.
#[derive(Default)]
pub(super) struct Resources(Mutex<HashMap<String, (Line, String)>>);

/// Returns the session's id and the SDP answer.
pub async fn whip(
    node: &Arc<Node>,
    grant: PublishGrant,
    offer: &str,
    visitor: Visitor,
) -> Result<(String, String), Failure> {
    let (call, supervision) = Call::open(node, "whip", visitor.address, SessionRole::Publisher, grant.stream())?;
    let seat = call.port.seat();
    // The offer is read first, so that a broken one does not take the stream from a running publisher.
    let negotiated =
        Remote::parse(offer).and_then(|remote| Ok((remote.answer(&call.receiving(&Kind::BOTH), &seat.local)?, remote)));
    let ((answer, agreement), remote) = negotiated.map_err(|error| call.note(error.into()))?;
    let mut publisher = node.clone().publish(grant).await?;
    let session = start(call, remote, visitor, async move |call| {
        let why = call.run(supervision, call.publish(&mut publisher, seat, &agreement)).await;
        let_go(publisher, &why);
    });
    Ok((session, answer))
}

/// Returns the session's id, the SDP answer, and notes on the tracks that are left out.
pub async fn whep(
    node: &Arc<Node>,
    grant: PlayGrant,
    offer: &str,
    visitor: Visitor,
) -> Result<(String, String, Arc<[String]>), Failure> {
    let (call, supervision) = Call::open(node, "whep", visitor.address, SessionRole::Viewer, grant.stream())?;
    let seat = call.port.seat();
    let negotiated = async {
        let remote = Remote::parse(offer)?;
        let mut view = call.join(&grant).await?;
        let source = timeout(FIRST_MEDIA_WAIT, view.source()).await.map_err(|_| Failure::Ended(Ending::Over))??;
        Ok((remote.answer(&Purpose::Send(source.tracks), &seat.local)?, remote, view, source))
    };
    let ((answer, agreement), remote, mut view, source) = negotiated.await.map_err(|failure| call.note(failure))?;
    let notes = view.notes.clone();
    let session = start(call, remote, visitor, async move |call| {
        call.run(supervision, call.play(&mut view, source, OnNewSource::Follow, seat, &agreement)).await;
    });
    Ok((session, answer, notes))
}

/// The id names the node, and its random part is what authorises `PATCH` and `DELETE`.
fn start(call: Call, remote: Remote, visitor: Visitor, work: impl AsyncFnOnce(&Call) + 'static) -> String {
    let session = format!("{}-{}", call.node.instance, random::text(16));
    call.port.resources.0.lock().insert(session.clone(), (call.line.clone(), remote.ufrag));
    let listed = session.clone();
    task::spawn(async move {
        work(&call).await;
        call.port.resources.0.lock().remove(&listed);
        drop(visitor);
    });
    session
}

/// A `PATCH` or `DELETE`, on its way to the node that has the session.
#[derive(Serialize, Deserialize)]
#[serde(tag = "amend", rename_all = "snake_case")]
pub enum Amendment {
    Trickle { session: String, trickle: Trickle },
    End { session: String },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Amended {
    Done,
    Unknown,
    /// The client asked for an ICE restart.
    Restart,
}

impl Amendment {
    pub fn owner(&self) -> Option<Instance> {
        self.session().split_once('-')?.0.parse().ok()
    }

    pub fn apply(self, node: &Node) -> Amended {
        let resource = node.rtc.get().and_then(|port| port.resources.0.lock().get(self.session()).cloned());
        let Some((line, ufrag)) = resource else { return Amended::Unknown };
        match self {
            Self::Trickle { trickle, .. } if trickle.ufrag.as_ref().is_some_and(|new| *new != ufrag) => {
                return Amended::Restart;
            }
            Self::Trickle { trickle, .. } => line.expect_from(trickle.addresses),
            Self::End { .. } => line.hang_up(Failure::Closed),
        }
        Amended::Done
    }

    fn session(&self) -> &str {
        let (Self::Trickle { session, .. } | Self::End { session }) = self;
        session
    }
}
