//! Fetches the files of an HLS source.

use std::{sync::Arc, time::Duration};

use awc::{
    error::SendRequestError,
    http::{StatusCode, header},
};
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;
use tokio::time::timeout;
use url::{Position, Url};
use weir_core::{
    budget::{Budget, Charge},
    socket::http_client,
};
use weir_protocol::hls::remote::{Resource, resolve};

const MAX_REDIRECTS: usize = 5;
const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Fetcher {
    /// The operator's. Its user and password go only to its own server.
    pub source: Url,
    pub budget: Arc<Budget>,
}

pub(super) struct Fetched {
    /// After any redirects.
    pub url: Url,
    pub body: Vec<u8>,
    pub charge: Charge,
}

impl Fetcher {
    pub async fn get(&self, url: &Url, limit: usize) -> Result<Fetched, String> {
        self.get_part(&Resource { url: url.clone(), range: None }, limit).await
    }

    pub async fn get_part(&self, resource: &Resource, limit: usize) -> Result<Fetched, String> {
        timeout(TIMEOUT, self.follow(resource, limit)).await.map_err(|_| "the server is too slow")?
    }

    async fn follow(&self, resource: &Resource, limit: usize) -> Result<Fetched, String> {
        let mut url = resource.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut response = self.request(&url, resource).send().await.map_err(explain)?;
            let status = response.status();
            if let Some(location) = response.headers().get(header::LOCATION).filter(|_| status.is_redirection()) {
                url =
                    resolve(&url, &String::from_utf8_lossy(location.as_bytes())).map_err(|error| error.to_string())?;
                continue;
            }
            if status != if resource.range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK } {
                return Err(format!("the server answered with HTTP status {}", status.as_u16()));
            }
            let mut body = Vec::new();
            let mut charge = Charge::empty(&self.budget);
            while let Some(chunk) = response.next().await {
                body.extend_from_slice(&chunk.map_err(|error| format!("the connection broke: {error}"))?);
                if body.len() > limit {
                    return Err(format!("a file of the source is larger than {limit} bytes"));
                }
                charge.resize(body.len()).map_err(|error| error.to_string())?;
            }
            return Ok(Fetched { url, body, charge });
        }
        Err(format!("the server redirects more than {MAX_REDIRECTS} times"))
    }

    fn request(&self, url: &Url, resource: &Resource) -> awc::ClientRequest {
        let bare = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterQuery]);
        let mut request = http_client().get(bare).insert_header((header::USER_AGENT, "weir"));
        if let Some(range) = &resource.range {
            request = request
                .insert_header((header::RANGE, format!("bytes={}-{}", range.start, range.end.saturating_sub(1))));
        }
        if url.origin() == self.source.origin() && !self.source.username().is_empty() {
            let parts = [self.source.username(), self.source.password().unwrap_or_default()];
            let [user, password] = parts.map(|part| percent_decode_str(part).decode_utf8_lossy());
            request = request.basic_auth(user, password);
        }
        request
    }
}

fn explain(error: SendRequestError) -> String {
    match error {
        SendRequestError::Connect(error) => format!("cannot connect: {error}"),
        error => format!("the request failed: {error}"),
    }
}
