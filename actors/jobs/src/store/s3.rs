//! Files in S3-compatible storage.

use std::{io, time::Duration};

use awc::http::{Method, StatusCode};
use bytes::Bytes;
use rusty_s3::{Credentials, S3Action, UrlStyle};
use tokio::time::{sleep, timeout};
use url::Url;
use weir_config::Settings;

use weir_core::socket::http_client;

use super::files::{MAX_FILE_BYTES, content_type};

const SIGNATURE_LIFETIME: Duration = Duration::from_secs(900);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(250), Duration::from_secs(2)];

pub(super) struct Bucket {
    bucket: rusty_s3::Bucket,
    credentials: Option<Credentials>,
}

impl Bucket {
    /// `None` if none is set.
    pub fn new(settings: &Settings) -> Option<Self> {
        let name = settings.s3_bucket.clone()?;
        let region = settings.s3_region.clone();
        let (endpoint, style) = match &settings.s3_endpoint {
            Some(endpoint) => (endpoint.0.clone(), UrlStyle::Path),
            None => (format!("https://s3.{region}.amazonaws.com").parse().ok()?, UrlStyle::VirtualHost),
        };
        let keys = settings.s3_access_key.as_ref().zip(settings.s3_secret_key.as_ref());
        let credentials = keys.map(|(key, secret)| Credentials::new(key, secret.expose()));
        Some(Self { bucket: rusty_s3::Bucket::new(endpoint, style, name, region).ok()?, credentials })
    }

    pub async fn put(&self, name: &str, data: Bytes) -> io::Result<()> {
        let url = self.bucket.put_object(self.credentials.as_ref(), name).sign(SIGNATURE_LIFETIME);
        call(Method::PUT, &url, name, data)
            .await?
            .map(drop)
            .ok_or_else(|| io::Error::other("the bucket does not exist"))
    }

    pub async fn get(&self, name: &str) -> io::Result<Option<Bytes>> {
        call(
            Method::GET,
            &self.bucket.get_object(self.credentials.as_ref(), name).sign(SIGNATURE_LIFETIME),
            name,
            Bytes::new(),
        )
        .await
    }

    pub async fn delete(&self, name: &str) -> io::Result<Option<Bytes>> {
        call(
            Method::DELETE,
            &self.bucket.delete_object(self.credentials.as_ref(), name).sign(SIGNATURE_LIFETIME),
            name,
            Bytes::new(),
        )
        .await
    }
}

/// `None` if there is no such thing. No error quotes the URL, which is signed.
async fn call(method: Method, url: &Url, name: &str, body: Bytes) -> io::Result<Option<Bytes>> {
    let mut error = String::new();
    for pause in PAUSES {
        sleep(pause).await;
        let exchange = async {
            let request = http_client()
                .request(method.clone(), url.as_str())
                .content_type(content_type(name).unwrap_or_default());
            let mut response = request.send_body(body.clone()).await.map_err(|error| error.to_string())?;
            Ok((response.status(), response.body().limit(MAX_FILE_BYTES).await.map_err(|error| error.to_string())?))
        };
        error = match timeout(REQUEST_TIMEOUT, exchange).await.unwrap_or_else(|_| Err("it timed out".to_owned())) {
            Ok((status, body)) if status.is_success() => return Ok(Some(body)),
            Ok((StatusCode::NOT_FOUND, _)) => return Ok(None),
            Ok((status, _)) if status.is_client_error() => {
                return Err(io::Error::other(format!("the storage answered {status}")));
            }
            Ok((status, _)) => format!("it answered {status}"),
            Err(error) => error,
        };
    }
    Err(io::Error::other(format!("the storage failed: {error}")))
}
