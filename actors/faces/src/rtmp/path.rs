//! What an RTMP URL names. Clients split its path in different places, and put its query on either part.

/// A stream, and the key or token for it.
pub(super) type Target = (String, String);

pub(super) struct Path {
    path: String,
    key: Option<String>,
    token: Option<String>,
}

impl Path {
    pub fn new(app: &str, name: &str) -> Self {
        let [(app, app_query), (name, name_query)] = [app, name].map(|part| part.split_once('?').unwrap_or((part, "")));
        let parameter = |wanted| {
            let mut pairs =
                [name_query, app_query].into_iter().flat_map(|query| url::form_urlencoded::parse(query.as_bytes()));
            pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into())
        };
        Self { path: format!("{app}/{name}").trim_matches('/').into(), key: parameter("key"), token: parameter("tkn") }
    }

    /// Reads it as `{any}/{channel}?key=…`, or else as `{stream}/{key}`.
    pub fn target(&self) -> Target {
        if let Some(key) = &self.key {
            return (self.last_segment().into(), key.clone());
        }
        let (stream, key) = self.path.rsplit_once('/').unwrap_or((&self.path, ""));
        (stream.into(), self.token.as_deref().unwrap_or(key).into())
    }

    /// A player may also mean `{any}/{stream}`, as the streamer's URL has it.
    pub fn second_target(&self) -> Option<Target> {
        let is_ambiguous = self.key.is_none() && self.path.contains('/');
        is_ambiguous.then(|| (self.last_segment().into(), self.token.clone().unwrap_or_default()))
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
        assert_eq!(Path::new("live", "one?tkn=t").second_target(), Some(("one".into(), "t".into())));
    }
}
