//! What is known of a client before it is let in, and after.

use std::{net::IpAddr, sync::Arc};

use weir_protocol::{Digest, StreamId, auth::Identity, encryption::Scheme, http::Sender, rules::Gives};

use super::seats::Seat;

#[derive(Debug, Clone, Copy)]
pub struct Visitor {
    /// Its name in the admin API.
    pub face: &'static str,
    pub address: IpAddr,
}

/// What a grant passes on to its session.
#[derive(Clone, Default)]
pub struct Admission {
    /// Unset if no token was needed.
    pub identity: Option<Arc<Identity>>,
    /// Set for an HLS viewer, which has no connection to close.
    pub viewer: Option<Digest>,
    pub(crate) seat: Option<Arc<Seat>>,
    /// Set for a viewer, whom the stream's rules restrict.
    pub(crate) gets: Option<Gives>,
    pub(crate) encryption: Option<Scheme>,
    /// Whether it was let in by its address or the application's word, so that no cache may share what it gets.
    pub(crate) is_personal: bool,
}

impl Admission {
    /// Whether to believe a client that says it is an edge. Its token must say so too, if it needs one.
    pub fn may_be_edge(&self) -> bool {
        self.identity.as_ref().is_none_or(|identity| identity.is_edge)
    }
}

/// Tells the requests of one HTTP player from those of others, on any node.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Player {
    pub address: IpAddr,
    pub fingerprint: Digest,
}

/// One of the many requests that an HTTP player makes.
pub(crate) struct Download<'a> {
    pub token: &'a str,
    pub sender: Sender<'a>,
    pub visitor: Visitor,
    /// Whether it counts against its token's `max_viewers`.
    pub takes_seat: bool,
    pub gives: Gives,
}

impl Download<'_> {
    /// `origin` is the stream that the viewer chose, whichever of its renditions this request is for.
    pub fn player(&self, origin: &StreamId) -> Player {
        let address = self.visitor.address;
        let octets = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        };
        let Sender { user_agent, playback_id, .. } = self.sender;
        let parts = [origin.as_str().as_bytes(), self.token.as_bytes(), &octets, user_agent, playback_id];
        Player { address, fingerprint: Digest::of(&parts) }
    }
}
