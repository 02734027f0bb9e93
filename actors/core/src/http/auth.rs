//! What every public HTTP request and websocket handshake is read for: a stream's name and a token.

use std::{
    borrow::Cow,
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use actix_http::{
    StatusCode,
    header::{AUTHORIZATION, HeaderMap},
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use weir_protocol::{
    StreamId,
    auth::Denied,
    cmcd::{self, Report},
    fragments::NODE_PASS_HEADER,
    http::Sender,
    rules::Gives,
};

use super::problem::Problem;
use crate::{
    access::{Download, Visitor},
    audience,
    grant::{PeerGrant, PlayGrant, PublishGrant},
    handles::Access,
    limiter::{address_behind, sender},
    metrics::Refusal,
    session::CloseReason,
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Decodes a part of a path.
pub fn stream_id(encoded: &str) -> Result<StreamId, Problem> {
    let text = percent_decode_str(encoded)
        .decode_utf8()
        .map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "the path is not UTF-8"))?;
    text.parse().map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))
}

/// The token in the `Authorization` header. Empty if there is none.
pub fn bearer(headers: &HeaderMap) -> &str {
    weir_protocol::http::bearer(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))
}

/// `Ok(None)` for a client that does not claim to be a node.
pub fn peer_grant(access: &Access, headers: &HeaderMap) -> Result<Option<PeerGrant>, Denied> {
    headers.get(NODE_PASS_HEADER).map(|pass| access.authorize_peer(pass.to_str().unwrap_or_default())).transpose()
}

impl Problem {
    /// Also counts the refusal.
    pub fn denied(access: &Access, denied: Denied) -> Self {
        access.node().metrics.refuse(Refusal::Auth);
        CloseReason::from(denied).into()
    }
}

/// A longer token is not passed on to the URLs in a playlist. Proxies take no such URL either.
const MAX_QUERY_BYTES: usize = 8192;

/// Where a request may carry its token.
#[derive(Clone, Copy)]
pub struct RequestAuth<'a> {
    pub query: &'a str,
    /// From the `Authorization` header. Empty if there is none.
    pub bearer: &'a str,
    /// The other end of the connection, which may be a proxy.
    pub peer: IpAddr,
    pub sender: Sender<'a>,
}

impl<'a> RequestAuth<'a> {
    pub fn of(head: &'a actix_http::RequestHead) -> Self {
        Self {
            query: head.uri.query().unwrap_or_default(),
            bearer: bearer(&head.headers),
            peer: head.peer_addr.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip()),
            sender: sender(&head.headers),
        }
    }

    /// The client behind any trusted proxies.
    pub fn address(self, access: &Access) -> IpAddr {
        address_behind(self.peer, self.sender, &access.node().settings)
    }

    pub fn parameter(self, wanted: &str) -> Option<Cow<'a, str>> {
        let decode = |pair: &'a str| url::form_urlencoded::parse(pair.as_bytes()).next();
        // Only the wanted value is decoded, since a token is long and a request is asked for several parameters.
        let is_wanted =
            |pair: &&'a str| pair.split('=').next().and_then(decode).is_some_and(|(name, _)| name == wanted);
        self.query.split('&').find(is_wanted).and_then(decode).map(|(_, value)| value)
    }

    /// What the player says of its playback, in the query or in headers.
    pub fn report(self) -> Option<Report> {
        match self.query.contains(cmcd::PARAMETER) {
            true => Report::parse(self.parameter(cmcd::PARAMETER).as_deref()),
            false => {
                Report::parse(self.sender.cmcd.into_iter().filter(|value| !value.is_empty()).flat_map(str::from_utf8))
            }
        }
    }

    /// The token as a query, to pass it on to other URLs. A header's is not passed on, since its client can send it again.
    pub fn token_query(self) -> Option<String> {
        self.query_token().map(|token| format!("tkn={}", encode(&token))).filter(|query| query.len() <= MAX_QUERY_BYTES)
    }

    /// A token in the URL is part of a cache's key, and one in a header is not. Nor is the client's address.
    fn is_shared(self, grant: &PlayGrant) -> bool {
        self.bearer.is_empty() && !grant.is_personal()
    }

    pub fn cache_control(self, grant: &PlayGrant, is_final: bool) -> &'static str {
        match (is_final, self.is_shared(grant)) {
            (true, true) => "public, max-age=3600, immutable",
            (true, false) => "private, max-age=3600, immutable",
            (false, true) => "public, max-age=1",
            (false, false) => "private, max-age=1",
        }
    }

    /// The same for an answer that stays true for a limited time.
    pub fn cache_for(self, grant: &PlayGrant, lifetime: Duration) -> String {
        format!("{}, max-age={}", if self.is_shared(grant) { "public" } else { "private" }, lifetime.as_secs())
    }

    /// For one of the many requests of a player, such as for a playlist or a file.
    pub async fn play(self, access: &Access, stream: StreamId, gives: Gives) -> Result<PlayGrant, Problem> {
        self.download(access, stream, true, gives).await
    }

    /// For what a player asks before it chooses a face, such as a description or a poster. It takes none of the token's
    /// seats, or else the session that follows would be a second viewer.
    pub async fn preview(self, access: &Access, stream: StreamId, gives: Gives) -> Result<PlayGrant, Problem> {
        self.download(access, stream, false, gives).await
    }

    async fn download(
        self,
        access: &Access,
        stream: StreamId,
        takes_seat: bool,
        gives: Gives,
    ) -> Result<PlayGrant, Problem> {
        let visitor = self.visitor(access, audience::FACE);
        let download = Download { token: &self.token(), sender: self.sender, visitor, takes_seat, gives };
        access.authorize_download(stream, download).await.map_err(|why| Problem::denied(access, why))
    }

    /// For a request that starts a viewer's session.
    pub async fn watch(self, access: &Access, stream: StreamId, face: &'static str) -> Result<PlayGrant, Problem> {
        let granted = access.authorize_play(stream, &self.token(), self.visitor(access, face)).await;
        granted.map_err(|why| Problem::denied(access, why))
    }

    pub async fn publish(self, access: &Access, stream: StreamId, face: &'static str) -> Result<PublishGrant, Problem> {
        let granted = access.authorize_publish(stream, &self.token(), self.visitor(access, face)).await;
        granted.map_err(|why| Problem::denied(access, why))
    }

    fn visitor(self, access: &Access, face: &'static str) -> Visitor {
        Visitor { face, address: self.address(access) }
    }

    fn query_token(self) -> Option<Cow<'a, str>> {
        self.parameter("tkn").or_else(|| self.parameter("token"))
    }

    fn token(self) -> Cow<'a, str> {
        self.query_token().unwrap_or(self.bearer.into())
    }
}
