//! The query string after a message's type.

use std::{collections::BTreeMap, fmt::Display, str::FromStr};

use serde_qs::Config;

use super::Fault;

/// Writes a space as `%20`, since the player decodes with `decodeURIComponent`.
const ENCODING: Config = Config::new().use_form_encoding(true);

pub(super) struct Query<'a>(pub &'a str);

impl Query<'_> {
    /// An empty value counts as unset. Only the wanted pair is decoded, so no unknown one can fail a message.
    pub fn text(&self, name: &str) -> Result<Option<String>, Fault> {
        let named = |pair: &&str| pair.split_once('=').is_some_and(|(key, value)| key == name && !value.is_empty());
        let Some(pair) = self.0.split('&').find(named) else { return Ok(None) };
        let pair = format!("{name}={}", pair[name.len() + 1..].replace('=', "%3D"));
        let decoded: BTreeMap<String, String> =
            ENCODING.deserialize_str(&pair).map_err(|_| Fault::protocol(format!("{name} is not URL-encoded UTF-8")))?;
        Ok(decoded.into_values().next())
    }

    pub fn value<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>, Fault> {
        self.text(name)?.map(|text| parse(name, &text)).transpose()
    }

    pub fn required<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T, Fault> {
        self.value(name)?.ok_or_else(|| Fault::protocol(format!("{name} is missing")))
    }

    pub fn list<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>, Fault> {
        self.text(name)?.iter().flat_map(|text| text.split('.')).map(|item| parse(name, item)).collect()
    }

    pub fn flag(&self, name: &str) -> Result<bool, Fault> {
        Ok(self.text(name)?.is_some_and(|text| text.eq_ignore_ascii_case("true")))
    }
}

fn parse<T: FromStr<Err: Display>>(name: &str, text: &str) -> Result<T, Fault> {
    text.parse().map_err(|error| Fault::protocol(format!("{name}: {error}")))
}

#[derive(Default)]
pub(super) struct QueryWriter(Vec<String>);

impl QueryWriter {
    pub fn with(mut self, name: &str, value: impl Display) -> Self {
        let value = value.to_string();
        if !value.is_empty() {
            self.0.extend(ENCODING.serialize_string(&BTreeMap::from([(name, value)])));
        }
        self
    }

    pub fn maybe(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |writer, value| writer.with(name, value))
    }

    pub fn list(self, name: &str, items: &[impl Display]) -> Self {
        self.with(name, items.iter().map(ToString::to_string).collect::<Vec<_>>().join("."))
    }

    pub fn finish(self) -> String {
        self.0.join("&")
    }
}
