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

/// A `POST` that says everything in its headers, as its answer does.
pub(super) async fn call(
    url: &HttpUrl,
    authorization: Option<&Secret>,
    headers: &[(&'static str, &str)],
) -> Result<(StatusCode, HeaderMap), String> {
    let own = [("content-length", "0")].into_iter().chain(authorization.map(|value| ("authorization", value.expose())));
    let request =
        own.chain(headers.iter().copied()).fold(http_client().post(url.0.as_str()), ClientRequest::insert_header);
    let sent = timeout(TIMEOUT, request.force_close().send()).await.map_err(|_| "it timed out")?;
    sent.map(|response| (response.status(), response.headers().clone())).map_err(|error| error.to_string())
}
