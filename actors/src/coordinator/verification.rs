//! Whether a key may publish on a channel, and what is to be made of it.

use std::time::Duration;

use awc::{ClientRequest, http::StatusCode};
use tokio::time::timeout;
use weir_config::{HttpUrl, Secret};
use weir_protocol::control::Profile;

use super::channel::{Denial, Request};
use crate::{Node, socket::http_client};

/// How long the application may take to answer a webhook.
pub(super) const PATIENCE: Duration = Duration::from_secs(5);

pub(super) fn webhook(url: &HttpUrl, authorization: Option<&Secret>) -> ClientRequest {
    let request = http_client().post(url.0.as_str()).force_close().insert_header(("content-length", "0"));
    authorization.into_iter().fold(request, |request, value| request.insert_header(("authorization", value.expose())))
}

pub(super) async fn verify(node: &Node, request: &Request) -> Result<Profile, Denial> {
    let settings = &node.settings;
    let Some(url) = &settings.key_verification_url else {
        node.keyring.load().check_key(&request.channel, &request.key).map_err(|_| Denial::Key)?;
        return Ok(Profile::parse(
            &settings.channel_resolutions,
            &settings.channel_record.to_string(),
            &settings.channel_previews,
        ));
    };
    let headers = [
        ("x-streaming-channel", request.channel.as_str()),
        ("x-streaming-key", request.key.as_str()),
        ("x-user-ip", &request.address),
    ];
    let call = headers
        .into_iter()
        .fold(webhook(url, settings.key_verification_authorization.as_ref()), ClientRequest::insert_header);
    let answer = timeout(PATIENCE, call.send())
        .await
        .map_err(|_| "it timed out".into())
        .and_then(|sent| sent.map_err(|error| error.to_string()));
    let response = answer.map_err(|error: String| {
        node.metrics.webhook_failures.inc();
        crate::throttled!(warn, error, "the application did not answer a key verification");
        Denial::Unverified
    })?;
    let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let profile = Profile::parse(header("x-resolutions"), header("x-record"), header("x-previews"));
    if response.status() == StatusCode::OK { Ok(profile) } else { Err(Denial::Key) }
}
