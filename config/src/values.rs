//! The types of settings, and how each is read from text.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    num::{NonZeroU32, NonZeroUsize},
    ops::Deref,
    path::PathBuf,
    time::Duration,
};

use ipnet::IpNet;
use url::Url;

use crate::Kind;

pub trait FromText: Sized {
    const KIND: Kind = Kind::Plain;

    /// The error says what to write instead. It never quotes `text`, which may be secret.
    fn from_text(text: &str) -> Result<Self, String>;
}

impl<T: FromText> FromText for Option<T> {
    const KIND: Kind = T::KIND;

    fn from_text(text: &str) -> Result<Self, String> {
        if text.is_empty() { Ok(None) } else { T::from_text(text).map(Some) }
    }
}

/// The entries of a list.
pub fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split([',', ' ']).filter(|item| !item.is_empty())
}

macro_rules! parsed_by_std {
    ($($type:ty => $expected:literal),*) => {$(
        impl FromText for $type {
            fn from_text(text: &str) -> Result<Self, String> {
                text.parse().map_err(|_| concat!("write ", $expected).into())
            }
        }
    )*};
}
parsed_by_std!(
    String => "text",
    PathBuf => "a path",
    u32 => "a whole number",
    usize => "a whole number",
    NonZeroU32 => "a whole number above 0",
    NonZeroUsize => "a whole number above 0"
);

impl FromText for bool {
    const KIND: Kind = Kind::Switch;

    fn from_text(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err("write true or false".into()),
        }
    }
}

impl FromText for Duration {
    fn from_text(text: &str) -> Result<Self, String> {
        const LONGEST: Duration = Duration::from_secs(86_400);
        let seconds = text.parse().ok().and_then(|seconds| Self::try_from_secs_f64(seconds).ok());
        let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
        duration
            .filter(|duration| *duration <= LONGEST)
            .ok_or("write a time of up to a day, such as 10s or 500ms".into())
    }
}

/// How long to wait for a peer. It is at most a minute, since the directory remembers a replaced source for two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timeout(pub Duration);

impl FromText for Timeout {
    fn from_text(text: &str) -> Result<Self, String> {
        let allowed = Duration::from_secs(1)..=Duration::from_secs(60);
        let time = Duration::from_text(text).ok().filter(|time| allowed.contains(time));
        time.map(Self).ok_or("write a time from 1s to 60s".into())
    }
}

/// How long something is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention(pub Duration);

impl FromText for Retention {
    fn from_text(text: &str) -> Result<Self, String> {
        humantime::parse_duration(text).map(Self).map_err(|_| "write a time with its unit, such as 12h or 35d".into())
    }
}

/// A number of bytes, above 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size(pub usize);

impl FromText for Size {
    fn from_text(text: &str) -> Result<Self, String> {
        let bytes = text.parse::<bytesize::ByteSize>().ok().and_then(|size| usize::try_from(size.as_u64()).ok());
        bytes.filter(|bytes| *bytes > 0).map(Self).ok_or("write a size above 0, such as 50MiB".into())
    }
}

/// An address to listen on, or `off`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Listen(pub Option<SocketAddr>);

impl Listen {
    pub fn is_exposed(self) -> bool {
        self.0.is_some_and(|address| !address.ip().to_canonical().is_loopback())
    }
}

impl FromText for Listen {
    fn from_text(text: &str) -> Result<Self, String> {
        if bool::from_text(text) == Ok(false) && text != "0" {
            return Ok(Self(None));
        }
        let on = |ip: IpAddr, port: &str| port.parse().ok().map(|port| SocketAddr::new(ip, port));
        let address = match text.rsplit_once(':') {
            Some(("", port)) => on(Ipv6Addr::UNSPECIFIED.into(), port),
            Some(("localhost", port)) => on(Ipv4Addr::LOCALHOST.into(), port),
            _ => text.parse().ok(),
        };
        let expected = "write an IP address and a port such as 127.0.0.1:8080, :8080 for every interface, or off";
        address.map(|address| Self(Some(address))).ok_or(expected.into())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    pub name: String,
    pub port: u16,
}

impl Host {
    pub fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (name, port) = match text.rsplit_once(':') {
            Some((name, port)) if !text.ends_with(']') => (name, port.parse().ok()?),
            _ => (text, default_port),
        };
        url::Host::parse(name).ok()?;
        Some(Self { name: name.trim_matches(['[', ']']).into(), port })
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub(crate) String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(HIDDEN)
    }
}

pub(crate) const HIDDEN: &str = "(hidden)";

impl FromText for Secret {
    const KIND: Kind = Kind::Secret;

    fn from_text(text: &str) -> Result<Self, String> {
        Ok(Self(text.into()))
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct WebsocketUrl(pub Url);

impl FromText for WebsocketUrl {
    const KIND: Kind = Kind::Url;

    fn from_text(text: &str) -> Result<Self, String> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "ws" | "wss"));
        let url = url.filter(|url| url.username().is_empty() && url.password().is_none());
        url.map(Self)
            .ok_or("write a URL such as ws://10.0.0.5:8080/ or wss://cdn.example.com/, without a password".into())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UrlPath(String);

impl Deref for UrlPath {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl FromText for UrlPath {
    fn from_text(text: &str) -> Result<Self, String> {
        if text.starts_with('/') { Ok(Self(text.into())) } else { Err("write a path that starts with /".into()) }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub fn contains(&self, ip: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&ip.to_canonical()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The prefix length of the narrowest that has the address.
    pub fn narrowest_with(&self, ip: IpAddr) -> Option<u8> {
        self.0.iter().filter(|network| network.contains(&ip.to_canonical())).map(IpNet::prefix_len).max()
    }
}

impl fmt::Display for Networks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(IpNet::to_string)).join(","))
    }
}

impl FromText for Networks {
    fn from_text(text: &str) -> Result<Self, String> {
        let text = if text == "*" { "0.0.0.0/0,::/0" } else { text };
        let networks =
            items(text).map(|item| item.parse().ok().or_else(|| item.parse::<IpAddr>().ok().map(IpNet::from)));
        networks.collect::<Option<_>>().map(Self).ok_or("write addresses or networks, such as 10.0.0.0/8,::1".into())
    }
}

macro_rules! choices {
    ($name:ident { $($variant:ident = $($text:literal)|+),* } else $expected:literal) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name {
            $($variant),*
        }

        impl FromText for $name {
            fn from_text(text: &str) -> Result<Self, String> {
                match text.to_lowercase().as_str() {
                    $($($text)|+ => Ok(Self::$variant),)*
                    _ => Err($expected.into()),
                }
            }
        }
    };
}
choices!(Encoding { Auto = "auto", On = "on" | "true", Off = "off" | "false" } else "write auto, on or off");
choices!(LogFormat { Text = "text", Json = "json" } else "write text or json");
choices!(LogLevel {
    Off = "off" | "false", Error = "error", Warn = "warn" | "warning", Info = "info", Debug = "debug", Trace = "trace"
} else "write off, error, warn, info, debug or trace");
