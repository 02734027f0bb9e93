//! The names of the files that jobs make, and how such a file waits in a spool: its name on a line, and then its data.

use crate::{
    hls::{PLAYLIST_TYPE, SEGMENT_TYPE},
    recordings::Purpose,
};

/// `None` for a kind of file that jobs do not make.
pub fn content_type(name: &str) -> Option<&'static str> {
    match name.rsplit_once('.')?.1 {
        "ts" => Some(SEGMENT_TYPE),
        "m3u8" => Some(PLAYLIST_TYPE),
        "jpg" => Some("image/jpeg"),
        "json" => Some("application/json"),
        "frames" => Some("application/octet-stream"),
        _ => None,
    }
}

/// Whether a file of this name is never written twice.
pub fn is_final(name: &str) -> bool {
    name.ends_with(".ts") || name.ends_with(".jpg") || name.ends_with(".frames")
}

/// Files of one folder are stored in the order in which they were spooled.
pub fn folder_of(name: &str) -> &str {
    // A recording's head is in another folder than its segments, and must come after them too. So all of a stream's
    // recordings count as one folder, which is named by the stream's digest.
    const DIGEST_DIGITS: usize = 32;
    let recorded = [Purpose::Recording, Purpose::Rewind].iter().find_map(|purpose| name.strip_prefix(purpose.folder()));
    let digest = recorded.and_then(|rest| rest.strip_prefix("/index").unwrap_or(rest).get(1..=DIGEST_DIGITS));
    digest.unwrap_or(name.rsplit_once('/').map_or("", |(folder, _)| folder))
}

pub fn spool_entry(name: &str, data: &[u8]) -> Vec<u8> {
    [name.as_bytes(), b"\n", data].concat()
}

/// The name and the data, as far as `entry` goes. `None` if it is damaged.
pub fn read_spool_entry(entry: &[u8]) -> Option<(&str, &[u8])> {
    let end = entry.iter().position(|byte| *byte == b'\n')?;
    let name = str::from_utf8(&entry[..end]).ok().filter(|name| content_type(name).is_some())?;
    Some((name, &entry[end + 1..]))
}
