//! Keys, and the two ways in which they encrypt: whole segments, or parts of each frame (Apple's "MPEG-2 Stream
//! Encryption Format for HTTP Live Streaming").

use aes::cipher::{BlockDecryptMut, KeyIvInit};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::BufMut;
use url::Url;
use weir_media::{Codec, Sample, codec::nal};

use super::{HlsError, lines::attribute, resolve};

const BLOCK: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Segments,
    Samples,
}

#[derive(Clone, PartialEq, Eq)]
pub enum KeySource {
    Url(Url),
    /// From a `data:` URL.
    Given(Vec<u8>),
}

#[derive(Clone)]
pub struct Key {
    pub method: Method,
    pub source: KeySource,
    iv: u128,
}

/// The tags that are in force. A segment may have one for each DRM system, beside the one that anybody can use.
#[derive(Clone, Default)]
pub(super) struct KeyTags {
    usable: Option<String>,
    has_drm: bool,
    /// No segment has come since the usable one.
    is_fresh: bool,
}

impl KeyTags {
    pub fn read(&mut self, attributes: &str) {
        let is_identity = attribute(attributes, "KEYFORMAT").is_none_or(|format| format == "identity");
        match attribute(attributes, "METHOD") {
            None | Some("NONE") => *self = Self::default(),
            Some("AES-128" | "SAMPLE-AES") if is_identity => {
                self.usable = Some(attributes.into());
                self.is_fresh = true;
            }
            Some(_) => {
                self.has_drm = true;
                self.usable.take_if(|_| !self.is_fresh);
            }
        }
    }

    pub fn end_run(&mut self) {
        self.is_fresh = false;
    }

    pub fn key(&self, base: &Url, sequence: u64) -> Result<Option<Key>, HlsError> {
        let Some(tag) = &self.usable else { return if self.has_drm { Err(HlsError::Drm) } else { Ok(None) } };
        let uri = attribute(tag, "URI").ok_or(HlsError::Broken("an EXT-X-KEY has no URI"))?;
        let source = match uri.strip_prefix("data:").and_then(|data| data.split_once(";base64,")) {
            Some((_, text)) => KeySource::Given(BASE64_STANDARD.decode(text).map_err(|_| HlsError::WrongKey)?),
            None if uri.starts_with("skd:") => return Err(HlsError::Drm),
            None => KeySource::Url(resolve(base, uri)?),
        };
        let digits = attribute(tag, "IV").map(|iv| iv.strip_prefix("0x").or(iv.strip_prefix("0X")).unwrap_or(iv));
        let iv = digits.map_or(Ok(sequence.into()), |digits| u128::from_str_radix(digits, 16));
        let method = if attribute(tag, "METHOD") == Some("AES-128") { Method::Segments } else { Method::Samples };
        Ok(Some(Key { method, source, iv: iv.map_err(|_| HlsError::Broken("an IV is not 32 hexadecimal digits"))? }))
    }
}

impl Key {
    /// Players read only as much of a key's file as they need, so it may end in a line break.
    pub fn cipher(&self, file: &[u8]) -> Result<Cipher, HlsError> {
        let key: &[u8; BLOCK] = file.first_chunk().ok_or(HlsError::Broken("a key is shorter than 16 bytes"))?;
        Ok(Cipher(cbc::Decryptor::new(key.into(), &self.iv.to_be_bytes().into())))
    }
}

#[derive(Clone)]
pub struct Cipher(cbc::Decryptor<aes::Aes128>);

impl Cipher {
    /// Goes on from the last call. Bytes after the last whole block stay as they are.
    pub fn decrypt(&mut self, data: &mut [u8]) {
        for block in data.as_chunks_mut::<BLOCK>().0 {
            self.0.decrypt_block_mut(block.into());
        }
    }

    /// Takes the padding off a whole segment, if it has any.
    pub fn unpad(data: &mut Vec<u8>) {
        let count = data.last().map_or(0, |last| usize::from(*last));
        if count <= BLOCK && data.ends_with(&[count as u8; BLOCK][..count]) {
            data.truncate(data.len() - count);
        }
    }

    pub fn decrypt_sample(&self, sample: &mut Sample) {
        let mut data = Vec::with_capacity(sample.frame.data.len());
        match sample.track().codec {
            Codec::H264 => {
                for unit in nal::units(&sample.frame.data).map(|unit| self.decrypt_unit(unit)) {
                    data.put_u32(unit.len() as u32);
                    data.extend(unit);
                }
            }
            Codec::Aac | Codec::Ac3 | Codec::Eac3 => {
                data.extend(&sample.frame.data);
                self.clone().decrypt(data.get_mut(BLOCK..).unwrap_or_default());
            }
            _ => return,
        }
        sample.frame.data = data.into();
    }

    /// Of a slice's bytes after the first 32, one block in ten is encrypted, and start codes are then escaped once more.
    fn decrypt_unit(&self, unit: &[u8]) -> Vec<u8> {
        if unit.len() <= 3 * BLOCK || !matches!(unit[0] & 0x1f, 1 | 5) {
            return unit.into();
        }
        let mut plain = nal::unescape(unit);
        let mut cipher = self.clone();
        let runs = plain.get_mut(2 * BLOCK..).unwrap_or_default().chunks_mut(10 * BLOCK);
        runs.filter(|run| run.len() > BLOCK).for_each(|run| cipher.decrypt(&mut run[..BLOCK]));
        plain
    }
}
