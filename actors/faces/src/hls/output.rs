//! Where a muxer puts what it makes.

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::watch;
use weir_core::{Access, Media, Runtime, feed::Item, grant::PlayGrant, http::Problem, library::Library};
use weir_media::{SECOND, Stamp, Summary, Tier, checksum};
use weir_protocol::{
    Epoch, Position,
    hls::{Entry, FileName, Rendition},
};

use super::listing::{Files, Listing};

/// A track that sends nothing for more segments than this starts its playlist afresh.
const MAX_GAPS: u64 = 16;
const MAX_OUTLASTING: usize = 256;

/// What requests see of a muxer.
#[derive(Default)]
pub(super) struct Published {
    pub listings: BTreeMap<Rendition, watch::Sender<Listing>>,
    pub summary: Option<Arc<Summary>>,
    /// Whether the backlog is read.
    pub is_ready: bool,
    /// Set once the muxer has stopped.
    pub failure: Option<Problem>,
}

/// What the muxers use of the node.
pub(super) struct Context {
    pub access: Access,
    pub media: Media,
    pub runtime: Runtime,
    pub library: Arc<dyn Library>,
}

#[derive(Clone)]
pub(super) struct Output {
    pub context: Arc<Context>,
    pub grant: PlayGrant,
    pub published: watch::Sender<Published>,
    pub tier: Tier,
    pub signs_files: bool,
}

/// Names the source of an item.
pub(super) fn source_of(item: &Item) -> u32 {
    source_name(item.position.epoch)
}

/// The name is in the URLs that players and caches hold, so it must never change.
pub(super) fn source_name(epoch: Epoch) -> u32 {
    checksum(format!("{epoch} true").as_bytes())
}

/// The entry of the segment that `stamp` names.
pub(super) fn entry_of(stamp: Stamp) -> Entry {
    Entry {
        sequence: stamp.segment,
        discontinuity_sequence: stamp.discontinuity_sequence,
        date: Some(stamp.date_at(stamp.start)),
        ..Entry::default()
    }
}

impl Output {
    pub fn uri(&self, name: FileName) -> String {
        let name = name.to_string();
        match self.signs_files.then(|| self.context.access.sign_file(&self.grant, &name)).flatten() {
            Some(signature) => format!("{name}?sig={signature}"),
            None => name,
        }
    }

    /// From now on, requests for the rendition wait for its first segment.
    pub fn declare(&self, rendition: Rendition) {
        let settings = self.context.runtime.settings();
        self.published.send_if_modified(|published| {
            let is_new = !published.listings.contains_key(&rendition);
            if is_new {
                let mut listing = Listing::default();
                listing.target_seconds = (self.tier.target(settings.hls_target_micros()) / SECOND) as u64;
                // Half the window is listed, so that a segment can still be had for as long again.
                listing.listed_seconds = settings.live_window.as_secs_f64() / 2.0;
                listing.is_ready = published.is_ready;
                listing.awaits_history = self.context.media.policy(self.grant.stream()).rewind().is_some();
                published.listings.insert(rendition, watch::Sender::new(listing));
            }
            is_new
        });
    }

    pub fn edit(&self, rendition: Rendition, edit: impl FnOnce(&mut Listing)) {
        if let Some(listing) = self.published.borrow().listings.get(&rendition) {
            listing.send_modify(|listing| {
                edit(listing);
                listing.forget_texts();
            });
        }
    }

    pub fn edit_all(&self, edit: impl Fn(&mut Listing)) {
        let renditions: Vec<_> = self.published.borrow().listings.keys().copied().collect();
        renditions.into_iter().for_each(|rendition| self.edit(rendition, &edit));
    }

    /// Drops what the feed has dropped, so that the window and the memory budget hold here too. With `outlasts_feed`,
    /// long segments stay for as long as a player may ask for them, while there is memory to spare.
    pub fn trim(&self, oldest: Option<Position>, outlasts_feed: bool) {
        let outlasts_feed = outlasts_feed && self.context.runtime.budget().can_spare(0);
        let surplus = |listing: &Listing| {
            let dropped = listing.files.iter().take_while(|files| Some(files.position) < oldest).count();
            let entries = &listing.entries[listing.stored()..];
            let mut to_end: f64 = entries.iter().filter(|_| dropped > 0).map(|entry| entry.seconds).sum();
            let is_surplus = |(index, entry): &(usize, &Entry)| {
                to_end -= entry.seconds;
                let is_needed = to_end < 7.0 * listing.target_seconds as f64 && dropped - index <= MAX_OUTLASTING;
                !(entry.is_open() || outlasts_feed && is_needed)
            };
            entries[..dropped].iter().enumerate().take_while(is_surplus).count()
        };
        for listing in self.published.borrow().listings.values() {
            let count = surplus(&listing.borrow());
            if count > 0 {
                // Nobody waits for this.
                listing.send_if_modified(|listing| {
                    listing.drop_files(count);
                    listing.forget_texts();
                    false
                });
            }
        }
    }
}

impl Listing {
    pub fn push(&mut self, entry: Entry, files: Files) {
        // A node that was cut off may have gone on with a source that the others had replaced.
        let kept = self.entries.partition_point(|listed| listed.sequence < entry.sequence);
        self.files.truncate(kept.saturating_sub(self.stored()));
        self.entries.truncate(kept);
        self.ended_at.take_if(|ended_at| *ended_at >= entry.sequence);
        self.fill_gap(&entry, files.position);
        self.entries.push(entry);
        self.files.push_back(files);
    }

    fn fill_gap(&mut self, next: &Entry, position: Position) {
        let Some(last) = self.entries.last().filter(|last| Some(last.sequence) > self.ended_at) else { return };
        let missing = last.sequence + 1..next.sequence;
        let count = missing.end - missing.start;
        let between =
            last.date.zip(next.date).map_or(0.0, |(from, to)| (to - from) as f64 / SECOND as f64 - last.seconds);
        let gap = Entry {
            discontinuity_sequence: next.discontinuity_sequence.min(last.discontinuity_sequence + 1),
            seconds: (between / count as f64).max(0.1),
            is_gap: true,
            ..Entry::default()
        };
        for sequence in missing.take_while(|_| count <= MAX_GAPS) {
            let extension = if self.parts.is_some() { "m4s" } else { "ts" };
            self.entries.push(Entry { uri: format!("gap.{extension}"), sequence, ..gap.clone() });
            self.files.push_back(Files::none(position));
        }
    }
}
