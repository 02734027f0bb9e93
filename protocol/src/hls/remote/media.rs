//! Follows a media playlist from one load to the next.

use std::{ops::Range, time::Duration};

use url::Url;

use super::{
    HlsError, Key, Resource, Variables,
    keys::KeyTags,
    lines::{self, Line, attribute, number},
    resolve,
};

/// A live playlist is joined this many segments before its end.
const HOLD_BACK: u64 = 3;
const LONGEST_TARGET: u64 = 3600;

pub struct Segment {
    pub sequence: u64,
    pub media: Resource,
    pub init: Option<Init>,
    pub key: Option<Key>,
    /// The playlist says that it does not exist.
    pub is_gap: bool,
    pub is_discontinuous: bool,
    /// A live playlist has got further ahead of it than it was when it was joined.
    pub is_overdue: bool,
}

#[derive(Clone)]
pub struct Init {
    pub resource: Resource,
    pub key: Option<Key>,
}

/// A place in a media playlist.
#[derive(Default)]
pub struct PlaylistReader {
    imports: Variables,
    /// It is known to have been played to its end before.
    is_replay: bool,
    /// The media sequence number of the segment to take next.
    next: Option<u64>,
    target_duration: Duration,
}

/// What a playlist says as a whole.
#[derive(Default)]
struct Outline {
    first: u64,
    count: u64,
    target_seconds: u64,
    is_complete: bool,
    has_type: bool,
}

impl PlaylistReader {
    pub fn new(imports: Variables, is_replay: bool) -> Self {
        Self { imports, is_replay, ..Self::default() }
    }

    pub fn target_duration(&self) -> Duration {
        self.target_duration
    }

    /// How long to wait for more.
    pub fn reload_after(&self) -> Duration {
        (self.target_duration / 2).clamp(Duration::from_millis(250), Duration::from_secs(3))
    }

    /// The next load gives this segment again, if the playlist still holds it.
    pub fn put_back(&mut self, segment: &Segment) {
        self.next = Some(segment.sequence);
    }

    /// Up to `most` segments that have not been taken yet. A playlist that is complete is played from its start.
    pub fn read(&mut self, url: &Url, playlist: &[u8], most: usize) -> Result<Vec<Segment>, HlsError> {
        let Outline { first, count, target_seconds, is_complete, has_type } = self.outline(url, playlist)?;
        let end = first.checked_add(count).ok_or(HlsError::Broken("its media sequence is too large"))?;
        self.target_duration = Duration::from_secs(target_seconds.clamp(1, LONGEST_TARGET));
        let from = match self.next {
            // A cache may give a playlist that is a little old.
            Some(next) if next > end.saturating_add(HOLD_BACK) => return Err(HlsError::Restarted),
            Some(next) => next,
            None if !is_complete => end.saturating_sub(HOLD_BACK).max(first),
            // It is the last of a live stream, which is not to be shown over and over.
            None if self.is_replay && !has_type && first > 1 => end,
            None => first,
        };
        if is_complete && from.max(first) >= end {
            return Err(HlsError::Ended);
        }
        let mut segments = Vec::new();
        let mut sequence = first;
        let mut keys = KeyTags::default();
        let mut map = None::<(String, KeyTags)>;
        let (mut range, mut range_end) = (None, 0);
        let (mut is_gap, mut is_discontinuous) = (false, false);
        lines::read(url, playlist, &self.imports, |line| {
            match line {
                _ if segments.len() >= most => {}
                Line::Tag("EXT-X-KEY", attributes) => keys.read(attributes),
                // Only a key that comes before it covers it.
                Line::Tag("EXT-X-MAP", attributes) => map = Some((attributes.into(), keys.clone())),
                Line::Tag("EXT-X-BYTERANGE", text) => range = Some(bytes_of(text, range_end)?),
                Line::Tag("EXT-X-GAP", _) => is_gap = true,
                Line::Tag("EXT-X-DISCONTINUITY", _) => is_discontinuous = true,
                Line::Tag(..) => {}
                Line::Uri(uri) => {
                    range_end = range.as_ref().map_or(0, |range| range.end);
                    if sequence >= from {
                        segments.push(Segment {
                            sequence,
                            media: Resource { url: resolve(url, uri)?, range: range.clone() },
                            init: map.as_ref().map(|(map, keys)| init(url, map, keys, sequence)).transpose()?,
                            key: keys.key(url, sequence)?,
                            is_gap,
                            is_discontinuous,
                            is_overdue: !is_complete && end - sequence > HOLD_BACK,
                        });
                    }
                    (range, is_gap, is_discontinuous) = (None, false, false);
                    keys.end_run();
                    sequence += 1;
                }
            }
            Ok(())
        })?;
        self.next = segments.last().map(|last| last.sequence + 1).or(self.next);
        Ok(segments)
    }

    fn outline(&self, url: &Url, playlist: &[u8]) -> Result<Outline, HlsError> {
        let mut outline = Outline::default();
        lines::read(url, playlist, &self.imports, |line| {
            match line {
                // Some servers leave the target out, or let their segments exceed it.
                Line::Tag("EXT-X-TARGETDURATION" | "EXTINF", seconds) => {
                    outline.target_seconds = outline.target_seconds.max(number(seconds).unwrap_or(0));
                }
                Line::Tag("EXT-X-MEDIA-SEQUENCE", first) => outline.first = number(first).unwrap_or(0),
                Line::Tag("EXT-X-PLAYLIST-TYPE", kind) => {
                    outline.has_type = true;
                    outline.is_complete |= kind == "VOD";
                }
                Line::Tag("EXT-X-ENDLIST", _) => outline.is_complete = true,
                Line::Tag("EXT-X-STREAM-INF", _) => return Err(HlsError::Broken("it lists variants, not segments")),
                Line::Tag(..) => {}
                Line::Uri(_) => outline.count += 1,
            }
            Ok(())
        })?;
        Ok(outline)
    }
}

fn init(base: &Url, map: &str, keys: &KeyTags, sequence: u64) -> Result<Init, HlsError> {
    let url = resolve(base, attribute(map, "URI").ok_or(HlsError::Broken("an EXT-X-MAP has no URI"))?)?;
    let range = attribute(map, "BYTERANGE").map(|text| bytes_of(text, 0)).transpose()?;
    Ok(Init { resource: Resource { url, range }, key: keys.key(base, sequence)? })
}

fn bytes_of(text: &str, previous_end: u64) -> Result<Range<u64>, HlsError> {
    let length = number(text.trim_matches('"')).ok_or(HlsError::Broken("a byte range has no length"))?;
    let start = text.split_once('@').and_then(|(_, start)| number(start)).unwrap_or(previous_end);
    Ok(start..start.saturating_add(length))
}
