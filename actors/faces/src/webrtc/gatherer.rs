//! The addresses at which peers can reach this node: its own, the one that STUN sees, and one on a TURN server.

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::sleep;
use weir_protocol::webrtc::{
    ice::{AddressQuery, Candidate},
    turn::{Allocation, TurnEvent},
};

use super::{
    path::Path,
    settings::{IceServer, RtcSettings},
};

/// Often enough to keep a NAT's mapping open.
const SECONDS_BETWEEN_QUERIES: u64 = 15;

pub(super) struct Gatherer {
    bound: SocketAddr,
    own: Vec<SocketAddr>,
    settings: RtcSettings,
    state: Mutex<State>,
}

struct State {
    query: Option<AddressQuery>,
    reflexive: Option<SocketAddr>,
    turn_server: Option<SocketAddr>,
    allocation: Allocation,
}

fn to(server: SocketAddr) -> Path {
    Path::Direct { peer: server, local: None }
}

impl Gatherer {
    pub fn new(settings: &RtcSettings, bound: SocketAddr, own: Vec<SocketAddr>) -> Self {
        for server in [&settings.stun, &settings.turn].into_iter().flatten().filter(|server| server.udp.is_none()) {
            tracing::warn!(
                url = server.url,
                "a node reaches STUN and TURN servers over UDP only; this one is for clients"
            );
        }
        let (user, password) = settings.turn_login();
        let allocation = Allocation::new(user, password, Instant::now());
        Self {
            bound,
            own,
            settings: settings.clone(),
            state: Mutex::new(State { query: None, reflexive: None, turn_server: None, allocation }),
        }
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let state = self.state.lock();
        let reflexive = state.reflexive.filter(|address| !self.own.contains(address)).map(Candidate::Reflexive);
        self.own
            .iter()
            .copied()
            .map(Candidate::Host)
            .chain(reflexive)
            .chain(state.allocation.relayed().map(Candidate::Relayed))
            .collect()
    }

    pub fn turn_server(&self) -> Option<Path> {
        self.state.lock().turn_server.map(to)
    }

    pub fn permit(&self, send: &impl Fn(Path, &[u8]), peer: IpAddr) {
        let mut state = self.state.lock();
        state
            .turn_server
            .zip(state.allocation.permit(peer))
            .into_iter()
            .for_each(|(server, request)| send(to(server), &request));
    }

    /// `None` if the message is not from a server of this node's. Otherwise, what a peer sent through TURN, if anything.
    pub fn read(
        &self,
        send: &impl Fn(Path, &[u8]),
        from: SocketAddr,
        message: &[u8],
        now: Instant,
    ) -> Option<Option<(SocketAddr, Vec<u8>)>> {
        let mut state = self.state.lock();
        if let Some(seen) = state.query.as_ref().and_then(|query| query.read_answer(message)) {
            if state.reflexive.replace(seen) != Some(seen) {
                tracing::info!(address = %seen, "STUN found this node's public address");
            }
            return Some(None);
        }
        let server = state
            .turn_server
            .filter(|server| (server.ip().to_canonical(), server.port()) == (from.ip().to_canonical(), from.port()))?;
        match state.allocation.read(message, now) {
            Some(TurnEvent::Data(peer, data)) => return Some(Some((peer, data))),
            Some(TurnEvent::Allocated(address)) => tracing::info!(%address, "TURN relays for this node"),
            Some(TurnEvent::Resend(request)) => send(to(server), &request),
            Some(TurnEvent::Refused(code)) => {
                weir_core::throttled!(
                    warn,
                    code,
                    "the TURN server refused; check rtc.turn_username and rtc.turn_password"
                )
            }
            None => {}
        }
        state.allocation.poll(now).into_iter().for_each(|request| send(to(server), &request));
        Some(None)
    }

    pub async fn maintain(&self, send: &impl Fn(Path, &[u8])) {
        let settings = &self.settings;
        for second in (0..).take_while(|_| settings.stun.is_some() || settings.turn.is_some()) {
            let is_due = second % SECONDS_BETWEEN_QUERIES == 0 || second < 3 && self.state.lock().reflexive.is_none();
            if is_due && let Some(server) = self.resolve(settings.stun.as_ref()).await {
                let (query, request) = AddressQuery::start();
                self.state.lock().query = Some(query);
                send(to(server), &request);
            }
            // An allocation lives on one server, so the name is looked up again only without one.
            let needs_server = is_due && self.state.lock().allocation.relayed().is_none();
            if needs_server && let Some(server) = self.resolve(settings.turn.as_ref()).await {
                self.state.lock().turn_server = Some(server);
            }
            if let Some(server) = self.turn_server() {
                let request = self.state.lock().allocation.poll(Instant::now());
                request.into_iter().for_each(|request| send(server, &request));
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    async fn resolve(&self, server: Option<&IceServer>) -> Option<SocketAddr> {
        let host = server?.udp.as_ref()?;
        let found = tokio::net::lookup_host((host.name.as_str(), host.port)).await;
        let found =
            found.inspect_err(|error| tracing::warn!(host = host.name, %error, "cannot resolve an ICE server")).ok()?;
        let address =
            found.filter(|address| address.is_ipv4() || self.bound.is_ipv6()).min_by_key(SocketAddr::is_ipv6)?;
        Some(match address.ip() {
            IpAddr::V4(ip) if self.bound.is_ipv6() => SocketAddr::new(ip.to_ipv6_mapped().into(), address.port()),
            _ => address,
        })
    }
}
