//! The language of a track.

use std::fmt;

/// Three lower-case letters of ISO 639-2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Language([u8; 3]);

impl Language {
    /// `None` for anything but three letters, and for `und`, which says that the language is not known.
    pub fn new(code: &[u8]) -> Option<Self> {
        let letters = <[u8; 3]>::try_from(code).ok()?.map(|letter| letter.to_ascii_lowercase());
        (letters.iter().all(u8::is_ascii_lowercase) && letters != *b"und").then_some(Self(letters))
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).unwrap_or_default()
    }

    /// MP4 has five bits for each letter.
    pub(crate) fn from_packed(packed: u16) -> Option<Self> {
        Self::new(&[10, 5, 0].map(|shift| 0x60 | (packed >> shift & 0x1f) as u8))
    }

    pub(crate) fn packed(language: Option<Self>) -> u16 {
        let letters = language.map_or(*b"und", |language| language.0);
        letters.iter().fold(0, |packed, letter| packed << 5 | u16::from(letter & 0x1f))
    }
}

impl fmt::Display for Language {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
