//! The index of a part, as it is stored. Readers ignore fields that they do not know.

use serde::{Deserialize, Serialize};
use weir_media::{Cut, Micros, timed::Marks};

use super::{PartId, Purpose, RecordingId};
use crate::{Epoch, StreamId};

pub const PAGE_SEGMENTS: usize = 64;

/// A segment's source and number, which are the same on every node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SegmentKey(pub Epoch, pub u64);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub key: SegmentKey,
    /// The number in its file's name.
    pub file: u64,
    pub discontinuity_sequence: u64,
    /// On the stream's clock.
    pub start: Micros,
    pub duration: Micros,
    /// Since 1970.
    pub date: Micros,
    /// The date of the stream's last discontinuity.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Micros>,
    /// How many segments of the recording before it have no keyframe, and so are played with another.
    #[serde(default)]
    pub dependents: u64,
    pub bytes: usize,
    /// How much of the file its table of frames takes.
    pub table_bytes: usize,
    /// Its first picture is no keyframe.
    pub is_dependent: bool,
    pub fits_ts: bool,
    /// The checksum of each video track's MP4 init segment, and of each audio track's.
    pub inits: [Vec<u32>; 2],
    /// The live HLS segments of each tier that a video track, by its place, has entered during this one.
    pub cuts: Vec<(u8, [Cut; 3])>,
    /// How many tracks of subtitles it has.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub subtitles: u8,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub marks: Option<Marks>,
}

fn is_zero(count: &u8) -> bool {
    *count == 0
}

impl Segment {
    /// Whether no source came before it. A stream's segments and discontinuities are counted from the same number.
    pub fn begins_stream(&self) -> bool {
        self.key.1 == self.discontinuity_sequence
    }

    pub fn end(&self) -> Micros {
        self.start.saturating_add(self.duration)
    }

    /// Whether it goes on where `earlier` ends, on the same clock.
    pub fn follows(&self, earlier: &Self) -> bool {
        self.key.0 == earlier.key.0
            && self.discontinuity_sequence == earlier.discontinuity_sequence
            && self.start == earlier.end()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub recording: RecordingId,
    pub stream: StreamId,
    pub purpose: Purpose,
    pub part: PartId,
    /// Of its first and last segment. Unset if the part only says that the recording is finished.
    pub keys: Option<(SegmentKey, SegmentKey)>,
    /// When its media begins and ends, since 1970.
    pub dates: (Micros, Micros),
    /// Where it begins on the recording's clock, which counts from the first frame and leaves breaks out. Unset in
    /// what version 0.2.0 or an encoder has recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offset: Option<Micros>,
    pub duration: Micros,
    pub bytes: u64,
    pub pages: u32,
    /// The segments after the last page.
    pub newest: Vec<Segment>,
    /// When its last frame came, in milliseconds since 1970.
    pub received_at: u64,
    /// It will not be written again.
    pub is_closed: bool,
    /// The recording ends with it.
    pub is_last: bool,
    /// Set if an encoder has recorded it. This playlist is then its only page.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub playlist: Option<String>,
}

impl Head {
    pub fn new(recording: RecordingId, stream: StreamId, purpose: Purpose, part: PartId) -> Self {
        Self {
            recording,
            stream,
            purpose,
            part,
            keys: None,
            dates: (0, 0),
            offset: None,
            duration: 0,
            bytes: 0,
            pages: 0,
            newest: Vec::new(),
            received_at: 0,
            is_closed: false,
            is_last: false,
            playlist: None,
        }
    }

    pub fn push(&mut self, segment: Segment) {
        self.dates = (if self.keys.is_some() { self.dates.0 } else { segment.date }, segment.date + segment.duration);
        self.keys = Some((self.keys.map_or(segment.key, |(first, _)| first), segment.key));
        self.duration += segment.duration;
        self.bytes += segment.bytes as u64;
        self.newest.push(segment);
    }

    pub fn file(&self) -> String {
        format!("{}/{}-{}.json", self.purpose.index_folder(), self.recording.index_prefix(), self.part)
    }

    /// It holds the part's pages and segments.
    pub fn folder(&self) -> String {
        match self.playlist.as_ref().and_then(|playlist| playlist.rsplit_once('/')) {
            Some((folder, _)) => folder.into(),
            None => format!("{}/{}/{}", self.purpose.folder(), self.recording, self.part),
        }
    }

    pub fn page_file(&self, page: u32) -> String {
        self.playlist.clone().unwrap_or_else(|| format!("{}/{page}.json", self.folder()))
    }

    pub fn segment_file(&self, file: u64) -> String {
        format!("{}/{file}.{}", self.folder(), if self.playlist.is_some() { "ts" } else { "frames" })
    }
}
