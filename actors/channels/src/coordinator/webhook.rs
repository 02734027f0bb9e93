//! Calls the application.

use std::time::Duration;

use awc::{
    ClientRequest,
    http::{StatusCode, header::HeaderMap},
};
use tokio::time::timeout;
use weir_config::{HttpUrl, Secret};
use weir_core::socket::http_client;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REDIRECTS: usize = 5;
/// Firewalls in front of applications turn away requests that have none.
const USER_AGENT: &str = concat!("weir/", env!("CARGO_PKG_VERSION"));

/// A `POST` that says everything in its headers, as its answer does.
pub(super) async fn call(
    url: &HttpUrl,
    authorization: Option<&Secret>,
    headers: &[(&str, &str)],
) -> Result<(StatusCode, HeaderMap), String> {
    timeout(TIMEOUT, follow_redirects(url, authorization, headers)).await.map_err(|_| "it timed out")?
}

async fn follow_redirects(
    first: &HttpUrl,
    authorization: Option<&Secret>,
    headers: &[(&str, &str)],
) -> Result<(StatusCode, HeaderMap), String> {
    let mut url = first.0.clone();
    for _ in 0..=MAX_REDIRECTS {
        let authorization = authorization.filter(|_| url.origin() == first.0.origin());
        let own = [("content-length", "0"), ("user-agent", USER_AGENT)];
        let all = own.into_iter().chain(authorization.map(|value| ("authorization", value.expose())));
        let request =
            all.chain(headers.iter().copied()).fold(http_client().post(url.as_str()), ClientRequest::insert_header);
        let response = request.force_close().send().await.map_err(|error| error.to_string())?;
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
