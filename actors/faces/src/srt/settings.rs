//! The SRT settings.

use std::time::Duration;

use weir_config::{FromText, Kind, Listen};
use weir_protocol::srt;

weir_config::settings!(SrtSettings {
    /// The UDP address for SRT
    listen: Listen = "srt.listen", "127.0.0.1:8890";
    /// How long a lost packet is waited for, unless the caller asks for longer
    latency: Latency = "srt.latency", "120ms";
    /// Encrypts SRT; every caller must then have it
    passphrase: Option<Passphrase> = "srt.passphrase", "";
});

#[derive(Debug, Clone, Copy)]
pub struct Latency(pub Duration);

impl FromText for Latency {
    fn from_text(text: &str) -> Result<Self, String> {
        let time = Duration::from_text(text).ok().filter(|time| *time <= Duration::from_secs(10));
        time.map(Self).ok_or("write a time of up to 10s, such as 500ms".into())
    }
}

#[derive(Debug, Clone)]
pub struct Passphrase(pub srt::Passphrase);

impl FromText for Passphrase {
    const KIND: Kind = Kind::Secret;

    fn from_text(text: &str) -> Result<Self, String> {
        Ok(Self(text.parse()?))
    }
}
