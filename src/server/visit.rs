//! What every public HTTP request and websocket handshake is read for: a stream's name and a token.

use std::borrow::Cow;

use actix_http::{StatusCode, header::HeaderMap};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use weir_actors::{Node, clock, metrics::Refusal};
use weir_protocol::{
    StreamId,
    auth::{Denied, NodePass, PlayGrant, PublishGrant},
    fragments::NODE_PASS_HEADER,
    ownership::Ending,
};

use crate::problem::Problem;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// From a part of a path.
pub fn stream_id(encoded: &str) -> Result<StreamId, Problem> {
    let text = percent_decode_str(encoded)
        .decode_utf8()
        .map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "the path is not UTF-8"))?;
    text.parse().map_err(|error| Problem::new(StatusCode::BAD_REQUEST, error))
}

/// `Ok(None)` for a client that does not claim to be a node.
pub fn node_pass(node: &Node, headers: &HeaderMap) -> Result<Option<NodePass>, Denied> {
    let pass = headers.get(NODE_PASS_HEADER).map(|pass| pass.to_str().unwrap_or_default());
    pass.map(|pass| NodePass::verify(&node.cluster.me().key, pass, clock::unix_seconds())).transpose()
}

pub fn ended(ending: Ending) -> StatusCode {
    if ending == Ending::Over { StatusCode::NOT_FOUND } else { StatusCode::SERVICE_UNAVAILABLE }
}

pub fn denied(denied: Denied, node: &Node) -> Problem {
    node.metrics.refuse(Refusal::Auth);
    Problem::new(if denied == Denied::PublishingOff { StatusCode::FORBIDDEN } else { StatusCode::UNAUTHORIZED }, denied)
}

#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub query: &'a str,
    /// From the `Authorization` header. Empty if there is none.
    pub bearer: &'a str,
}

impl<'a> Visit<'a> {
    pub fn of(head: &'a actix_http::RequestHead) -> Self {
        Self { query: head.uri.query().unwrap_or_default(), bearer: crate::bearer::token(&head.headers) }
    }

    pub fn parameter(self, wanted: &str) -> Option<Cow<'a, str>> {
        url::form_urlencoded::parse(self.query.as_bytes()).find(|(name, _)| name == wanted).map(|(_, value)| value)
    }

    /// The token as a query, to pass it on to other URLs. A header's is not passed on, since its client can send it again.
    pub fn token_query(self) -> Option<String> {
        self.query_token().map(|token| format!("tkn={}", encode(&token)))
    }

    pub fn play(self, node: &Node, stream: StreamId) -> Result<PlayGrant, Problem> {
        node.keyring.load().play(stream, &self.token(), clock::unix_seconds()).map_err(|why| denied(why, node))
    }

    pub fn publish(self, node: &Node, stream: StreamId) -> Result<PublishGrant, Problem> {
        node.keyring.load().publish(stream, &self.token(), clock::unix_seconds()).map_err(|why| denied(why, node))
    }

    fn query_token(self) -> Option<Cow<'a, str>> {
        self.parameter("tkn").or_else(|| self.parameter("token"))
    }

    fn token(self) -> Cow<'a, str> {
        self.query_token().unwrap_or(self.bearer.into())
    }
}
