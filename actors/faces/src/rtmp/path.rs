//! What an RTMP URL names. Clients split its path in different places, and put its query on either part.

use std::collections::HashSet;

/// A stream, and the key or token for it.
pub(super) type Target = (String, String);

pub(super) struct Path {
    path: String,
    key: Option<String>,
    token: Option<String>,
    pub audio: Option<String>,
}

impl Path {
    pub fn new(app: &str, name: &str) -> Self {
        let [(app, app_query), (name, name_query)] = [app, name].map(|part| part.split_once('?').unwrap_or((part, "")));
        let parameter = |wanted| {
            let mut pairs =
                [name_query, app_query].into_iter().flat_map(|query| url::form_urlencoded::parse(query.as_bytes()));
            pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into())
        };
        Self {
            path: format!("{app}/{name}").trim_matches('/').into(),
            key: parameter("key"),
            token: parameter("tkn"),
            audio: parameter("audio"),
        }
    }

    /// Reads it as `{any}/{channel}?key=…`, or else as `{stream}/{key}`.
    pub fn target(&self) -> Target {
        if let Some(key) = &self.key {
            return (self.last_segment().into(), key.clone());
        }
        let (stream, key) = self.path.rsplit_once('/').unwrap_or((&self.path, ""));
        (stream.into(), self.token.as_deref().unwrap_or(key).into())
    }

    /// Whether it publishes with a token, or under a name that no channel can have. A token has dots, and a key none.
    pub fn needs_token(&self) -> bool {
        let (stream, secret) = self.target();
        secret.contains('.') || stream.contains('/')
    }

    /// All that it may mean with a token, the likeliest first. Encoders want an application before a stream's name, so the
    /// first part of a path may be the name's, or stand for nothing.
    pub fn targets(&self) -> Vec<Target> {
        let after_app = |path: &str| path.split_once('/').map_or(path, |(_, rest)| rest).to_owned();
        let (whole, last, usual) = (self.path.clone(), self.last_segment().to_owned(), self.target());
        let mut targets = Vec::new();
        let mut add = |names: &[&String], token: &str| {
            targets.extend(names.iter().map(|name| (name.to_string(), token.to_owned())));
        };
        match self.key.as_ref().or(self.token.as_ref()) {
            Some(token) if whole.starts_with("live/") => add(&[&after_app(&whole), &whole, &last, &usual.0], token),
            Some(token) => add(&[&whole, &after_app(&whole), &last, &usual.0], token),
            None if usual.1.contains('.') => {
                add(&[&usual.0, &after_app(&usual.0)], &usual.1);
                add(&[&whole, &after_app(&whole), &last], "");
            }
            None => {
                add(&[&usual.0], &usual.1);
                add(&[&whole, &after_app(&whole), &last], "");
            }
        }
        let mut seen = HashSet::new();
        targets.retain(|target| seen.insert(target.clone()));
        targets
    }

    fn last_segment(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_split_a_url_names_the_same_channel_and_key() {
        let splits = [
            ("one", "k"),
            ("one/k", ""),
            ("one?x=1", "k"),
            ("live", "one?key=k"),
            ("live?key=k", "one"),
            ("live/one?key=k", ""),
            ("a/b", "one?x=1&key=k"),
            ("", "one?key=k"),
            ("one?tkn=k", "any"),
        ];
        for (app, name) in splits {
            assert_eq!(Path::new(app, name).target(), ("one".into(), "k".into()), "{app} {name}");
        }
    }

    #[test]
    fn a_name_with_a_slash_is_found_with_or_without_an_application() {
        let meant = |app, name| {
            let targets = Path::new(app, name).targets();
            targets.iter().map(|(stream, token)| format!("{stream}:{token}")).collect::<Vec<_>>().join(" ")
        };
        assert_eq!(meant("sport", "final?tkn=t.t"), "sport/final:t.t final:t.t sport:t.t");
        assert!(meant("live", "sport/final?key=t.t").starts_with("sport/final:t.t live/sport/final:t.t final:t.t"));
        assert!(meant("live/sport/final", "t.t").starts_with("live/sport/final:t.t sport/final:t.t "));
        assert_eq!(meant("sport", "final"), "sport:final sport/final: final:");
    }
}
