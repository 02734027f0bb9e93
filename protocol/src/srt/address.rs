//! The URL of a listener to call, or of a port to listen on.

use std::{fmt, str::FromStr, time::Duration};

use percent_encoding::percent_decode_str;

use super::DEFAULT_LATENCY;

const MAX_STREAM_ID_BYTES: usize = 512;
/// ffmpeg's URLs give the latency in microseconds, and all others' in milliseconds. No link needs 20 s.
const LEAST_MICROS: u64 = 20_000;

#[derive(Clone, PartialEq, Eq)]
pub struct Passphrase(String);

impl Passphrase {
    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl FromStr for Passphrase {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        (10..=80).contains(&text.len()).then(|| Self(text.into())).ok_or("an SRT passphrase has 10 to 80 characters")
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

/// In bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyLength {
    Aes128 = 16,
    Aes192 = 24,
    Aes256 = 32,
}

impl KeyLength {
    pub(super) fn of_bytes(bytes: usize) -> Option<Self> {
        [Self::Aes128, Self::Aes192, Self::Aes256].into_iter().find(|length| *length as usize == bytes)
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Address {
    /// Without brackets.
    pub host: String,
    pub port: u16,
    pub stream_id: String,
    pub passphrase: Option<Passphrase>,
    pub key_length: Option<KeyLength>,
    pub latency: Duration,
    pub is_listener: bool,
    /// Which of an incoming stream's programs to take.
    pub program: Option<u16>,
}

/// Reads `srt://host:port?streamid=…&passphrase=…&pbkeylen=…&latency=…&mode=…&program=…`. No error quotes the URL.
impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write an SRT URL as srt://host:port?streamid=…";
        // The query is split by hand, since people leave the `#` of a stream id and the `+` of a passphrase as they are.
        let (server, query) = text.split_once('?').unwrap_or((text, ""));
        let url = url::Url::parse(server).ok().filter(|url| url.scheme() == "srt").ok_or(FORM)?;
        let value = |key| {
            let found = query.split('&').find_map(|pair| pair.strip_prefix(key));
            found.map(|value| percent_decode_str(value).decode_utf8_lossy())
        };
        let is_listener = match value("mode=").as_deref() {
            None | Some("caller" | "client") => false,
            Some("listener" | "server") => true,
            Some(_) => return Err("write an SRT mode as caller or listener; rendezvous is not supported"),
        };
        // Some encoders' forms count bits, and 0 is libsrt's word for no choice.
        let key_length = value("pbkeylen=").filter(|text| text != "0").map(|text| {
            let length = |number: usize| KeyLength::of_bytes(if number >= 128 { number / 8 } else { number });
            text.parse().ok().and_then(length).ok_or("write an SRT pbkeylen as 16, 24 or 32")
        });
        let stream_id = value("streamid=").unwrap_or_default().into_owned();
        if stream_id.len() > MAX_STREAM_ID_BYTES {
            return Err("an SRT stream id has at most 512 bytes");
        }
        let latency = match value("latency=").map(|number| number.parse()) {
            None => DEFAULT_LATENCY,
            Some(Ok(millis @ ..LEAST_MICROS)) => Duration::from_millis(millis),
            Some(Ok(micros @ ..=60_000_000)) => Duration::from_micros(micros),
            Some(_) => return Err("write an SRT latency in milliseconds, such as latency=500"),
        };
        Ok(Self {
            host: url.host_str().ok_or(FORM)?.trim_matches(['[', ']']).into(),
            port: url.port().ok_or(FORM)?,
            stream_id,
            passphrase: value("passphrase=").map(|text| text.parse()).transpose()?,
            key_length: key_length.transpose()?,
            latency,
            is_listener,
            program: value("program=").map(|text| crate::udp::program(&text)).transpose()?,
        })
    }
}
