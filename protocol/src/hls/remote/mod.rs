//! Another server's HLS, as a forgiving player reads it.

mod cookies;
mod interleaver;
mod keys;
mod lines;
mod media;
mod multivariant;

use std::ops::Range;

pub use cookies::Cookies;
pub use interleaver::{Interleaver, Run, runs};
pub use keys::{Cipher, Key, KeySource, Method};
pub use lines::Variables;
pub use media::{Init, PlaylistReader, Segment};
pub use multivariant::{Presentation, Sound, Variant};
use url::Url;

/// None quotes a URL, which may hold a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum HlsError {
    #[error("the URL does not give an HLS playlist")]
    NotAPlaylist,
    #[error("the playlist is broken: {0}")]
    Broken(&'static str),
    #[error("the playlist names a URL that is neither http nor https")]
    BadUrl,
    #[error("the playlist has no variant")]
    NoVariant,
    #[error("the segments are protected by DRM; ask for a source that is clear, or has AES-128")]
    Drm,
    #[error("a segment cannot be decrypted with its key")]
    WrongKey,
    #[error("the playlist has started anew")]
    Restarted,
    #[error("the playlist has ended")]
    Ended,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Resource {
    pub url: Url,
    pub range: Option<Range<u64>>,
}

/// Where a playlist or a redirect leads. It can name no local file.
pub fn resolve(base: &Url, reference: &str) -> Result<Url, HlsError> {
    base.join(reference.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or(HlsError::BadUrl)
}

#[cfg(test)]
mod tests;
