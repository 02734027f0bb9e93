//! The slips of a person who types a rule: those whose meaning is plain are mended, and the others refused.

use std::net::Ipv4Addr;

use serde_json::Value;

use super::{BadRule, Policy, names_file};

/// Takes the spaces off each text, and makes a list of backups that have commas between them.
pub(super) fn tidy(rule: &Value) -> Value {
    let trim = |value: &Value| value.as_str().map_or(value.clone(), |text| text.trim().into());
    let split = |value: &Value| match value.as_str() {
        Some(text) => text.split(',').map(str::trim).filter(|name| !name.is_empty()).map(Into::into).collect(),
        None => vec![value.clone()],
    };
    let field = |(name, value): (&String, &Value)| {
        let value = match (name.as_str(), value) {
            ("backup", Value::Array(items)) => items.iter().flat_map(split).collect(),
            ("backup", Value::String(text)) if text.contains(',') => split(value).into(),
            (_, Value::Array(items)) => items.iter().map(trim).collect(),
            _ => trim(value),
        };
        (name.clone(), value)
    };
    rule.as_object().map_or(Value::Null, |fields| Value::Object(fields.iter().map(field).collect()))
}

/// What could be read, and cannot be what was meant.
pub(super) fn slips(policy: &Policy) -> Vec<BadRule> {
    let slip = |text: &String| match text {
        _ if text.ends_with("/…") => Some("this is what the read-only token is shown of a URL; write all of it"),
        _ if text.split(',').skip(1).any(begins_with_scheme) => Some("write one URL here, and no list with commas"),
        _ if !text.contains(':') && looks_like_address(text) => {
            Some("write the URL with its scheme, such as rtsp:// or https://")
        }
        _ => None,
    };
    let source = policy.source.iter().find_map(slip).map(|fix| BadRule::new("source", fix));
    let restream = policy.restream.iter().flatten().find_map(slip).map(|fix| BadRule::new("restream", fix));
    source.into_iter().chain(restream).collect()
}

fn begins_with_scheme(text: &str) -> bool {
    text.trim().split_once("://").is_some_and(|(scheme, _)| scheme.bytes().all(|byte| byte.is_ascii_alphabetic()))
}

/// Such as `10.0.0.5/1` or `cdn.example.com/live.m3u8`. A film in a folder with a dot in its name is none.
fn looks_like_address(text: &str) -> bool {
    let host = text.split('/').next().unwrap_or_default();
    let is_domain = |ending: &str| ending.len() > 1 && ending.bytes().all(|byte| byte.is_ascii_alphabetic());
    let is_film = !text.ends_with(".m3u8") && text.parse().is_ok_and(|name| names_file(&name));
    let has_domain = text.contains('/') && host.rsplit_once('.').is_some_and(|(_, ending)| is_domain(ending));
    host.parse::<Ipv4Addr>().is_ok() || has_domain && !is_film
}
