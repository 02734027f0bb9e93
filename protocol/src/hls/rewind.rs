//! Finds the segments of a live playlist among those that were stored.

use std::ops::Range;

use weir_media::{Micros, Tier, timed::Marks};

use super::{Rendition, Variant};
use crate::{Epoch, recordings::Segment};

/// One segment of a live playlist.
#[derive(Debug, Clone, PartialEq)]
pub struct Span {
    pub epoch: Epoch,
    pub sequence: u64,
    pub discontinuity_sequence: u64,
    pub times: Range<Micros>,
    pub date: Micros,
    /// The date of the last discontinuity.
    pub since: Micros,
    pub is_dependent: bool,
    pub marks: Option<Marks>,
    /// The checksum of its rendition's init segment.
    pub init: Option<u32>,
    /// The stored segments that may hold its frames.
    pub stored: Range<usize>,
    /// It is the first, or the last, on its clock. It then takes all frames before, or after, its times.
    pub is_at_edge: (bool, bool),
}

impl Span {
    pub fn holds(&self, time: Micros) -> bool {
        (self.is_at_edge.0 || time >= self.times.start) && (self.is_at_edge.1 || time < self.times.end)
    }
}

/// Without a variant, they are those of `index.m3u8`. The newest may not be whole.
pub fn spans(segments: &[&Segment], variant: Option<Variant>) -> Vec<Span> {
    let mut spans = Vec::new();
    let mut offset = 0;
    for run in segments.chunk_by(|earlier, later| later.follows(earlier)) {
        let starts = variant.map_or_else(|| index_starts(run), |variant| variant_starts(run, variant));
        let marks: Vec<_> = run.iter().filter_map(|segment| segment.marks.clone()).collect();
        let mut previous = None;
        for (place, &(sequence, start, index)) in starts.iter().enumerate() {
            let segment = run[index];
            let next = starts.get(place + 1);
            // Another track's cut may come later than the frames of its time.
            let first = run.partition_point(|segment| segment.start <= start).min(index + 1).saturating_sub(2);
            let end = next.map_or(run.len(), |(_, _, index)| index + 1);
            let date = segment.date + start - segment.start;
            spans.push(Span {
                epoch: segment.key.0,
                sequence,
                discontinuity_sequence: segment.discontinuity_sequence,
                times: start..next.map_or(run[run.len() - 1].end(), |(_, start, _)| *start),
                date,
                marks: Marks::at(&marks, date, previous.replace(date)),
                since: segment.since.unwrap_or(run[0].date),
                is_dependent: segment.is_dependent && start == segment.start,
                init: variant.and_then(|variant| match variant.rendition {
                    Rendition::Video(place) => segment.inits[0].get(usize::from(place)).copied(),
                    Rendition::Audio(place) => segment.inits[1].get(usize::from(place)).copied(),
                    Rendition::Subtitles(_) | Rendition::Text(_) => None,
                }),
                stored: offset + first..offset + end,
                is_at_edge: (place == 0, next.is_none()),
            });
        }
        offset += run.len();
    }
    spans
}

/// A segment's number, its start, and the stored segment in which it begins.
type Start = (u64, Micros, usize);

/// A long fragment is served as several segments, and has as many numbers.
fn index_starts(run: &[&Segment]) -> Vec<Start> {
    const MAX_PIECES: u64 = 64;
    let pieces = |(index, segment): (usize, &&Segment)| {
        let count = run.get(index + 1).map_or(1, |next| next.key.1.saturating_sub(segment.key.1)).clamp(1, MAX_PIECES);
        let start = |piece| segment.start + segment.duration / count as Micros * piece as Micros;
        (0..count).map(|piece| (segment.key.1 + piece, start(piece), index)).collect::<Vec<_>>()
    };
    run.iter().enumerate().flat_map(pieces).collect()
}

fn variant_starts(run: &[&Segment], variant: Variant) -> Vec<Start> {
    let wanted = if let Rendition::Video(place) = variant.rendition { place } else { 0 };
    let tier: Tier = variant.format.tier();
    let mut starts = Vec::<Start>::new();
    for (index, segment) in run.iter().enumerate() {
        for cut in segment.cuts.iter().filter(|(place, _)| *place == wanted).map(|(_, cuts)| cuts[tier as usize]) {
            // One that began before these segments is not whole.
            let is_whole = cut.start >= run[0].start || wanted > 0;
            if is_whole && starts.last().is_none_or(|(last, ..)| *last < cut.number) {
                starts.push((cut.number, cut.start, index));
            }
        }
    }
    starts
}
