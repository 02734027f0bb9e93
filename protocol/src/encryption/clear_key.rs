//! ClearKey, the key system that every browser has (W3C's Encrypted Media Extensions).

use base64::prelude::*;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ContentKey, KeyId};

const COMMON_SYSTEM: u128 = 0x1077efec_c0b2_4d02_ace3_3c1e52e2fb4b;
const DASH_SYSTEM: &str = "e2719d58-a985-b3c9-781a-b030af78d30e";
/// Stands in a manifest where the URL of the licenses goes, which depends on the viewer.
pub(crate) const NO_URL: &str = "<dashif:Laurl/>";
pub const MAX_KEYS: usize = 16;

/// The `pssh` box.
pub(super) fn header(id: KeyId) -> Vec<u8> {
    [&b"\0\0\0\x34pssh\x01\0\0\0"[..], &COMMON_SYSTEM.to_be_bytes(), &[0, 0, 0, 1], &id.0, &[0; 4]].concat()
}

/// For a manifest. dash.js cannot use one with a `pssh`, and players find the key's id beside it.
pub(super) fn element() -> String {
    format!(
        "<ContentProtection schemeIdUri=\"urn:uuid:{DASH_SYSTEM}\" value=\"ClearKey1.0\">{NO_URL}</ContentProtection>\n"
    )
}

/// The keys that a license request asks for. `None` if it is none.
pub fn read_request(body: &[u8]) -> Option<Vec<KeyId>> {
    #[derive(Deserialize)]
    struct Request {
        kids: Vec<String>,
    }
    let Request { kids } = serde_json::from_slice(body).ok()?;
    let read = |id: &String| BASE64_URL_SAFE_NO_PAD.decode(id.trim_end_matches('=')).ok()?.try_into().ok().map(KeyId);
    kids.iter().map(read).collect::<Option<Vec<_>>>().filter(|ids| (1..=MAX_KEYS).contains(&ids.len()))
}

pub fn write_license(keys: &[ContentKey]) -> Value {
    let text = |bytes| BASE64_URL_SAFE_NO_PAD.encode(bytes);
    let listed = keys.iter().map(|key| json!({"kty": "oct", "kid": text(key.id.0), "k": text(key.secret)}));
    json!({"keys": Value::from_iter(listed), "type": "temporary"})
}
