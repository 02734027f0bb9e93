//! Tokens in the `Authorization` header.

use actix_web::http::header::{AUTHORIZATION, HeaderMap};

/// Empty if there is none.
pub fn token(headers: &HeaderMap) -> &str {
    weir_protocol::http::bearer(headers.get(AUTHORIZATION).map(|value| value.as_bytes()))
}
