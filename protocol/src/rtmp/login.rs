//! Logging in with a user and a password, as Adobe's, Wowza's and Limelight's servers ask. Each step is a connection of
//! its own, which the server refuses with what the next must say.

use base64::{Engine, prelude::BASE64_STANDARD};
use md5::{Digest, Md5};

use super::RtmpError;

/// What a server's refusal asks of the next connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Challenge(String);

impl Challenge {
    /// `None` if the refusal's description is about something else.
    pub fn read(description: &str) -> Option<Self> {
        description.contains("authmod=").then(|| Self(description.into()))
    }

    /// The query for the next connection's application.
    pub(super) fn answer(&self, user: &str, password: &str, app: &str, random: u32) -> Result<String, RtmpError> {
        let said = |wanted: &str| self.0.split(['?', '&', ' ', ';', ']']).find_map(|part| part.strip_prefix(wanted));
        let own = format!("{random:08x}");
        match (said("authmod="), said("reason=")) {
            (_, Some("authfailed" | "nosuchuser")) => Err(RtmpError::WrongPassword),
            (Some(method @ ("adobe" | "llnw")), None) => Ok(format!("authmod={method}&user={user}")),
            (Some("adobe"), _) => {
                let hash = |parts: [&str; 3]| BASE64_STANDARD.encode(Md5::digest(parts.concat()));
                let secret = hash([user, said("salt=").unwrap_or_default(), password]);
                let opaque = said("opaque=").filter(|opaque| !opaque.is_empty());
                let response = hash([&secret, opaque.or(said("challenge=")).unwrap_or_default(), &own]);
                let opaque = opaque.map(|opaque| format!("&opaque={opaque}")).unwrap_or_default();
                Ok(format!("authmod=adobe&user={user}&challenge={own}&response={response}{opaque}"))
            }
            (Some("llnw"), _) => {
                let hash =
                    |text: String| Md5::digest(text).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
                let nonce = said("nonce=").unwrap_or_default();
                let secret = hash(format!("{user}:live:{password}"));
                let request = hash(format!("publish:/{app}{}", if app.contains('/') { "" } else { "/_definst_" }));
                let response = hash(format!("{secret}:{nonce}:00000001:{own}:auth:{request}"));
                Ok(format!("authmod=llnw&user={user}&nonce={nonce}&cnonce={own}&nc=00000001&response={response}"))
            }
            _ => Err(RtmpError::Violation("it asks for a login that is neither adobe nor llnw")),
        }
    }
}
