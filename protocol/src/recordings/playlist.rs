//! A recording as HLS.

use std::fmt;

use weir_media::{MILLISECOND, Micros, SECOND};

use super::{PartId, Segment, SegmentKey};
use crate::{
    Epoch, Instance,
    hls::{Entry, Playlist, PlaylistType},
};

/// A file beside a recording's playlist. It is made of the stored segment with these numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MediaName {
    Ts(PartId, u64),
    Cmaf(PartId, u64),
    Init(PartId, u64),
}

impl MediaName {
    pub fn parse(name: &str) -> Option<Self> {
        let (stem, suffix) = name.split_once('.')?;
        let mut numbers = stem.splitn(3, '-').map(|number| u64::from_str_radix(number, 16).ok());
        let part = PartId { fence: numbers.next()??, number: numbers.next()??.try_into().ok()? };
        let file = numbers.next()??;
        match suffix {
            "ts" => Some(Self::Ts(part, file)),
            "m4s" => Some(Self::Cmaf(part, file)),
            "mp4" => Some(Self::Init(part, file)),
            _ => None,
        }
    }
}

impl fmt::Display for MediaName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (part, file, suffix) = match self {
            Self::Ts(part, file) => (part, file, "ts"),
            Self::Cmaf(part, file) => (part, file, "m4s"),
            Self::Init(part, file) => (part, file, "mp4"),
        };
        write!(f, "{:x}-{:x}-{file:x}.{suffix}", part.fence, part.number)
    }
}

/// `first_sequence` is unset for a playlist that loses no segment at its start. Each segment comes with its
/// offset on the recording's clock.
pub fn write_playlist(
    segments: &[(PartId, &Segment, Micros)],
    first_sequence: Option<u64>,
    least_target: u64,
    is_over: bool,
) -> String {
    let is_ts = segments.iter().all(|(_, segment, _)| segment.fits_ts);
    let mut entries = Vec::<Entry>::with_capacity(segments.len());
    let mut previous = None::<&Segment>;
    for (sequence, &(part, segment, _)) in (first_sequence.unwrap_or(0)..).zip(segments) {
        let is_same_coding = previous.is_some_and(|previous| previous.inits == segment.inits);
        let follows = is_same_coding && previous.is_some_and(|previous| segment.follows(previous));
        let last = entries.last();
        let map = last.filter(|_| is_same_coding).and_then(|last| last.map.clone());
        entries.push(Entry {
            uri: if is_ts { MediaName::Ts(part, segment.file) } else { MediaName::Cmaf(part, segment.file) }
                .to_string(),
            sequence,
            discontinuity_sequence: last.map_or(0, |last| last.discontinuity_sequence + u64::from(!follows)),
            seconds: segment.duration as f64 / SECOND as f64,
            date: (!follows).then_some(segment.date),
            map: (!is_ts).then(|| map.unwrap_or_else(|| MediaName::Init(part, segment.file).to_string())),
            ..Entry::default()
        });
        previous = Some(segment);
    }
    let longest = entries.iter().map(|entry| entry.seconds.round() as u64).max().unwrap_or(0);
    let kind = if is_over { Some(PlaylistType::Vod) } else { first_sequence.is_none().then_some(PlaylistType::Event) };
    let playlist = Playlist { target_seconds: longest.max(least_target), kind, is_over, ..Playlist::default() };
    let mut text = playlist.write(&entries);
    text.insert_str(text.find("#EXT-X-MEDIA-SEQUENCE").unwrap_or(text.len()), &offset_tags(segments));
    text
}

/// A tag for each time in the playlist at which the recording's clock stands elsewhere than a player would count.
fn offset_tags(segments: &[(PartId, &Segment, Micros)]) -> String {
    let mut tags = String::new();
    let (mut played, mut expected): (Micros, Micros) = (0, 0);
    for &(_, segment, offset) in segments {
        if offset.abs_diff(expected) > 10 * MILLISECOND as u64 {
            let [offset, at] = [offset, played].map(|time| time as f64 / SECOND as f64);
            tags += &format!("#EXT-X-WEIR-OFFSET:{offset:.3},AT={at:.3}\n");
        }
        played = played.saturating_add(segment.duration);
        expected = offset.saturating_add(segment.duration);
    }
    tags
}

/// The segments of a playlist that an encoder has stored. `number` is that in its name.
pub fn read_publish_playlist(text: &str, number: u64, date: Micros) -> Vec<Segment> {
    let mut segments = Vec::<Segment>::new();
    let mut discontinuity_sequence = 0;
    let mut duration = 0;
    for line in text.lines() {
        discontinuity_sequence += u64::from(line == "#EXT-X-DISCONTINUITY");
        if let Some(seconds) =
            line.strip_prefix("#EXTINF:").and_then(|rest| rest.split(',').next()?.parse::<f64>().ok())
        {
            duration = (seconds.clamp(0.0, 3600.0) * SECOND as f64).round() as Micros;
        }
        let Some(file) = line.strip_suffix(".ts").and_then(|number| number.parse().ok()) else { continue };
        let start = segments.last().map_or(0, Segment::end);
        segments.push(Segment {
            key: SegmentKey(Epoch { micros: number, node: Instance(0) }, file),
            file,
            discontinuity_sequence,
            start,
            duration,
            date: date + start,
            bytes: 0,
            table_bytes: 0,
            is_dependent: false,
            fits_ts: true,
            inits: Default::default(),
            cuts: Vec::new(),
        });
    }
    segments
}
