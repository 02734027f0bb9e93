//! RTSP URLs: those that a node pulls, and those that its clients ask for.

use base64::{Engine, engine::general_purpose::STANDARD};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

/// What follows a stream's URL in that of one of its tracks.
pub(super) const TRACK: &str = "trackID=";

/// A server to play from. It has no `Debug`, since it holds a password.
#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    /// Without brackets.
    pub host: String,
    pub port: u16,
    pub is_tls: bool,
    /// Whether the media is to come over UDP.
    pub is_udp: bool,
    /// As requests name it, without the user.
    pub(super) url: String,
    pub(super) user: Option<(String, String)>,
}

impl Address {
    /// Reads `rtsp://`, `rtsp+udp://` and `rtsps://`.
    pub fn parse(text: &str) -> Option<Self> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "rtsp" | "rtsp+udp" | "rtsps"))?;
        let is_tls = url.scheme() == "rtsps";
        let has_user = !url.username().is_empty() || url.password().is_some();
        Some(Self {
            host: url.host_str()?.trim_matches(['[', ']']).into(),
            port: url.port().unwrap_or(if is_tls { 322 } else { 554 }),
            is_tls,
            is_udp: url.scheme() == "rtsp+udp",
            url: format!(
                "{}://{}",
                if is_tls { "rtsps" } else { "rtsp" },
                &url[Position::BeforeHost..Position::AfterQuery]
            ),
            user: has_user.then(|| (decoded(url.username()), decoded(url.password().unwrap_or_default()))),
        })
    }

    /// The user and the password go along only to the same host.
    pub(super) fn redirected(&self, location: &str) -> Option<Self> {
        let url = Url::parse(&self.url).ok()?.join(location).ok()?;
        let next = Self::parse(url.as_str()).filter(|next| next.is_tls || !self.is_tls)?;
        let user =
            next.user.clone().or_else(|| self.user.clone().filter(|_| next.host.eq_ignore_ascii_case(&self.host)));
        Some(Self { is_udp: self.is_udp && !next.is_tls, user, ..next })
    }
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into()
}

/// What a client of the server asks for. It has no `Debug`, since it holds a token.
#[derive(Clone, PartialEq, Eq)]
pub struct Target {
    pub stream: String,
    /// From `?tkn=`, or else the password. Empty if there is neither.
    pub token: String,
    query: String,
}

impl Target {
    /// Also returns the track that the URL names. Clients put that behind the path, or behind the query.
    pub(super) fn read(url: &str, authorization: Option<&str>) -> (Self, Option<usize>) {
        let (url, track) = match url.rsplit_once(&format!("/{TRACK}")) {
            Some((before, after)) => {
                let (number, rest) = after.split_at(after.find('?').unwrap_or(after.len()));
                number.parse().map_or((url.into(), None), |track| (format!("{before}{rest}"), Some(track)))
            }
            None => (url.to_owned(), None),
        };
        let (path, query) = url.split_once('?').unwrap_or((&url, ""));
        let path = path.split_once("://").map_or(path, |(_, rest)| rest.split_once('/').map_or("", |(_, path)| path));
        let query = query.trim_end_matches('/').into();
        let mut target = Self { stream: decoded(path.trim_matches('/')), token: String::new(), query };
        target.token = target.parameter("tkn").or_else(|| password(authorization?)).unwrap_or_default();
        (target, track)
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.query.as_bytes()).find(|(own, _)| own == name).map(|(_, value)| value.into())
    }
}

fn password(authorization: &str) -> Option<String> {
    let (_, encoded) = authorization.split_once(' ').filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    Some(String::from_utf8(STANDARD.decode(encoded.trim()).ok()?).ok()?.split_once(':')?.1.into())
}
