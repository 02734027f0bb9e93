//! HLS playlists (RFC 8216), and the names of live segments.

use std::{fmt, fmt::Write, str::FromStr};

use crate::{Epoch, IdError, control::Resolution};

pub const PLAYLIST_TYPE: &str = "application/vnd.apple.mpegurl";
pub const SEGMENT_TYPE: &str = "video/mp2t";
const LAST: &str = "-last";

/// The epoch is in the name so that no URL is ever used for two segments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SegmentName {
    pub epoch: Epoch,
    pub sequence: u64,
    /// It was closed because its source ended. A node that got more of that source has a longer one of this number.
    pub is_last: bool,
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}{}.ts", self.epoch, self.sequence, if self.is_last { LAST } else { "" })
    }
}

impl FromStr for SegmentName {
    type Err = IdError;

    fn from_str(text: &str) -> Result<Self, IdError> {
        let stem = text.strip_suffix(".ts").unwrap_or_default();
        let position: crate::Position = stem.strip_suffix(LAST).unwrap_or(stem).parse()?;
        Ok(Self { epoch: position.epoch, sequence: position.seq, is_last: stem.ends_with(LAST) })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    pub uri: String,
    pub sequence: u64,
    /// The discontinuity sequence number.
    pub discontinuity_sequence: u64,
    pub seconds: f64,
}

#[derive(Debug, Default)]
pub struct Playlist<'a> {
    pub target_seconds: u64,
    pub is_recording: bool,
    pub is_over: bool,
    /// Written as comments.
    pub notes: &'a [String],
}

impl Playlist<'_> {
    /// The newest entries that follow each other, up to about `seconds` of them.
    pub fn tail<'e>(&self, entries: &'e [Entry], seconds: f64) -> &'e [Entry] {
        let wanted = seconds.max(3.0 * self.target_seconds as f64);
        let mut listed = 0.0;
        let is_edge = |pair: &[Entry]| {
            listed += pair[1].seconds;
            listed >= wanted
                || pair[1].sequence != pair[0].sequence + 1
                || pair[1].discontinuity_sequence.wrapping_sub(pair[0].discontinuity_sequence) > 1
        };
        &entries[entries.windows(2).rposition(is_edge).map_or(0, |before| before + 1)..]
    }

    pub fn write(&self, entries: &[Entry]) -> String {
        let (sequence, mut discontinuity_sequence) =
            entries.first().map_or((0, 0), |first| (first.sequence, first.discontinuity_sequence));
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:3\n#EXT-X-TARGETDURATION:{}\n#EXT-X-MEDIA-SEQUENCE:{sequence}\n\
             #EXT-X-DISCONTINUITY-SEQUENCE:{discontinuity_sequence}\n{}",
            self.target_seconds,
            if self.is_recording { "#EXT-X-PLAYLIST-TYPE:VOD\n" } else { "" }
        );
        self.notes.iter().for_each(|note| _ = writeln!(text, "# {note}"));
        for entry in entries {
            if std::mem::replace(&mut discontinuity_sequence, entry.discontinuity_sequence)
                != entry.discontinuity_sequence
            {
                text.push_str("#EXT-X-DISCONTINUITY\n");
            }
            let _ =
                writeln!(text, "#EXTINF:{:.3},\n{}", entry.seconds.min(self.target_seconds as f64 + 0.49), entry.uri);
        }
        text + if self.is_over { "#EXT-X-ENDLIST\n" } else { "" }
    }
}

/// Lists renditions, each with the URL of its playlist.
pub fn master(renditions: impl Iterator<Item = (Option<Resolution>, String)>) -> String {
    const UNKNOWN_BITS_PER_SECOND: u64 = 3_000_000;
    renditions.fold("#EXTM3U\n#EXT-X-VERSION:3\n".into(), |text, (resolution, uri)| {
        let size =
            resolution.filter(|size| size.width > 0).map(|size| format!(",RESOLUTION={}x{}", size.width, size.height));
        let bandwidth = resolution.map_or(UNKNOWN_BITS_PER_SECOND, Resolution::bits_per_second);
        format!("{text}#EXT-X-STREAM-INF:BANDWIDTH={bandwidth}{}\n{uri}\n", size.unwrap_or_default())
    })
}

/// Passes a token on to every URL of a playlist. `query` must be URL-encoded.
pub fn with_query(playlist: &str, query: &str) -> String {
    playlist.lines().fold(String::new(), |text, line| match line.is_empty() || line.starts_with('#') {
        true => text + line + "\n",
        false => text + line + "?" + query + "\n",
    })
}
