//! The checks that every client passes, on any face.

use std::{net::IpAddr, sync::Arc, time::Duration};

use anyhow::Result;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;
use weir_protocol::{
    Digest, Instance, Lookup, StreamId,
    auth::{Action, Denied, Identity, Shown, origin_of},
    rules::Gives,
};

use super::{
    admission::{Admission, Download, Player, Visitor},
    approvals::{Application, Verdicts, Viewing},
    bans::Bans,
    countries::Countries,
    guards::{CheckToken, Guards},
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
    guards: Guards,
    countries: Countries,
    seats: Arc<Seats>,
    application: Application,
    /// Of the players that come to this node.
    players: Verdicts<Option<Arc<Seat>>>,
    /// Of the players whose home this node is.
    approvals: Verdicts<()>,
}

impl Gate {
    pub fn start(node: Arc<NodeContext>) -> Result<Arc<Self>> {
        let homes = Arc::new(Homes::new(node.cluster.clone(), node.sites.clone(), node.peers.clone()));
        let gate = Arc::new(Self {
            bans: RwLock::default(),
            jwks: Jwks::start(node.clone())?,
            countries: Countries::start(&node.settings)?,
            guards: Guards::start(node.clone()),
            seats: Seats::new(node.instance, homes.clone()),
            application: Application::new(node.clone()),
            players: Verdicts::default(),
            approvals: Verdicts::default(),
            homes,
            node,
        });
        let peers = &gate.node.peers;
        peers.answer(&gate.seats, async |seats, changes: Changes| Ok(seats.judge(changes).await));
        peers.answer(&gate, async |gate, question: CheckToken| {
            Ok(gate.check_here(question.action, &question.stream, question.shown()).await)
        });
        peers.answer(&gate, async |gate, question: Approve| Ok(gate.approve_here(&question).await));
        task::spawn(gate.seats.clone().keep());
        task::spawn(gate.clone().sweep());
        Ok(gate)
    }

    /// Whether a client that was let in may stay.
    pub fn recheck(&self, address: IpAddr, stream: &StreamId, admission: &Admission) -> Result<(), Denied> {
        if !self.node.informed.initialized() {
            return Err(Denied::Uninformed);
        }
        let now = clock::unix_millis();
        if self.bans.read().forbid(address, stream, admission, now) {
            return Err(Denied::Banned);
        }
        if let Some(gives) = admission.gets {
            self.restrict(Admission::default(), stream, address, gives)?;
        }
        let expires = admission.identity.as_ref().and_then(|identity| identity.expires);
        let is_expired = expires.is_some_and(|expires| expires <= (now / 1000) as f64);
        if is_expired && self.node.settings.end_expired_sessions { Err(Denied::Expired) } else { Ok(()) }
    }

    pub fn place_of(&self, address: IpAddr) -> Option<weir_config::Location> {
        self.countries.place_of(address)
    }

    /// Holds a viewer to the encryption and the countries of the stream's rules.
    pub(crate) fn restrict(
        &self,
        admission: Admission,
        stream: &StreamId,
        address: IpAddr,
        gives: Gives,
    ) -> Result<Admission, Denied> {
        let restrictions = self.node.rules.current().restrictions(stream);
        restrictions.check(gives, || self.countries.of(address))?;
        let is_personal = restrictions.countries.is_some();
        Ok(Admission { gets: Some(gives), encryption: restrictions.encryption, is_personal, ..admission })
    }

    pub(crate) fn check_stream(&self, stream: &StreamId) -> Result<(), Denied> {
        if self.bans.read().forbid_stream(stream, clock::unix_millis()) { Err(Denied::Banned) } else { Ok(()) }
    }

    /// Whether viewers are put to the application, by this node's settings or by another's.
    pub(crate) fn needs_approvals(&self) -> bool {
        self.node.settings.play_verification_url.is_some() || !self.node.agreement.current().approvers.is_empty()
    }

