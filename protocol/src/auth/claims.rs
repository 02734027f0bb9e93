//! What a token says, whichever key signed it.

use std::{net::IpAddr, sync::Arc};

use ipnet::IpNet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, errors::ErrorKind};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::denied::Denied;
use crate::{Digest, StreamId, pattern};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Action {
    Publish,
    Play,
}

/// The two ways a token names an action and one stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Subject `PUSH:<id>` or `PULL:<id>`. It must expire.
    Subject,
    /// Subject `stream_publish` or `stream_play`, and the id in `sid`. It may expire.
    Sid,
}

pub(super) fn subject(form: Form, action: Action, stream: &StreamId) -> (String, Option<&str>) {
    match (form, action) {
        (Form::Subject, Action::Publish) => (format!("PUSH:{}", stream.as_str()), None),
        (Form::Subject, Action::Play) => (format!("PULL:{}", stream.as_str()), None),
        (Form::Sid, Action::Publish) => ("stream_publish".into(), Some(stream.as_str())),
        (Form::Sid, Action::Play) => ("stream_play".into(), Some(stream.as_str())),
    }
}

/// Who holds a token. It has no part of the signature, so it may be logged and listed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Identity {
    /// The token's `jti`, or else a digest of its header and claims.
    pub token_id: String,
    pub subject: Option<String>,
    /// In seconds since 1970. Signers that divide milliseconds by 1,000 write fractions.
    pub expires: Option<f64>,
    pub max_viewers: Option<u32>,
    /// An edge has signed it for itself.
    #[serde(default)]
    pub is_edge: bool,
    /// It holds only for some addresses.
    #[serde(default)]
    pub is_bound: bool,
}

/// Tokens of one stream may carry other claims of any type under the names that are values here.
#[derive(Deserialize)]
struct Written {
    sub: Option<String>,
    sid: Option<String>,
    exp: Option<f64>,
    nbf: Option<f64>,
    jti: Option<Value>,
    iss: Option<Value>,
    aud: Option<Value>,
    play: Option<Value>,
    publish: Option<Value>,
    bound_address: Option<String>,
    max_viewers: Option<u32>,
    weir_edge: Option<Value>,
}

pub(super) struct Claims {
    pub identity: Arc<Identity>,
    pub issuers: Vec<String>,
    pub audiences: Vec<String>,
    sid: Option<String>,
    not_before: Option<f64>,
    play: Vec<String>,
    publish: Vec<String>,
    network: Option<IpNet>,
}

/// One text, or a list of them.
fn texts(claim: Option<Value>) -> Vec<String> {
    let items = if let Some(Value::Array(items)) = claim { items } else { Vec::from_iter(claim) };
    items.iter().filter_map(Value::as_str).map(String::from).collect()
}

impl Claims {
    /// Checks the signature alone. The library's own claim checks read the clock and allow a minute's leeway.
    pub fn decode(token: &str, key: &DecodingKey, algorithms: &[Algorithm]) -> Result<Self, Denied> {
        if token.is_empty() {
            return Err(Denied::Missing);
        }
        let mut validation = Validation { algorithms: algorithms.into(), ..Validation::default() };
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = false;
        let decoded = jsonwebtoken::decode::<Written>(token, key, &validation).map_err(|error| match error.kind() {
            ErrorKind::InvalidSignature => Denied::Signature,
            _ => Denied::Malformed,
        });
        let written = decoded?.claims;
        let parse_network = |text: String| text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        // An ECDSA signature can be rewritten without the key, so it must not be part of the id.
        let digest = || Digest::of(&[token.rsplit_once('.').unwrap_or_default().0.as_bytes()]).to_string();
        let token_id = match written.jti {
            Some(Value::String(id)) if !id.is_empty() => id,
            Some(Value::Number(id)) => id.to_string(),
            _ => digest(),
        };
        Ok(Self {
            identity: Identity {
                token_id,
                subject: written.sub,
                expires: written.exp,
                max_viewers: written.max_viewers,
                is_edge: written.weir_edge == Some(Value::Bool(true)),
                is_bound: written.bound_address.is_some(),
            }
            .into(),
            issuers: texts(written.iss),
            audiences: texts(written.aud),
            sid: written.sid,
            not_before: written.nbf,
            play: texts(written.play),
            publish: texts(written.publish),
            network: written.bound_address.map(parse_network).transpose().map_err(|_| Denied::Address)?,
        })
    }

    pub fn names(&self, sub: &str, sid: Option<&str>) -> bool {
        self.identity.subject.as_deref() == Some(sub) && (sid.is_none() || self.sid.as_deref() == sid)
    }

    /// Whether it has one of the two forms. Such a token opens that stream alone, whatever else it says.
    pub fn names_one_stream(&self) -> bool {
        let sub = self.identity.subject.as_deref().unwrap_or_default();
        sub.starts_with("PUSH:")
            || sub.starts_with("PULL:")
            || self.sid.is_some() && matches!(sub, "stream_publish" | "stream_play")
    }

    pub fn opens(&self, form: Form, action: Action, stream: &StreamId) -> bool {
        if self.names_one_stream() {
            let (sub, sid) = subject(form, action, stream);
            return self.names(&sub, sid);
        }
        let patterns = if action == Action::Play { &self.play } else { &self.publish };
        patterns.iter().any(|pattern| pattern::matches(pattern, stream.as_str()))
    }

    pub fn in_time(&self, unix_now: u64, must_expire: bool) -> Result<(), Denied> {
        let now = unix_now as f64;
        match (self.identity.expires, self.not_before) {
            (None, _) if must_expire => Err(Denied::NoExpiry),
            (Some(exp), _) if exp <= now => Err(Denied::Expired),
            (_, Some(nbf)) if nbf.floor() > now => Err(Denied::Early),
            _ => Ok(()),
        }
    }

    pub fn at(&self, address: IpAddr) -> Result<(), Denied> {
        let is_inside = self.network.is_none_or(|network| network.contains(&address.to_canonical()));
        if is_inside { Ok(()) } else { Err(Denied::Address) }
    }
}
