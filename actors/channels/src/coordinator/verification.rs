//! Whether a key may publish on a channel, and what is to be made of it.

use awc::http::StatusCode;
use weir_core::{channel::KeyAnswer, webhook};
use weir_protocol::control::{Name, Profile};

use super::{
    request::{Denial, Request},
    state::Coordinator,
};

pub(super) struct Verified {
    pub profile: Profile,
    pub answer: KeyAnswer,
    /// Set if the application says which channel the key belongs to.
    pub channel: Option<Name>,
}

pub(super) async fn verify(coordinator: &Coordinator, request: &Request) -> Result<Verified, Denial> {
    let settings = &coordinator.node.settings;
    let Some(url) = &settings.key_verification_url else {
        coordinator.node.keys.load().check_key(&request.channel, &request.key).map_err(|_| Denial::Key)?;
        let record = settings.channel_record.to_string();
        let defaults = [&settings.channel_resolutions, &record, &settings.channel_previews].map(String::as_str);
        return Ok(decide(coordinator, request, None, [""; 3], defaults));
    };
    let headers = [
        ("x-streaming-channel", request.channel.as_str()),
        ("x-streaming-key", request.key.as_str()),
        ("x-user-ip", &request.address),
    ];
    let answer = webhook::call(url, settings.key_verification_authorization.as_ref(), &headers).await;
    let (status, answer) = answer.map_err(|error| {
        coordinator.node.metrics.webhook_failures.inc();
        weir_core::throttled!(warn, error, "the application did not answer a key verification");
        Denial::Unverified
    })?;
    let header = |name| answer.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    if status != StatusCode::OK {
        return Err(Denial::Key);
    }
    let named = answer.get("x-streaming-channel").filter(|name| !name.is_empty());
    let channel = named.map(|name| String::from_utf8_lossy(name.as_bytes()).parse()).transpose();
    let answered = ["x-resolutions", "x-record", "x-previews"].map(|name| header(name).trim());
    Ok(decide(coordinator, request, channel.map_err(Denial::BadChannel)?, answered, [""; 3]))
}

/// Each list has the resolutions, whether to record, and the previews. The application wins over rules, and rules over
/// the defaults. What a rule asks for is a job of the stream, unless the streaming server makes no stream of a channel.
fn decide(
    coordinator: &Coordinator,
    request: &Request,
    channel: Option<Name>,
    answered: [&str; 3],
    defaults: [&str; 3],
) -> Verified {
    let policy = coordinator.node.rules.policy(&channel.as_ref().unwrap_or(&request.channel).to_stream());
    let ruled = [policy.renditions, policy.record.map(|record| record.to_string()), policy.previews];
    let [resolutions, record, previews] = [0, 1, 2].map(|field| match (answered[field], &ruled[field]) {
        ("", None) => defaults[field],
        ("", Some(_)) if request.origin.reports_silence => "",
        ("", Some(ruled)) => ruled,
        (answered, _) => answered,
    });
    let profile = Profile::parse(resolutions, record, previews);
    let answer = KeyAnswer {
        forbids_recording: !answered[1].is_empty() && !profile.record,
        decides_renditions: !answered[0].is_empty() || !profile.resolutions.is_empty(),
        decides_previews: !answered[2].is_empty() || profile.previews.is_some(),
    };
    Verified { profile, answer, channel }
}
