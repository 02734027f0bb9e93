//! Whether a key may publish on a channel, and what is to be made of it.

use awc::http::StatusCode;
use weir_protocol::control::Profile;

use super::{
    request::{Denial, Request},
    state::Coordinator,
    webhook,
};

pub(super) async fn verify(coordinator: &Coordinator, request: &Request) -> Result<Profile, Denial> {
    let settings = &coordinator.node.settings;
    let Some(url) = &settings.key_verification_url else {
        coordinator.node.keys.load().check_key(&request.channel, &request.key).map_err(|_| Denial::Key)?;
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
    let answer = webhook::call(url, settings.key_verification_authorization.as_ref(), &headers).await;
    let (status, answer) = answer.map_err(|error| {
        coordinator.metrics.webhook_failures.inc();
        weir_core::throttled!(warn, error, "the application did not answer a key verification");
        Denial::Unverified
    })?;
    let header = |name| answer.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let profile = Profile::parse(header("x-resolutions"), header("x-record"), header("x-previews"));
    if status == StatusCode::OK { Ok(profile) } else { Err(Denial::Key) }
}
