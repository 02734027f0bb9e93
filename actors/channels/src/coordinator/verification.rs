//! Whether a key may publish on a channel, and on which terms.

use awc::http::StatusCode;
use weir_core::webhook;
use weir_protocol::{
    control::{IngestProtocol, Name},
    rules::{Layer, Terms},
};

use super::{
    request::{Denial, Request},
    state::Coordinator,
};

pub(super) struct Verified {
    /// The application may name another than was asked for.
    pub channel: Name,
    pub terms: Terms,
    /// What the key was derived with. Unset if the application has judged it.
    pub salt: Option<String>,
}

pub(super) async fn verify(
    coordinator: &Coordinator,
    request: &Request,
    id: &Name,
    is_stream: bool,
) -> Result<Verified, Denial> {
    let settings = &coordinator.node.settings;
    let decide = |channel: Name, answer: Layer<'_>, defaults: Layer<'_>| {
        let rules = coordinator.node.rules.policy(&channel.to_stream());
        let mut terms = Terms::decide(id.clone(), answer, &rules, defaults, is_stream);
        // A browser's codecs are encoded in any case, and a later rule must not make a second ladder.
        if request.origin.ingest == IngestProtocol::Websocket && !rules.has_renditions() {
            terms.renditions.get_or_insert("ORIGINAL".into());
        }
        Verified { channel, terms, salt: None }
    };
    let Some(url) = &settings.key_verification_url else {
        if !coordinator.node.informed.initialized() {
            return Err(Denial::Unverified);
        }
        let salt = coordinator.node.key_salts.of(&request.channel);
        coordinator.node.keys.load().check_key(&request.channel, &salt, &request.key).map_err(|_| Denial::Key)?;
        let record = &settings.channel_record.to_string();
        let defaults =
            Layer { resolutions: &settings.channel_resolutions, record, previews: &settings.channel_previews };
        return Ok(Verified { salt: Some(salt), ..decide(request.channel.clone(), Layer::default(), defaults) });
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
    if status != StatusCode::OK {
        return Err(Denial::Key);
    }
    let named = answer.get("x-streaming-channel").filter(|name| !name.is_empty());
    let named = named.map(|name| String::from_utf8_lossy(name.as_bytes()).parse()).transpose();
    // Another maker's streaming server would go on serving the publish under the name that it asked for.
    let named = named.map_err(Denial::BadChannel)?.filter(|_| request.origin.reports_silence);
    let header = |name| answer.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let answer =
        Layer { resolutions: header("x-resolutions"), record: header("x-record"), previews: header("x-previews") };
    Ok(decide(named.unwrap_or_else(|| request.channel.clone()), answer, Layer::default()))
}
