//! A playlist's lines, with their variables filled in.

use std::{borrow::Cow, collections::BTreeMap};

use url::Url;

use super::HlsError;

const MAX_LINE_BYTES: usize = 16 << 10;
const MAX_VARIABLES: usize = 64;

/// Those of `EXT-X-DEFINE`.
#[derive(Clone, Default)]
pub struct Variables(BTreeMap<String, String>);

pub(super) enum Line<'a> {
    /// Its name without `#`, and what follows the colon.
    Tag(&'a str, &'a str),
    Uri(&'a str),
}

/// Returns the variables that the playlist defines.
pub(super) fn read(
    url: &Url,
    playlist: &[u8],
    imports: &Variables,
    mut take: impl FnMut(Line<'_>) -> Result<(), HlsError>,
) -> Result<Variables, HlsError> {
    let playlist = playlist.strip_prefix("\u{feff}".as_bytes()).unwrap_or(playlist).trim_ascii();
    if !playlist.starts_with(b"#EXTM3U") {
        return Err(HlsError::NotAPlaylist);
    }
    let mut variables = Variables::default();
    for line in playlist.split(|byte| matches!(byte, b'\n' | b'\r')).map(<[u8]>::trim_ascii) {
        let text = String::from_utf8_lossy(&line[..line.len().min(MAX_LINE_BYTES + 1)]);
        let text = variables.fill(&text);
        match text.strip_prefix('#').map(|tag| tag.split_once(':').unwrap_or((tag, ""))) {
            Some(("EXT-X-DEFINE", attributes)) => variables.define(attributes, url, imports),
            Some((name, value)) => take(Line::Tag(name.trim(), value.trim()))?,
            None if text.is_empty() => {}
            None if text.len() > MAX_LINE_BYTES => return Err(HlsError::Broken("a URL is longer than 16 KiB")),
            None => take(Line::Uri(&text))?,
        }
    }
    Ok(variables)
}

impl Variables {
    fn define(&mut self, attributes: &str, url: &Url, imports: &Self) {
        let said = |name| attribute(attributes, name);
        let in_query = |name| url.query_pairs().find(|(key, _)| key == name).map(|(_, value)| (name, value.into()));
        let defined = (said("NAME").zip(said("VALUE").map(String::from)))
            .or_else(|| said("IMPORT").and_then(|name| Some((name, imports.0.get(name)?.clone()))))
            .or_else(|| said("QUERYPARAM").and_then(in_query));
        if let Some((name, value)) = defined.filter(|_| self.0.len() < MAX_VARIABLES) {
            self.0.insert(name.into(), value);
        }
    }

    /// It stops soon after a line's limit.
    fn fill<'a>(&self, line: &'a str) -> Cow<'a, str> {
        if self.0.is_empty() || !line.contains("{$") {
            return line.into();
        }
        let mut parts = line.split("{$");
        let mut filled = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            match part.split_once('}').and_then(|(name, rest)| Some([self.0.get(name)?.as_str(), rest])) {
                _ if filled.len() > MAX_LINE_BYTES => break,
                known => filled.extend(known.unwrap_or(["{$", part])),
            }
        }
        filled.into()
    }
}

/// Without its quotes, which it need not have.
pub(super) fn attribute<'a>(mut attributes: &'a str, wanted: &str) -> Option<&'a str> {
    loop {
        let (name, rest) = attributes.split_once('=')?;
        let rest = rest.trim_start();
        let (value, rest) = match rest.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"').unwrap_or((quoted, "")),
            None => rest.split_once(',').unwrap_or((rest, "")),
        };
        if name.rsplit(',').next()?.trim().eq_ignore_ascii_case(wanted) {
            return Some(value.trim());
        }
        attributes = rest;
    }
}

/// The whole number that a text begins with.
pub(super) fn number(text: &str) -> Option<u64> {
    text.trim().split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}
