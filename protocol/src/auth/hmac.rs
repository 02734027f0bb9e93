//! Tokens that are signed with a shared secret.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde::Serialize;

use super::{claims::Claims, denied::Denied};

/// The token with which a node proves to another that it is of the same cluster.
pub struct NodePass;

impl NodePass {
    const SUBJECT: &str = "weir-node";
    /// Long enough that clocks which disagree by minutes do not split the cluster.
    pub(super) const LIFETIME_SECONDS: u64 = 3600;

    /// `key` is the called node's own, which only the directory hands out.
    pub fn sign(key: &str, unix_now: u64) -> Option<String> {
        sign(key, Self::SUBJECT, None, unix_now + Self::LIFETIME_SECONDS)
    }

    pub fn verify(key: &str, token: &str, unix_now: u64) -> Result<(), Denied> {
        let claims = verify(key, token)?;
        if !claims.names(Self::SUBJECT, None) {
            return Err(Denied::Subject);
        }
        claims.in_time(unix_now, true)
    }
}

/// A JWT's signed text never has a colon. Each `text` has, so no result is any token's signature.
pub(super) fn mac(secret: &str, text: &str) -> Option<String> {
    let key = EncodingKey::from_secret(secret.as_bytes()).ok()?;
    jsonwebtoken::crypto::sign(text.as_bytes(), &key, Algorithm::HS256).ok()
}

#[derive(Serialize)]
pub(super) struct Signed<'a> {
    pub sub: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sid: Option<&'a str>,
    pub exp: u64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub weir_edge: bool,
}

pub(super) fn sign(secret: &str, sub: &str, sid: Option<&str>, exp: u64) -> Option<String> {
    sign_claims(secret, &Signed { sub, sid, exp, weir_edge: false })
}

pub(super) fn sign_claims(secret: &str, claims: &Signed<'_>) -> Option<String> {
    let key = EncodingKey::from_secret(secret.as_bytes()).ok()?;
    jsonwebtoken::encode(&Header::default(), claims, &key).ok()
}

pub(super) fn verify(secret: &str, token: &str) -> Result<Claims, Denied> {
    let key = DecodingKey::from_secret(secret.as_bytes()).map_err(|_| Denied::Signature)?;
    Claims::decode(token, &key, &[Algorithm::HS256, Algorithm::HS384, Algorithm::HS512])
}
