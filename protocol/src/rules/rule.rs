//! One rule, as it is written in JSON or TOML.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use serde_json::{Map, Value};
use url::Url;
use weir_media::Sounds;

use super::{
    restrictions::{self, Country},
    typing,
};
use crate::{StreamId, control::Profile, encryption::Scheme, pattern, rtmp, srt, udp};

const FIELDS: &str = "match, record, retention, dvr, renditions, previews, source, on_demand, loop, restream, \
    silent_audio, backup, encryption, clear_pictures, countries, start and end";
const SOURCE_SCHEMES: [&str; 10] = ["rtsp", "rtsp+udp", "rtsps", "rtmp", "rtmps", "srt", "udp", "rtp", "http", "https"];
const RESTREAM_SCHEMES: [&str; 5] = ["rtmp", "rtmps", "srt", "udp", "rtp"];
const MAX_ITEMS: usize = 16;
const MAX_MISTAKES: usize = 32;
const MAX_URL_BYTES: usize = 2048;
const DAY: Duration = Duration::from_secs(86_400);
const LONGEST_RETENTION: Duration = Duration::from_secs(100 * 366 * 86_400);

/// It never quotes a value, which may hold a password.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {fix}")]
pub struct BadRule {
    pub field: String,
    pub fix: String,
}

impl BadRule {
    pub fn new(field: &str, fix: impl Into<String>) -> Self {
        Self { field: field.escape_debug().take(64).collect(), fix: fix.into() }
    }
}

/// What happens to a stream: what one rule says, or all that match it, [under](Policy::under) the terms of its source.
/// A field that is `off` is zero or empty.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Policy {
    pub record: Option<bool>,
    pub retention: Option<Duration>,
    pub dvr: Option<Duration>,
    pub renditions: Option<String>,
    pub previews: Option<String>,
    /// A URL, or the name of a stored file.
    pub source: Option<String>,
    /// The `start` of the rule that has the source, which is when a file's first frame is due.
    pub source_start: Option<SystemTime>,
    pub on_demand: Option<bool>,
    pub loops: Option<bool>,
    pub restream: Option<Vec<String>>,
    pub silent_audio: Option<bool>,
    pub backup: Option<Vec<String>>,
    pub encryption: Option<Option<Scheme>>,
    pub clear_pictures: Option<bool>,
    pub countries: Option<Arc<[Country]>>,
}

impl Policy {
    /// Takes from `weaker` what is unset here.
    pub fn or(self, weaker: &Self) -> Self {
        Self {
            record: self.record.or(weaker.record),
            retention: self.retention.or(weaker.retention),
            dvr: self.dvr.or(weaker.dvr),
            renditions: self.renditions.or_else(|| weaker.renditions.clone()),
            previews: self.previews.or_else(|| weaker.previews.clone()),
            source_start: if self.source.is_some() { self.source_start } else { weaker.source_start },
            source: self.source.or_else(|| weaker.source.clone()),
            on_demand: self.on_demand.or(weaker.on_demand),
            loops: self.loops.or(weaker.loops),
            silent_audio: self.silent_audio.or(weaker.silent_audio),
            restream: self.restream.or_else(|| weaker.restream.clone()),
            backup: self.backup.or_else(|| weaker.backup.clone()),
            encryption: self.encryption.or(weaker.encryption),
            clear_pictures: self.clear_pictures.or(weaker.clear_pictures),
            countries: self.countries.or_else(|| weaker.countries.clone()),
        }
    }

    /// How far back live HLS reaches, if further than the live window.
    pub fn rewind(&self) -> Option<Duration> {
        self.dvr.filter(|dvr| !dvr.is_zero())
    }

    /// Whether it has a source that is pulled only while the stream is watched.
    pub fn is_on_demand(&self) -> bool {
        self.source.is_some() && self.on_demand == Some(true)
    }