    /// The token and the bans.
    pub(crate) async fn check(
        &self,
        action: Action,
        stream: &StreamId,
        token: &str,
        address: IpAddr,
    ) -> Result<Admission, Denied> {
        let identity =
            match self.check_here(action, stream, Shown { token, address, unix_now: clock::unix_seconds() }).await {
                Err(Denied::Unguarded) => {
                    let question = CheckToken { action, stream: stream.clone(), token: token.into(), address };
                    Some(Box::pin(self.guards.check(question)).await?)
                }
                checked => checked?,
            };
        let admission = Admission { identity, ..Admission::default() };
        self.recheck(address, stream, &admission).map(|()| admission)
    }

    async fn check_here(
        &self,
        action: Action,
        stream: &StreamId,
        shown: Shown<'_>,
    ) -> Result<Option<Arc<Identity>>, Denied> {
        let check = || self.node.keys.load().check(action, stream, shown);
        match check() {
            Err(Denied::UnknownKey | Denied::NoKeys) => {
                self.jwks.demand().await;
                check()
            }
            checked => checked,
        }
    }

    /// For a viewer that has a session.
    pub(crate) async fn admit(&self, stream: &StreamId, token: &str, visitor: Visitor) -> Result<Admission, Denied> {
        let mut admission = self.check(Action::Play, stream, token, visitor.address).await?;
        let shown = Shown { token, address: visitor.address, unix_now: clock::unix_seconds() };
        let is_edge = || !token.is_empty() && self.node.keys.load().is_edge(stream, shown);
        // An edge holds its viewers to rules of its own.
        if !admission.identity.as_ref().map_or_else(is_edge, |identity| identity.is_edge) {
            admission = self.restrict(admission, stream, visitor.address, Gives::ClearMedia)?;
        }
        let identity = admission.identity.as_deref();
        if self.has_conditions(identity) {
            admission.seat = self.take_seat(identity, Digest(random::number().into())).await?;
            let viewing = viewing(stream, token, visitor, identity);
            match self.node.settings.play_verification_url {
                Some(_) => self.application.approve(&viewing).await?,
                None => self.approve_at_home(Digest(random::number().into()), viewing).await?,
            }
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
        let mut admission = self.restrict(admission, stream, visitor.address, download.gives)?;
        let origin = origin_of(stream);
        let player = download.player(&origin);
        let identity = admission.identity.as_deref();
        admission.is_personal |= self.has_conditions(identity) || identity.is_some_and(|identity| identity.is_bound);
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
        self.needs_approvals() || identity.is_some_and(|held| held.max_viewers.is_some())
    }

    async fn take_seat(&self, identity: Option<&Identity>, viewer: Digest) -> Result<Option<Arc<Seat>>, Denied> {
        match identity {
            Some(Identity { token_id, max_viewers: Some(most), .. }) => {
                self.seats.take(token_id, viewer, *most).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Only a node that asks the application as this one would is a home.
    async fn approve_at_home(&self, player: Digest, viewing: Viewing) -> Result<(), Denied> {
        let asks_itself = self.node.settings.play_verification_url.is_some();
        let approvers = self.node.agreement.current().approvers.clone();
        if !asks_itself && !self.is_approved_at_source(&viewing.stream, &approvers).await {
            return Ok(());
        }
        let mut homes = self.homes.current();
        homes.nodes.retain(|node| approvers.contains(node) || asks_itself && *node == self.node.instance);
        let question = Approve(player, viewing);
        if let Some(home) = homes.of(player).or(approvers.first().copied().filter(|_| !asks_itself))
            && let Ok(verdict) = self.homes.ask(home, &question).await
        {
            return verdict;
        }
        self.approve_here(&question).await
    }

    /// Whether a stream's viewers need the word of one of these nodes. Those of a stream that is published on a node
    /// which asks nobody do not.
    async fn is_approved_at_source(&self, stream: &StreamId, approvers: &[Instance]) -> bool {
        if approvers.is_empty() {
            return false;
        }
        let Lookup::Found(record) = self.node.cluster.lookup(&origin_of(stream)).await else { return true };
        let source = self.node.cluster.member(record.epoch.node).filter(|node| node.settings.is_some());
        source.is_none_or(|source| approvers.contains(&source.instance))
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
