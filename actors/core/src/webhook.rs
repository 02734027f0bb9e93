//! Calls the application.

use std::time::Duration;

use awc::{
    ClientRequest,
    http::{StatusCode, header::HeaderMap},
};
use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;
use serde_json::Value;
use tokio::time::timeout;
use weir_config::{HttpUrl, Secret};

use crate::{clock, socket::http_client};

pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 5;
/// Firewalls in front of applications turn away requests that have none.
pub(crate) const USER_AGENT: &str = concat!("weir/", env!("CARGO_PKG_VERSION"));

/// A `POST` that says everything in its headers, as its answer does.
pub async fn call(
    url: &HttpUrl,
    authorization: Option<&Secret>,
    headers: &[(&str, &str)],
) -> Result<(StatusCode, HeaderMap), String> {
    timeout(TIMEOUT, follow_redirects(url, authorization, headers, "")).await.map_err(|_| "it timed out")?
}

/// A `POST` of JSON, signed as the Standard Webhooks specification has it. A repeat has the same `id`.
pub async fn post_signed(url: &HttpUrl, secret: Option<&Secret>, id: &str, body: &Value) -> Result<StatusCode, String> {
    let body = body.to_string();
    let time = clock::unix_seconds().to_string();
    let signature = secret.map(|secret| sign(secret.expose(), &format!("{id}.{time}.{body}")));
    let mut headers = vec![("content-type", "application/json"), ("webhook-id", id), ("webhook-timestamp", &time)];
    headers.extend(signature.as_deref().map(|signature| ("webhook-signature", signature)));
    Ok(timeout(TIMEOUT, follow_redirects(url, None, &headers, &body)).await.map_err(|_| "it timed out")??.0)
}

/// The specification's libraries write a key as `whsec_` and Base64. Any other secret is its own bytes.
fn sign(secret: &str, text: &str) -> String {
    let decoded = secret.strip_prefix("whsec_").and_then(|key| BASE64_STANDARD.decode(key).ok());
    let key = hmac::Key::new(hmac::HMAC_SHA256, decoded.as_deref().unwrap_or(secret.as_bytes()));
    format!("v1,{}", BASE64_STANDARD.encode(hmac::sign(&key, text.as_bytes())))
}

async fn follow_redirects(
    first: &HttpUrl,
    authorization: Option<&Secret>,
    headers: &[(&str, &str)],
    body: &str,
) -> Result<(StatusCode, HeaderMap), String> {
    let length = body.len().to_string();
    let mut url = first.0.clone();
    for _ in 0..=MAX_REDIRECTS {
        let authorization = authorization.filter(|_| url.origin() == first.0.origin());
        let own = [("content-length", &length[..]), ("user-agent", USER_AGENT)];
        let all = own.into_iter().chain(authorization.map(|value| ("authorization", value.expose())));
        let request =
            all.chain(headers.iter().copied()).fold(http_client().post(url.as_str()), ClientRequest::insert_header);
        let response = request.force_close().send_body(body.to_owned()).await.map_err(|error| error.to_string())?;
        match response.status() {
            StatusCode::TEMPORARY_REDIRECT | StatusCode::PERMANENT_REDIRECT => {}
            // The others turn a POST into a GET, and often lead to a login page whose 200 would accept any key.
            status if status.is_redirection() => {
                return Err(format!("it answered {status}; only 307 and 308 are followed"));
            }
            status => return Ok((status, response.headers().clone())),
        }
        let location = response.headers().get("location").and_then(|location| url.join(location.to_str().ok()?).ok());
        url = location
            .filter(|next| next.scheme() == "https" || next.scheme() == url.scheme())
            .ok_or("it redirected without a Location, or to one that is less secure")?;
    }
    Err(format!("it redirected more than {MAX_REDIRECTS} times"))
}
