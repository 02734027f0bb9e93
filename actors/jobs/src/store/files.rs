//! The files that encoders make.

use weir_protocol::hls::{PLAYLIST_TYPE, SEGMENT_TYPE};

/// No larger file is read.
pub(super) const MAX_FILE_BYTES: usize = 128 << 20;

/// `None` for a kind of file that encoders do not make.
pub(super) fn content_type(name: &str) -> Option<&'static str> {
    match name.rsplit_once('.')?.1 {
        "ts" => Some(SEGMENT_TYPE),
        "m3u8" => Some(PLAYLIST_TYPE),
        "jpg" => Some("image/jpeg"),
        "json" => Some("application/json"),
        _ => None,
    }
}

/// Whether a file of this name is never written twice.
pub(super) fn is_final(name: &str) -> bool {
    name.ends_with(".ts") || name.ends_with(".jpg")
}
