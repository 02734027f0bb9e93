//! Where a feed's newest item leaves off, so that the next source can number on from there.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use weir_media::{Kind, Micros, PreviousSource, Stamp, timed::Marks};
use weir_protocol::{Epoch, Payload};

use super::{buffer::Feed, item::Item};

/// Enough to hold a frame of every track.
const RECENT_ITEMS: usize = 512;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Tail {
    /// The newest item's position.
    pub newest: (Epoch, u64),
    pub previous: PreviousSource,
}

impl Tail {
    pub fn later(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        other.into_iter().chain(one).max_by_key(|tail| tail.newest)
    }
}

/// The video track that the item is cut by, unless that is the first.
fn own_cutter(item: &Item) -> Option<u8> {
    let sample = item.sample().filter(|sample| sample.track().kind() == Kind::Video)?;
    Some(sample.frame.track).filter(|id| sample.tracks.first(Kind::Video).is_some_and(|first| first.id != *id))
}

impl Feed {
    pub fn tail(&self, target: Micros) -> Option<Tail> {
        let state = self.state.lock();
        let newest = state.items.back()?;
        let recent = state.items.iter().rev().take(RECENT_ITEMS);
        let recent = recent.take_while(|item| item.position.epoch == newest.position.epoch);
        let next_numbers = |item: &Item| item.stamp.cuts.map(|cut| cut.number + 1);
        let leading = recent.clone().find(|item| own_cutter(item).is_none()).unwrap_or(newest);
        let mut next_numbers_of = BTreeMap::new();
        for (track, item) in recent.clone().filter_map(|item| Some((own_cutter(item)?, item))) {
            next_numbers_of.entry(track).or_insert(next_numbers(item));
        }
        let parts =
            if let Payload::Fragment(fragment) = &newest.payload { Stamp::parts(fragment.duration, target) } else { 1 };
        let end = recent.map(|item| item.span().1).max()?;
        let last_segment = state.items.iter().rev().take_while(|item| item.stamp.segment == newest.stamp.segment);
        let marks = last_segment.filter_map(|item| item.sample()).find_map(Marks::read);
        let previous = PreviousSource {
            open_break: marks.and_then(|marks| marks.open_break().cloned()),
            next_segment: newest.stamp.segment + parts,
            discontinuity_sequence: newest.stamp.discontinuity_sequence,
            next_numbers: next_numbers(leading),
            next_numbers_of,
            end: Some(end),
            end_date: newest.stamp.date_at(end),
        };
        Some(Tail { newest: (newest.position.epoch, newest.position.seq), previous })
    }
}
