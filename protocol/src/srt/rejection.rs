//! Why a listener refuses a caller.

use std::fmt;

/// Below 1000 they are the protocol's own. From there they are those of SRT's access control, modelled on HTTP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub struct Rejection(pub u32);

impl Rejection {
    pub const BY_PEER: Self = Self(2);
    pub const ROGUE: Self = Self(4);
    pub const VERSION: Self = Self(8);
    pub const BAD_SECRET: Self = Self(10);
    pub const UNSECURE: Self = Self(11);
    pub const MESSAGE_API: Self = Self(12);
    pub const CONGESTION: Self = Self(13);
    pub const FILTER: Self = Self(14);
    pub const GROUP: Self = Self(15);
    pub const CRYPTO: Self = Self(17);
    pub const BAD_REQUEST: Self = Self(1400);
    pub const UNAUTHORIZED: Self = Self(1401);
    pub const OVERLOAD: Self = Self(1402);
    pub const FORBIDDEN: Self = Self(1403);
    pub const NOT_FOUND: Self = Self(1404);
    pub const BAD_MODE: Self = Self(1405);
    pub const DOWN: Self = Self(1503);
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reason = match *self {
            Self::ROGUE => "the handshake is broken",
            Self::VERSION => "both ends need SRT 1.3 or later",
            Self::BAD_SECRET => "the passphrase is wrong",
            Self::UNSECURE => "only one end has a passphrase",
            Self::MESSAGE_API | Self::CONGESTION => "both ends must be in live mode",
            Self::FILTER => "packet filters are not supported",
            Self::GROUP => "bonding is not supported",
            Self::CRYPTO => "the cipher must be AES-CTR, with a key as long as the listener's pbkeylen",
            Self::BAD_REQUEST => "the stream id cannot be read",
            Self::UNAUTHORIZED => "the token is missing or not valid",
            Self::OVERLOAD => "the server is at a limit",
            Self::FORBIDDEN => "it is not allowed",
            Self::NOT_FOUND => "the stream is not live",
            Self::BAD_MODE => "the mode is neither publish nor request",
            Self::DOWN => "the server cannot serve it now",
            _ => "the listener refused",
        };
        write!(f, "{reason} (SRT reject code {})", self.0)
    }
}
