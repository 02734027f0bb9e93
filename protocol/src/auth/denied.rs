//! Why a client may not publish or play.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Denied {
    #[error("this node takes no publishers")]
    PublishingOff,
    #[error("this node has no control secret, so no worker can connect")]
    ControlOff,
    #[error("a token is required")]
    Missing,
    #[error("the token is not a JWT of a kind that this node takes")]
    Malformed,
    #[error("the token was signed with another secret")]
    Signature,
    #[error("the token was signed with a key that the identity provider does not list")]
    UnknownKey,
    #[error("the token is from another issuer (iss)")]
    Issuer,
    #[error("the token is for another audience (aud)")]
    Audience,
    #[error("the token is for another stream or action")]
    Subject,
    #[error("the token has no expiry time (exp)")]
    NoExpiry,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
    #[error("the token is bound to another address")]
    Address,
    #[error("the signature is not that of this file")]
    FileSignature,
    #[error("an operator has banned this address, token or stream")]
    Banned,
    #[error("the token is in use by as many viewers as it allows")]
    TooManyViewers,
    #[error("the application has refused this viewer")]
    ByApplication,
    #[error("the stream is encrypted, and plays only as HLS or DASH")]
    Encrypted,
    #[error("the stream is not available in this country")]
    Country,
    #[error("the stream is available only in some countries, and that of this address is not known")]
    UnknownCountry,
    #[error("this node has no database of countries, which the stream's rule needs; try again")]
    Unlocated,
    #[error("the application did not answer; try again")]
    Unverified,
    #[error("the identity provider's keys are not known yet; try again")]
    NoKeys,
    #[error("this node lacks a setting that others check clients by, and none of them answers; try again")]
    Unguarded,
    #[error("the node that counts the token's viewers did not answer; try again")]
    Uncounted,
    #[error("this node has not yet read its cluster's bans and settings; try again")]
    Uninformed,
}

impl Denied {
    /// Whether the same request may pass a moment later.
    pub fn is_temporary(self) -> bool {
        matches!(
            self,
            Self::Unverified | Self::NoKeys | Self::Unguarded | Self::Uncounted | Self::Uninformed | Self::Unlocated
        )
    }

    /// Whether the client is refused for something else than what its token says.
    pub fn is_forbidden(self) -> bool {
        matches!(
            self,
            Self::PublishingOff
                | Self::Banned
                | Self::TooManyViewers
                | Self::ByApplication
                | Self::Encrypted
                | Self::Country
                | Self::UnknownCountry
        )
    }
}
