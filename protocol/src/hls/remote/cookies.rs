//! The cookies of one source (RFC 6265). CDNs keep a session's token in them.

use std::time::{Duration, SystemTime};

use url::Url;

const MAX_COOKIES: usize = 32;
const MAX_COOKIE_BYTES: usize = 4096;

#[derive(Default)]
pub struct Cookies(Vec<Cookie>);

struct Cookie {
    name: String,
    value: String,
    domain: String,
    is_for_subdomains: bool,
    path: String,
    is_secure: bool,
    expires: Option<SystemTime>,
}

impl Cookies {
    /// Takes a `Set-Cookie` of an answer from `url`.
    pub fn set(&mut self, url: &Url, header: &str, now: SystemTime) {
        let Some(cookie) = Cookie::parse(url, header, now).filter(|_| header.len() <= MAX_COOKIE_BYTES) else { return };
        self.0.retain(|kept| (&kept.name, &kept.domain, &kept.path) != (&cookie.name, &cookie.domain, &cookie.path));
        self.0.push(cookie);
        self.0.drain(..self.0.len().saturating_sub(MAX_COOKIES));
    }

    /// The `Cookie` header for a request, if it gets any.
    pub fn header(&self, url: &Url, now: SystemTime) -> Option<String> {
        let cookies = self.0.iter().filter(|cookie| cookie.goes_to(url) && cookie.expires.is_none_or(|end| now < end));
        let pairs: Vec<_> = cookies.map(|cookie| format!("{}={}", cookie.name, cookie.value)).collect();
        (!pairs.is_empty()).then(|| pairs.join("; "))
    }
}

impl Cookie {
    fn parse(url: &Url, header: &str, now: SystemTime) -> Option<Self> {
        let mut parts = header.split(';').map(|part| part.split_once('=').unwrap_or((part, "")));
        let (name, value) = parts.next().filter(|(name, _)| !name.trim().is_empty())?;
        let said = |wanted| {
            let found = parts.clone().find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted));
            found.map(|(_, value)| value.trim())
        };
        let domain = said("Domain").map(|domain| domain.trim_start_matches('.').to_ascii_lowercase());
        let domain = domain.filter(|domain| domain.contains('.'));
        let max_age = said("Max-Age").and_then(|seconds| seconds.parse::<i32>().ok());
        let date = || httpdate::parse_http_date(&said("Expires")?.replace('-', " ")).ok();
        let cookie = Self {
            name: name.trim().into(),
            value: value.trim().into(),
            is_for_subdomains: domain.is_some(),
            domain: domain.or(url.host_str().map(Into::into))?,
            // Without one, ffmpeg sends it to the whole server, and servers have come to rely on that.
            path: said("Path").filter(|path| path.starts_with('/')).unwrap_or("/").into(),
            is_secure: said("Secure").is_some(),
            expires: max_age.map(|seconds| now + Duration::from_secs(seconds.max(0) as u64)).or_else(date),
        };
        cookie.is_for_host(url).then_some(cookie)
    }

    fn is_for_host(&self, url: &Url) -> bool {
        let is_below = |host: &str| host.strip_suffix(&self.domain).is_some_and(|rest| rest.ends_with('.'));
        url.host_str() == Some(&self.domain) || self.is_for_subdomains && url.domain().is_some_and(is_below)
    }

    fn goes_to(&self, url: &Url) -> bool {
        let is_below = |rest: &str| rest.is_empty() || rest.starts_with('/') || self.path.ends_with('/');
        self.is_for_host(url)
            && url.path().strip_prefix(&self.path).is_some_and(is_below)
            && (!self.is_secure || url.scheme() == "https")
    }
}
