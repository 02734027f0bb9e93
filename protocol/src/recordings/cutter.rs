//! Gathers a stream's frames into the segments that their source has stamped them with.

use std::collections::BTreeMap;

use weir_media::{
    Codec, Cut, Kind, MILLISECOND, Micros, SECOND, Sample, Stamp, Tracks, checksum, mp4, timed::Marks, ts,
};

use super::{Segment, SegmentKey};
use crate::{Position, Shape};

/// Only a source whose clock stands still gets this far.
const MAX_BYTES: usize = 100 << 20;
const MAX_FRAMES: usize = 16_384;
/// How long a segment's last picture is taken to last, at most.
const LAST_FRAME: Micros = SECOND / 10;

pub struct CutSegment {
    /// All but what its file decides.
    pub index: Segment,
    pub samples: Vec<Sample>,
    /// Its start was seen.
    pub has_start: bool,
    /// Its end was seen, so that no node has more of it.
    pub has_end: bool,
}

#[derive(Default)]
pub struct Cutter {
    open: Option<CutSegment>,
    bytes: usize,
    /// The last of each video track, by its place.
    cuts: BTreeMap<u8, [Cut; 3]>,
    /// What has been worked out of the last tracks.
    described: (Tracks, [Vec<u32>; 2], bool),
}

impl Cutter {
    /// Returns the segment that the frame closes.
    pub fn push(&mut self, sample: &Sample, position: Position, stamp: Stamp, origin: Shape) -> Option<CutSegment> {
        let key = SegmentKey(position.epoch, stamp.segment);
        let previous = self.open.as_ref().map(|open| (open.index.key, open.index.discontinuity_sequence));
        let is_new = previous.is_none_or(|(open, _)| open < key);
        let mut closed = if is_new { self.close() } else { None };
        if let Some(closed) = &mut closed {
            let is_next = closed.index.key.0 == key.0 && stamp.start > closed.index.start;
            let is_adjacent = origin == Shape::Fragments || key.1 == closed.index.key.1 + 1;
            closed.has_end = true;
            if is_next && is_adjacent && closed.index.discontinuity_sequence == stamp.discontinuity_sequence {
                closed.index.duration = stamp.start - closed.index.start;
            }
        }
        let open = self.open.get_or_insert_with(|| CutSegment {
            index: begin(key, stamp),
            samples: Vec::new(),
            has_start: previous.is_some()
                || position.seq == 0
                || origin == Shape::Fragments
                || stamp.time == stamp.start,
            has_end: false,
        });
        let videos = sample.tracks.of_kind(Kind::Video);
        let place = videos.clone().position(|track| track.id == sample.frame.track);
        if let Some(place) = place.or(videos.count().eq(&0).then_some(0))
            && self.cuts.insert(place as u8, stamp.cuts) != Some(stamp.cuts)
        {
            open.index.cuts.push((place as u8, stamp.cuts));
        }
        if self.bytes < MAX_BYTES && open.samples.len() < MAX_FRAMES {
            self.bytes += sample.frame.data.len();
            let mut sample = sample.clone();
            // The frame's own time may differ between nodes.
            sample.frame.dts = stamp.time;
            open.samples.push(sample);
        }
        closed
    }

    /// The source has stopped, or frames were missed.
    pub fn close(&mut self) -> Option<CutSegment> {
        let mut open = self.open.take()?;
        self.bytes = 0;
        let tracks = &open.samples.last()?.tracks;
        if self.described.0 != *tracks {
            self.described = (tracks.clone(), inits(tracks), fits_ts(tracks));
        }
        let picture = tracks
            .first(Kind::Video)
            .and_then(|video| open.samples.iter().find(|sample| sample.frame.track == video.id));
        let media = open.samples.iter().filter(|sample| sample.track().kind() != Kind::Meta);
        let end = media.map(|sample| sample.frame.dts + sample.frame.duration.min(LAST_FRAME)).max()?;
        open.index.is_dependent = picture.is_some_and(|sample| !sample.frame.is_key);
        open.index.subtitles = tracks.subtitles().count() as u8;
        open.index.marks = open.samples.iter().find_map(Marks::read);
        open.index.duration = (end - open.index.start).max(MILLISECOND);
        (_, open.index.inits, open.index.fits_ts) = self.described.clone();
        Some(open)
    }
}

fn begin(key: SegmentKey, stamp: Stamp) -> Segment {
    Segment {
        key,
        file: 0,
        discontinuity_sequence: stamp.discontinuity_sequence,
        start: stamp.start,
        duration: 0,
        date: stamp.date,
        since: Some(stamp.since),
        dependents: 0,
        bytes: 0,
        table_bytes: 0,
        is_dependent: false,
        fits_ts: false,
        inits: Default::default(),
        cuts: Vec::new(),
        subtitles: 0,
        marks: None,
    }
}

fn inits(tracks: &Tracks) -> [Vec<u32>; 2] {
    [Kind::Video, Kind::Audio].map(|kind| {
        let of_kind = tracks.of_kind(kind);
        of_kind.map(|track| checksum(&mp4::init(std::slice::from_ref(track)))).collect()
    })
}

/// Opus fits too, but players do not take it there.
fn fits_ts(tracks: &Tracks) -> bool {
    mp4::file_tracks(tracks).iter().all(|track| ts::why_unsupported(track).is_none() && track.codec != Codec::Opus)
}
