//! What an RTMP URL names.

/// The stream, and the key or token. Clients split a URL's path in different places, and may leave a query on it.
pub(super) fn split_path(app: &str, name: &str) -> (String, String) {
    let (name, query) = name.split_once('?').unwrap_or((name, ""));
    let path = format!("{}/{name}", app.split('?').next().unwrap_or_default());
    let (stream, key) = path.trim_matches('/').rsplit_once('/').unwrap_or((path.trim_matches('/'), ""));
    let token =
        url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "tkn").map(|(_, token)| token.into());
    (stream.into(), token.unwrap_or(key.into()))
}
