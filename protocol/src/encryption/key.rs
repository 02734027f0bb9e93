//! One key, and what it does to a file.

use std::fmt;

use aes::cipher::{BlockEncryptMut, KeyIvInit, block_padding::Pkcs7};
use ring::hmac;
use serde::{Deserialize, Serialize};
use weir_media::{MediaError, Track, mp4::Cbcs};

use super::clear_key;
use crate::StreamId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Scheme {
    /// Whole files, for classic HLS.
    Aes128,
    /// The samples in CMAF.
    Cbcs,
}

impl Scheme {
    pub fn name(self) -> &'static str {
        if self == Self::Aes128 { "aes-128" } else { "cbcs" }
    }

    /// Why it does not cover a file that was asked for.
    pub fn refusal(self) -> &'static str {
        match self {
            Self::Aes128 => "the stream is encrypted with aes-128, which only classic HLS carries",
            Self::Cbcs => "the stream is encrypted with cbcs, which MPEG-TS does not carry",
        }
    }
}

/// A UUID that begins with the start of its key's period. The rest cannot be guessed, so nobody can ask for a key that
/// no playlist has listed yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyId(pub [u8; 16]);

fn derive(secret: &str, text: &str) -> [u8; 16] {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), text.as_bytes());
    std::array::from_fn(|index| tag.as_ref()[index])
}

impl KeyId {
    /// `purpose` tells the keys of one stream and period apart.
    pub fn derive(secret: &str, purpose: &str, stream: &StreamId, period: u32) -> Self {
        const VERSION: usize = 6;
        const VARIANT: usize = 8;
        let mut id = derive(secret, &format!("key-id:{purpose}:{period}:{}", stream.as_str()));
        id[..4].copy_from_slice(&period.to_be_bytes());
        (id[VERSION], id[VARIANT]) = (id[VERSION] & 0x0f | 0x40, id[VARIANT] & 0x3f | 0x80);
        Self(id)
    }

    /// In seconds since 1970.
    pub fn period(self) -> u32 {
        (u128::from_be_bytes(self.0) >> 96) as u32
    }

    pub fn uuid(self) -> String {
        let hex = self.to_string();
        [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
    }

    /// The id before a file's name, if there is one, and the rest.
    pub fn split(name: &str) -> (Option<Self>, &str) {
        let read = |(hex, rest)| Some((Some(Self::of_hex(hex)?), rest));
        name.split_once('.').and_then(read).unwrap_or((None, name))
    }

    pub(super) fn of_hex(hex: &str) -> Option<Self> {
        let is_plain = hex.len() == 32 && hex.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
        u128::from_str_radix(hex, 16).ok().filter(|_| is_plain).map(|number| Self(number.to_be_bytes()))
    }
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

/// What one DRM system is told of a key. Each field may be empty.
#[derive(Clone, Serialize, Deserialize)]
pub struct System {
    /// A whole `pssh` box.
    pub header: Vec<u8>,
    /// Lines of a media playlist.
    pub hls: String,
    /// An element of a manifest.
    pub dash: String,
}

/// It has no `Debug`, so that it cannot be logged.
#[derive(Clone, Serialize, Deserialize)]
pub struct ContentKey {
    pub id: KeyId,
    pub scheme: Scheme,
    pub secret: [u8; 16],
    pub iv: [u8; 16],
    pub systems: Vec<System>,
}

/// A file that is not yet encrypted.
#[derive(Clone, Copy)]
pub struct Plain<'a> {
    pub data: &'a [u8],
    /// Set if it is CMAF.
    pub track: Option<&'a Track>,
    pub is_init: bool,
}

impl ContentKey {
    /// What follows a key's id in the name under which a node gives it out.
    pub const SUFFIX: &str = "key";

    /// One of weir's own. Every node with the secret makes the same, so it is stored nowhere.
    pub fn derive(secret: &str, scheme: Scheme, stream: &StreamId, period: u32) -> Self {
        let id = KeyId::derive(secret, scheme.name(), stream, period);
        let iv = Self::iv_of(id);
        let method = if scheme == Scheme::Aes128 { "AES-128" } else { "SAMPLE-AES" };
        let hls = format!("#EXT-X-KEY:METHOD={method},URI=\"{id}.{}\",IV=0x{}\n", Self::SUFFIX, KeyId(iv));
        let system = System { header: clear_key::header(id), hls, dash: clear_key::element() };
        Self { id, scheme, secret: derive(secret, &format!("key:{id}")), iv, systems: vec![system] }
    }

    pub(super) fn iv_of(id: KeyId) -> [u8; 16] {
        derive("", &format!("iv:{id}"))
    }

    pub fn encrypt(&self, plain: Plain<'_>) -> Result<Vec<u8>, MediaError> {
        if self.scheme == Scheme::Aes128 {
            let mut data = [plain.data, &[0; 16][plain.data.len() % 16..]].concat();
            let chain = cbc::Encryptor::<aes::Aes128>::new(&self.secret.into(), &self.iv.into());
            chain.encrypt_padded_mut::<Pkcs7>(&mut data, plain.data.len()).map_err(|_| MediaError::Truncated)?;
            return Ok(data);
        }
        let track = plain.track.ok_or(MediaError::NotA("CMAF"))?;
        let cbcs = Cbcs { key_id: self.id.0, key: self.secret, iv: self.iv, track };
        match plain.is_init {
            true => Ok(cbcs.init(&Vec::from_iter(self.systems.iter().flat_map(|system| system.header.clone())))),
            false => cbcs.encrypt(plain.data),
        }
    }
}
