//! Whether a key may publish on a channel, and what is to be made of it.

use awc::http::StatusCode;
use weir_core::webhook;
use weir_protocol::control::{Name, Profile};

use super::{
    request::{Denial, Request},
    state::Coordinator,
};

pub(super) struct Verified {
    pub profile: Profile,
    /// Set if the application says which channel the key belongs to.
    pub channel: Option<Name>,
}

pub(super) async fn verify(coordinator: &Coordinator, request: &Request) -> Result<Verified, Denial> {
    let settings = &coordinator.node.settings;
    let Some(url) = &settings.key_verification_url else {
        coordinator.node.keys.load().check_key(&request.channel, &request.key).map_err(|_| Denial::Key)?;
        let record = settings.channel_record.to_string();
        let profile = Profile::parse(&settings.channel_resolutions, &record, &settings.channel_previews);
        return Ok(Verified { profile, channel: None });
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
    if status != StatusCode::OK {
        return Err(Denial::Key);
    }
    let named = answer.get("x-streaming-channel").filter(|name| !name.is_empty());
    let channel = named.map(|name| String::from_utf8_lossy(name.as_bytes()).parse()).transpose();
    Ok(Verified { profile, channel: channel.map_err(Denial::BadChannel)? })
}
