//! Holds HLS playlists to the second edition of RFC 8216 and to Apple's authoring rules, which Apple's players enforce and
//! others forgive. It shares no code with what writes weir's playlists.

pub mod playlist;
pub mod rules;
pub mod variants;

use url::Url;

/// The rule, and how it was broken.
pub type Breach = (&'static str, String);

/// Without its query, which may hold a token.
pub fn name_of(url: &Url) -> String {
    url.path().rsplit('/').next().unwrap_or_default().into()
}
