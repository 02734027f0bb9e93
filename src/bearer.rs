//! Tokens in the `Authorization` header.

use actix_web::http::header::{AUTHORIZATION, HeaderMap};

/// Empty if there is none.
pub fn token(headers: &HeaderMap) -> &str {
    of(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))
}

/// From the header's value.
pub fn of(value: Option<&[u8]>) -> &str {
    let parts = value.and_then(|value| str::from_utf8(value).ok()?.split_once(' '));
    parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim())
}
