//! What a caller asks for, in the stream id of its handshake.

use super::Rejection;
use crate::auth::Action;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    pub action: Action,
    pub stream: String,
    /// A token or a channel's key. It may be empty.
    pub token: String,
}

impl Target {
    /// Reads `publish:{stream}:{token}`, `read:{stream}:{token}`, or `#!::r={stream},m={mode},s={token}`.
    pub fn parse(text: &str) -> Result<Self, Rejection> {
        // In a URL the `#` must be escaped, and some programs pass it on like that.
        let (action, stream, token) = match text.strip_prefix("#!::").or_else(|| text.strip_prefix("%23!::")) {
            Some(pairs) => {
                let value = |key| pairs.split(',').find_map(|pair| pair.strip_prefix(key));
                let action = match value("m=") {
                    Some("publish") => Action::Publish,
                    Some("request") | None => Action::Play,
                    Some(_) => return Err(Rejection::BAD_MODE),
                };
                (action, value("r=").unwrap_or_default(), value("s=").unwrap_or_default())
            }
            None => {
                let (action, rest) = match text.split_once(':') {
                    Some(("publish", rest)) => (Action::Publish, rest),
                    Some(("read", rest)) => (Action::Play, rest),
                    _ => return Err(Rejection::BAD_REQUEST),
                };
                let (stream, token) = rest.rsplit_once(':').unwrap_or((rest, ""));
                (action, stream, token)
            }
        };
        if stream.is_empty() {
            return Err(Rejection::BAD_REQUEST);
        }
        Ok(Self { action, stream: stream.into(), token: token.into() })
    }
}
