//! Tokens in the `Authorization` header.

use actix_web::http::header::{AUTHORIZATION, HeaderMap};

/// Empty if there is none.
pub fn token(headers: &HeaderMap) -> &str {
    let parts = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim())
}
