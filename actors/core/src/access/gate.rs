//! The checks that every client passes, on any face.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use weir_protocol::{
    Digest, StreamId,
    auth::{Action, Denied, Identity, Shown, origin_of},
};

use super::{
    admission::{Admission, Download, Player, Visitor},
    approvals::{Application, Verdicts, Viewing},
    bans::Bans,
    jwks::Jwks,
    seats::{Changes, Seat, Seats},
};
use crate::{
    clock,
    context::NodeContext,
    homes::Homes,
    peers::{ANSWER_TIMEOUT, Question},
    random, task, webhook,
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// A player that makes no request for this long has left, and its seat is free.
const PLAYER_IDLE: Duration = Duration::from_secs(30);
/// How long the other nodes that a player comes to get the first one's verdict.
const APPROVAL_IDLE: Duration = Duration::from_secs(300);

/// Asks a player's home for the application's verdict.
#[derive(Serialize, Deserialize)]
struct Approve(Digest, Viewing);

impl Question for Approve {
    const NAME: &'static str = "approval";
    type Answer = Result<(), Denied>;

    fn timeout(&self) -> Duration {
        2 * webhook::TIMEOUT + ANSWER_TIMEOUT
    }
}

pub struct Gate {
    pub bans: RwLock<Bans>,
    pub homes: Arc<Homes>,
    node: Arc<NodeContext>,
    jwks: Arc<Jwks>,
    seats: Arc<Seats>,
    application: Application,
    /// Of the players that come to this node.
    players: Verdicts<Option<Arc<Seat>>>,
    /// Of the players whose home this node is.
    approvals: Verdicts<()>,
}

impl Gate {
    pub fn start(node: Arc<NodeContext>) -> Result<Arc<Self>> {
        let homes = Arc::new(Homes::new(node.cluster.clone(), node.peers.clone()));
        let gate = Arc::new(Self {
            bans: RwLock::default(),
            jwks: Jwks::start(node.clone())?,
            seats: Seats::new(node.instance, homes.clone()),
            application: Application::new(node.clone()),
            players: Verdicts::default(),
            approvals: Verdicts::default(),
            homes,
            node,
        });
        let peers = &gate.node.peers;
        peers.answer(&gate.seats, async |seats, changes: Changes| Ok(seats.apply(changes)));
        peers.answer(&gate, async |gate, question: Approve| Ok(gate.approve_here(&question).await));
        task::spawn(gate.seats.clone().keep());
        task::spawn(gate.clone().sweep());
        Ok(gate)
    }

    /// Whether a client that was let in may stay.
    pub fn recheck(&self, address: IpAddr, stream: &StreamId, admission: &Admission) -> Result<(), Denied> {
        let now = clock::unix_millis();
        if self.bans.read().forbid(address, stream, admission, now) {
            return Err(Denied::Banned);
        }
        let expires = admission.identity.as_ref().and_then(|identity| identity.expires);
        let is_expired = expires.is_some_and(|expires| expires <= (now / 1000) as f64);
        if is_expired && self.node.settings.end_expired_sessions { Err(Denied::Expired) } else { Ok(()) }
    }

    /// The token and the bans.
    pub(crate) async fn check(
        &self,
        action: Action,
        stream: &StreamId,
        token: &str,
        address: IpAddr,
    ) -> Result<Admission, Denied> {
        let check =
            || self.node.keys.load().check(action, stream, Shown { token, address, unix_now: clock::unix_seconds() });
        let identity = match check() {
            Err(Denied::UnknownKey | Denied::NoKeys) => {
                self.jwks.demand().await;
                check()
            }
            checked => checked,
        };
        let admission = Admission { identity: identity?, ..Admission::default() };
        self.recheck(address, stream, &admission).map(|()| admission)
    }

    /// For a viewer that has a session.
    pub(crate) async fn admit(&self, stream: &StreamId, token: &str, visitor: Visitor) -> Result<Admission, Denied> {
        let mut admission = self.check(Action::Play, stream, token, visitor.address).await?;
        let identity = admission.identity.as_deref();
        if self.has_conditions(identity) {
            admission.seat = self.take_seat(identity, Digest(random::number().into())).await?;
            self.application.approve(&viewing(stream, token, visitor, identity)).await?;
        }
        Ok(admission)
    }

    /// For one request of a player. Only its first is put to the application, whichever nodes the others go to.
    pub(crate) async fn admit_download(
        &self,
        stream: &StreamId,
        download: Download<'_>,
    ) -> Result<(Admission, Player), Denied> {
        let Download { token, visitor, .. } = download;
        let admission = self.check(Action::Play, stream, token, visitor.address).await?;
        let origin = origin_of(stream);
        let player = download.player(&origin);
        let identity = admission.identity.as_deref();
        if self.has_conditions(identity) {
            let approve = || self.approve_at_home(player.fingerprint, viewing(&origin, token, visitor, identity));
            let decide = async || {
                let seat = self.take_seat(identity, player.fingerprint).await?;
                approve().await.map(|()| seat)
            };
            match download.takes_seat {
                true => self.players.get(player.fingerprint, decide).await?,
                false => Box::pin(approve()).await?,
            }
        }
        Ok((admission, player))
    }

    fn has_conditions(&self, identity: Option<&Identity>) -> bool {
        self.node.settings.play_verification_url.is_some() || identity.is_some_and(|held| held.max_viewers.is_some())
    }

    async fn take_seat(&self, identity: Option<&Identity>, viewer: Digest) -> Result<Option<Arc<Seat>>, Denied> {
        match identity {
            Some(Identity { token_id, max_viewers: Some(most), .. }) => {
                self.seats.take(token_id, viewer, *most).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    async fn approve_at_home(&self, player: Digest, viewing: Viewing) -> Result<(), Denied> {
        if self.node.settings.play_verification_url.is_none() {
            return Ok(());
        }
        let question = Approve(player, viewing);
        if let Some(home) = self.homes.current().of(player)
            && let Ok(verdict) = self.homes.ask(home, &question).await
        {
            return verdict;
        }
        self.approve_here(&question).await
    }

    async fn approve_here(&self, Approve(player, viewing): &Approve) -> Result<(), Denied> {
        self.approvals.get(*player, async || self.application.approve(viewing).await).await
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            self.players.expire(PLAYER_IDLE);
            self.approvals.expire(APPROVAL_IDLE);
        }
    }
}

fn viewing(stream: &StreamId, token: &str, visitor: Visitor, identity: Option<&Identity>) -> Viewing {
    Viewing {
        stream: stream.clone(),
        face: visitor.face.into(),
        address: visitor.address,
        token: token.into(),
        sub: identity.and_then(|identity| identity.subject.clone()),
        jti: identity.map(|identity| identity.token_id.clone()),
    }
}
