//! The types of the settings for channels and encoders.

use std::num::NonZeroU32;

use url::Url;

use crate::{Host, Kind, values::FromText};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HttpUrl(pub Url);

impl FromText for HttpUrl {
    const KIND: Kind = Kind::Url;

    fn from_text(text: &str) -> Result<Self, String> {
        let url =
            Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.password().is_none());
        url.map(Self).ok_or("write a URL such as https://app.example.com/hooks/weir, without a password".into())
    }
}

/// How many jobs the built-in encoder takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Capacity {
    ByCores,
    Off,
    Unlimited,
    Jobs(NonZeroU32),
}

impl FromText for Capacity {
    fn from_text(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "auto" => Ok(Self::ByCores),
            "off" | "false" => Ok(Self::Off),
            "unlimited" | "0" | "-1" => Ok(Self::Unlimited),
            number => {
                number.parse().map(Self::Jobs).map_err(|_| "write a number of jobs, auto, unlimited or off".into())
            }
        }
    }
}

/// A port of 0 stands for the listener's own.
impl FromText for Host {
    fn from_text(text: &str) -> Result<Self, String> {
        Self::parse(text, 0).ok_or("write a name or an address, with or without a port".into())
    }
}

/// A word that goes on ffmpeg's command line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Word(pub String);

impl FromText for Word {
    fn from_text(text: &str) -> Result<Self, String> {
        let is_word = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        is_word.then(|| Self(text.into())).ok_or("write one word".into())
    }
}
