//! Files in S3-compatible storage.

use std::{
    io,
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use actix::ArbiterHandle;
use bytes::Bytes;
use object_store::{
    Attribute, Attributes, Error, GetResult, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use weir_config::Settings;
use weir_protocol::files::{content_type, is_final};

use super::transport::Transport;

pub(super) struct Bucket {
    pub client: AmazonS3,
    /// Set once a listing has worked.
    pub may_list: AtomicBool,
}

impl Bucket {
    pub fn new(name: &str, settings: &Settings, thread: ArbiterHandle) -> io::Result<Self> {
        // A reader waits for these tries. The spool makes more of its own.
        let retry = RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(5), ..RetryConfig::default() };
        let mut builder = AmazonS3Builder::new()
            .with_http_connector(Transport(thread))
            .with_bucket_name(name)
            .with_region(&settings.s3_region)
            .with_retry(retry)
            .with_disable_bulk_delete(true)
            // Amazon's certificate does not cover a host name with a dotted bucket in it.
            .with_virtual_hosted_style_request(settings.s3_endpoint.is_none() && !name.contains('.'));
        let options = [
            (AmazonS3ConfigKey::Endpoint, settings.s3_endpoint.as_ref().map(|url| url.0.to_string())),
            (AmazonS3ConfigKey::AccessKeyId, settings.s3_access_key.clone()),
            (AmazonS3ConfigKey::SecretAccessKey, settings.s3_secret_key.as_ref().map(|key| key.expose().into())),
            (AmazonS3ConfigKey::Token, settings.s3_session_token.as_ref().map(|token| token.expose().into())),
            (
                AmazonS3ConfigKey::WebIdentityTokenFile,
                settings.s3_web_identity_token_file.as_ref().map(|path| path.display().to_string()),
            ),
            (AmazonS3ConfigKey::RoleArn, settings.s3_role_arn.clone()),
            (AmazonS3ConfigKey::StsEndpoint, settings.s3_sts_endpoint.as_ref().map(|url| url.0.to_string())),
        ];
        for (key, value) in options.into_iter().filter_map(|(key, value)| Some((key, value?))) {
            builder = builder.with_config(key, value);
        }
        let has_web_identity = settings.s3_web_identity_token_file.is_some() && settings.s3_role_arn.is_some();
        if settings.s3_access_key.is_none() && !has_web_identity {
            // Requests go unsigned. Without any key, the library would ask the machine's metadata service for one.
            builder = builder.with_skip_signature(true).with_access_key_id("").with_secret_access_key("");
        }
        builder.build().map(|client| Self { client, may_list: false.into() }).map_err(failure)
    }

    pub async fn put(&self, name: &str, data: Bytes) -> io::Result<()> {
        let attributes = Attributes::from_iter([
            (Attribute::ContentType, content_type(name).unwrap_or_default()),
            (Attribute::CacheControl, if is_final(name) { "max-age=31536000, immutable" } else { "no-cache" }),
        ]);
        self.client.put_opts(&path(name)?, data.into(), attributes.into()).await.map(drop).map_err(failure)
    }

    /// Only the head is read yet.
    pub async fn open(&self, name: &str) -> io::Result<Option<GetResult>> {
        let Ok(path) = path(name) else { return Ok(None) };
        self.unless_missing(self.client.get(&path).await)
    }

    pub async fn get_range(&self, name: &str, range: Range<u64>) -> io::Result<Option<Bytes>> {
        let Ok(path) = path(name) else { return Ok(None) };
        self.unless_missing(self.client.get_range(&path, range).await)
    }

    pub async fn size(&self, name: &str) -> io::Result<Option<u64>> {
        let Ok(path) = path(name) else { return Ok(None) };
        self.unless_missing(self.client.head(&path).await.map(|object| object.size))
    }

    pub async fn delete(&self, name: &str) -> io::Result<()> {
        self.client.delete(&path(name)?).await.map_err(failure)
    }

    fn unless_missing<T>(&self, answer: Result<T, Error>) -> io::Result<Option<T>> {
        match answer {
            Err(Error::NotFound { .. }) => Ok(None),
            // To a key that may not list the bucket, and only to that, S3 answers 403 for what is missing.
            Err(Error::PermissionDenied { .. }) if !self.may_list.load(Relaxed) => Ok(None),
            found => found.map(Some).map_err(failure),
        }
    }
}

pub(super) fn path(name: &str) -> io::Result<Path> {
    Path::parse(name).map_err(io::Error::other)
}

/// The library's text quotes URLs and response bodies, which may hold a token, so those are left out.
pub(super) fn failure(error: Error) -> io::Error {
    let text = error.to_string();
    let words = text.split(['<', '{']).next().unwrap_or_default().split(' ').filter(|word| !word.contains("://"));
    io::Error::other(words.collect::<Vec<_>>().join(" "))
}