    pub fn encrypts(&self) -> bool {
        self.encryption.flatten().is_some()
    }

    pub fn has_countries(&self) -> bool {
        self.countries.as_ref().is_some_and(|countries| !countries.is_empty())
    }

    pub fn has_backup(&self) -> bool {
        self.backup.as_ref().is_some_and(|backup| !backup.is_empty())
    }

    /// Whether the stream is to have a ladder.
    pub fn has_renditions(&self) -> bool {
        self.renditions.as_ref().is_some_and(|renditions| !renditions.is_empty())
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Rule {
    /// `*` stands for any characters.
    pub pattern: String,
    pub policy: Policy,
    pub start: Option<SystemTime>,
    pub end: Option<SystemTime>,
    /// As it was written, without its name.
    pub fields: Map<String, Value>,
}

impl Rule {
    /// For a rule in the settings. The error is its first mistake.
    pub fn parse(value: &Value) -> Result<Self, BadRule> {
        Self::read(&typing::tidy(value), wrong_options).map_err(|mut mistakes| mistakes.remove(0))
    }

    /// For a rule that comes through the API. The error has every mistake, and is never empty.
    pub fn parse_new(value: &Value) -> Result<Self, Vec<BadRule>> {
        Self::read(&typing::tidy(value), |policy| [wrong_options(policy), typing::slips(policy)].concat())
    }

    /// `check` finds further mistakes in the fields that could be read.
    fn read(value: &Value, check: fn(&Policy) -> Vec<BadRule>) -> Result<Self, Vec<BadRule>> {
        let object = || vec![BadRule::new("rule", r#"write an object such as {"match": "sport/*", "record": true}"#)];
        let mut fields = value.as_object().ok_or_else(object)?.clone();
        // The API adds these, and takes back what it has shown.
        fields
            .retain(|field, value| !value.is_null() && !["name", "origin", "overridden_by"].contains(&field.as_str()));
        let mut mistakes = Vec::new();
        let mut pattern = None;
        let mut policy = Policy::default();
        let (mut start, mut end) = (None, None);
        for (field, value) in &fields {
            let read = match field.as_str() {
                "match" => stream_name(value).map(|text| pattern = Some(text)),
                "record" => switch(value).map(|is_on| policy.record = Some(is_on)),
                "retention" => time(value, LONGEST_RETENTION).map(|time| policy.retention = Some(time)),
                "dvr" => time(value, DAY).map(|time| policy.dvr = Some(time)),
                "renditions" => renditions(value).map(|text| policy.renditions = Some(text)),
                "previews" => previews(value).map(|text| policy.previews = Some(text)),
                "source" => source(value).map(|text| policy.source = Some(text)),
                "on_demand" => switch(value).map(|is_on| policy.on_demand = Some(is_on)),
                "restream" => list(value, |item| url(item, &RESTREAM_SCHEMES)).map(|urls| policy.restream = Some(urls)),
                "loop" => switch(value).map(|is_on| policy.loops = Some(is_on)),
                "silent_audio" => switch(value).map(|is_on| policy.silent_audio = Some(is_on)),
                "start" => date(value).map(|time| start = Some(time)),
                "end" => date(value).map(|time| end = Some(time)),
                "backup" => list(value, backup).map(|names| policy.backup = Some(names)),
                "encryption" => restrictions::encryption(value).map(|scheme| policy.encryption = Some(scheme)),
                "clear_pictures" => switch(value).map(|is_on| policy.clear_pictures = Some(is_on)),
                "countries" => restrictions::countries(value).map(|codes| policy.countries = Some(codes)),
                _ => Err(format!("a rule has no such field; it has {FIELDS}")),
            };
            mistakes.extend(read.err().filter(|_| mistakes.len() < MAX_MISTAKES).map(|fix| BadRule::new(field, fix)));
        }
        if !fields.contains_key("match") {
            mistakes.push(BadRule::new("match", "say which streams, such as sport/* or *"));
        }
        let pattern = pattern.unwrap_or_default();
        if policy.source.as_ref().is_some_and(|source| !source.is_empty()) && pattern.contains('*') {
            mistakes.push(BadRule::new("source", "it feeds one stream, so match must be a name without *"));
        }
        if start.zip(end).is_some_and(|(start, end)| end <= start) {
            mistakes.push(BadRule::new("end", "write a time after the start"));
        }
        mistakes.extend(check(&policy));
        if !mistakes.is_empty() {
            return Err(mistakes);
        }
        policy.source_start = start.filter(|_| policy.source.is_some());
        Ok(Self { pattern, policy, start, end, fields })
    }

    /// For a rule that has been accepted before. Version 0.2.0 took URLs for backups, and never played them. Nor
    /// did it read every option of a URL, so a wrong one is left for the job to report.
    pub fn parse_stored(value: &Value) -> Result<Self, BadRule> {
        let mut value = value.clone();
        match value.get_mut("backup") {
            Some(Value::Array(backups)) => backups.retain(|backup| !is_url(backup)),
            Some(only) if is_url(only) => *only = Value::Array(Vec::new()),
            _ => {}
        }
        Self::read(&value, |_| Vec::new()).map_err(|mut mistakes| mistakes.remove(0))
    }

    pub fn has_begun(&self, now: SystemTime) -> bool {
        self.start.is_none_or(|start| start <= now)
    }

    pub fn has_ended(&self, now: SystemTime) -> bool {
        self.end.is_some_and(|end| end <= now)
    }

    /// The names that its source and its backups may find a stored file under.
    pub fn file_names(&self) -> impl Iterator<Item = &str> {
        self.policy
            .source
            .iter()
            .chain(self.policy.backup.iter().flatten())
            .map(String::as_str)
            .filter(|name| !name.is_empty())
    }

    pub fn matches(&self, stream: &StreamId) -> bool {
        // Renditions are streams under `hls/`, and `*` must not record or encode them once more.
        if stream.as_str().starts_with("hls/") && !self.pattern.starts_with("hls/") {
            return false;
        }
        pattern::matches(&self.pattern, stream.as_str())
    }

    /// The names of the fields that it has, without those that say for what and when it holds.
    pub(super) fn policy_fields(&self) -> impl Iterator<Item = &str> {
        self.fields.keys().map(String::as_str).filter(|field| !["match", "start", "end"].contains(field))
    }

    pub(super) fn literal_characters(&self) -> usize {
        self.pattern.chars().filter(|character| *character != '*').count()
    }
}

pub(super) fn is_off(value: &Value) -> bool {
    *value == false || value.as_str().is_some_and(|text| ["", "off"].contains(&text.trim()))
}

fn switch(value: &Value) -> Result<bool, String> {
    value.as_bool().ok_or("write true or false, without quotes".into())
}

fn stream_name(value: &Value) -> Result<String, String> {
    let name = value.as_str().filter(|name| name.parse::<StreamId>().is_ok());
    name.map(Into::into).ok_or(format!("write a name of 1 to {} characters", StreamId::MAX_CHARS))
}

fn is_url(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text.contains("://"))
}

fn backup(value: &Value) -> Result<String, String> {
    let fix = "write the name of a stream or a file; to use a URL, make it the source of another stream, and name that";
    if is_url(value) { Err(fix.into()) } else { stream_name(value) }
}

fn time(value: &Value, longest: Duration) -> Result<Duration, String> {
    let time = value.as_str().and_then(|text| humantime::parse_duration(text.trim()).ok());
    match time {
        _ if is_off(value) => Ok(Duration::ZERO),
        Some(time) if time > longest => Err(format!("write at most {} hours", longest.as_secs() / 3600)),
        Some(time) if time.as_secs() > 0 => Ok(time),
        _ => Err("write a time of at least a second with its unit, such as 90m, 2h or 30d, or off".into()),
    }
}

fn date(value: &Value) -> Result<SystemTime, String> {
    let date = value.as_str().and_then(|text| chrono::DateTime::parse_from_rfc3339(text.trim()).ok());
    let fix = "write a date and a time with its zone, such as 2030-05-01T20:00:00Z or 2030-05-01T22:00:00+02:00";
    date.filter(|date| date.timestamp() >= 0).map(Into::into).ok_or(fix.into())
}

fn renditions(value: &Value) -> Result<String, String> {
    let fix = "write ORIGINAL, AUDIO and up to 8 sizes, such as ORIGINAL,854x480-30~1500, or off";
    text_or_off(value, Profile::takes_all).ok_or(fix.into())
}

fn previews(value: &Value) -> Result<String, String> {
    let is_valid = |text: &str| Profile::parse("", "", text).previews.is_some();
    text_or_off(value, is_valid).ok_or("write a size and seconds, such as 256x144,3, or off".into())
}

fn text_or_off(value: &Value, is_valid: impl Fn(&str) -> bool) -> Option<String> {
    if is_off(value) { Some(String::new()) } else { value.as_str().filter(|text| is_valid(text)).map(Into::into) }
}

fn source(value: &Value) -> Result<String, String> {
    if is_off(value) {
        Ok(String::new())
    } else if value.as_str().is_some_and(|text| !text.contains(':')) {
        stream_name(value)
    } else {
        url(value, &SOURCE_SCHEMES)
    }
}

fn url(value: &Value, schemes: &[&str]) -> Result<String, String> {
    let is_valid = |text: &&str| {
        text.len() <= MAX_URL_BYTES
            && Url::parse(text).is_ok_and(|url| schemes.contains(&url.scheme()) && url.has_host())
    };
    let fix = || format!("write a URL with a host, and one of the schemes {}", schemes.join(", "));
    value.as_str().map(str::trim).filter(is_valid).map(Into::into).ok_or_else(fix)
}

/// A restream's URL, and the sound to send there. RTMP has room for one. `#audio=spa` after the URL chooses a language.
pub fn split_destination(destination: &str) -> Result<(&str, Sounds), String> {
    let (url, asked) = destination.rsplit_once("#audio=").map_or((destination, None), |(url, code)| (url, Some(code)));
    let usual = if rtmp::Address::parse(url).is_some() { Sounds::First } else { Sounds::All };
    Ok((url, usual.unless_asked(asked)?))
}

fn wrong_options(policy: &Policy) -> Vec<BadRule> {
    let source = policy.source.iter().find_map(|url| check_options(url).err()).map(|fix| BadRule::new("source", fix));
    let check = |destination: &String| Ok::<_, String>(check_options(split_destination(destination)?.0)?);
    let restream = policy.restream.iter().flatten().find_map(|destination| check(destination).err());
    source.into_iter().chain(restream.map(|fix| BadRule::new("restream", fix))).collect()
}

fn check_options(url: &str) -> Result<(), &'static str> {
    match url.split_once(':').map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
        Some("srt") => url.parse::<srt::Address>().map(drop),
        Some("udp" | "rtp") => url.parse::<udp::Address>().map(drop),
        Some("rtmp" | "rtmps") => {
            rtmp::Address::parse(url).map(drop).ok_or("write an RTMP URL as rtmp://host/app/name")
        }
        _ => Ok(()),
    }
}

/// One item may stand without its brackets.
fn list(value: &Value, item: impl Fn(&Value) -> Result<String, String>) -> Result<Vec<String>, String> {
    match value.as_array() {
        Some(items) if items.len() > MAX_ITEMS => Err(format!("write at most {MAX_ITEMS}")),
        Some(items) => items.iter().map(item).collect(),
        None if is_off(value) => Ok(Vec::new()),
        None => item(value).map(|only| vec![only]),
    }
}
