//! The language of a track.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// ISO 639-2 has two codes for these. Broadcasters use the first, and most others the second.
const SYNONYMS: &str = "alb sqi,arm hye,baq eus,bur mya,chi zho,cze ces,dut nld,fre fra,geo kat,ger deu,gre ell,\
    ice isl,mac mkd,mao mri,may msa,per fas,rum ron,slo slk,tib bod,wel cym";

/// Three lower-case letters of ISO 639-2.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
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

    /// Whether both name one language.
    pub fn is(self, other: Self) -> bool {
        self.usual_code() == other.usual_code()
    }

    /// As RFC 5646 has it: two letters where there are such.
    pub fn tag(&self) -> &str {
        let code = self.usual_code();
        isolang::Language::from_639_3(code).and_then(|language| language.to_639_1()).unwrap_or(code)
    }

    fn usual_code(&self) -> &str {
        let code = self.as_str();
        SYNONYMS.split(',').find_map(|pair| pair.strip_prefix(code)).map_or(code, str::trim)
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

/// Takes `spa`, `es` and `es-MX`.
impl FromStr for Language {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let code = text.trim().split(['-', '_']).next().unwrap_or_default().to_ascii_lowercase();
        let long = isolang::Language::from_639_1(&code).map_or(code.as_str(), |language| language.to_639_3());
        Self::new(long.as_bytes()).ok_or("write a language as its code, such as spa or es")
    }
}

impl TryFrom<String> for Language {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<Language> for String {
    fn from(language: Language) -> Self {
        language.to_string()
    }
}
