//! HLS (RFC 8216 and its second edition): playlists, the names of live files, and what a player may ask of a playlist.

mod cues;
mod directives;
mod multivariant;
mod names;
mod offer;
mod playlist;
pub mod remote;
mod rewind;

pub use directives::{BadDirective, Directives};
pub use multivariant::{Offering, VariantSet, master, master_of_publish, multivariant, write_variants};
pub use names::{BurstDelay, DatedName, FileName, Format, MediaName, PartLength, Rendition, SegmentName, Variant};
pub use offer::Offered;
pub(crate) use playlist::date_time;
pub use playlist::{Cmaf, Entry, LowLatency, PartEntry, Playlist, PlaylistType, Prefix, Report, with_query};
pub use rewind::{Span, spans};

pub const PLAYLIST_TYPE: &str = "application/vnd.apple.mpegurl";
pub const SEGMENT_TYPE: &str = "video/mp2t";
pub const SUBTITLES_TYPE: &str = "text/vtt; charset=utf-8";
pub const MP4_TYPE: &str = "video/mp4";

#[cfg(test)]
mod tests;
