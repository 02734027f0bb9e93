//! Keeps one stream's segments and its playlist up to date, for as long as they are asked for.

use std::{
    collections::VecDeque,
    future::poll_fn,
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use weir_media::{Stamp, ts};
use weir_protocol::{
    Payload,
    auth::PlayGrant,
    hls::{Entry, Playlist, SegmentName},
    ownership::Ending,
};

use super::{Segment, Unavailable};
use crate::{
    Node,
    convert::{Form, View},
    feed::{Item, Next, Start},
    task,
};

/// How long a shelf is kept after its last request, and after its stream's end, for players that lag.
const IDLE: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Listing {
    pub segments: VecDeque<Arc<Segment>>,
    /// Unset while the backlog is read.
    pub playlist: Option<Bytes>,
    pub is_over: bool,
    pub refusal: Option<Unavailable>,
}

pub(super) struct Shelf {
    listing: watch::Sender<Listing>,
    asked_at: Mutex<Instant>,
}

struct Keeper {
    node: Arc<Node>,
    shelf: Arc<Shelf>,
    /// One for each segment.
    entries: Vec<Entry>,
    notes: Arc<[String]>,
}

impl Shelf {
    pub fn stock(node: &Arc<Node>, grant: PlayGrant) -> Arc<Self> {
        let shelf = Arc::new(Self { listing: watch::Sender::default(), asked_at: Instant::now().into() });
        let mut keeper = Keeper { node: node.clone(), shelf: shelf.clone(), entries: Vec::new(), notes: [].into() };
        task::spawn(async move {
            let refusal = keeper.run(&grant).await;
            keeper.node.shelves.0.lock().remove(grant.stream());
            keeper.shelf.listing.send_replace(Listing { refusal: Some(refusal), ..Listing::default() });
        });
        shelf
    }

    pub fn ask(&self) -> watch::Receiver<Listing> {
        *self.asked_at.lock() = Instant::now();
        self.listing.subscribe()
    }
}

impl Keeper {
    async fn run(&mut self, grant: &PlayGrant) -> Unavailable {
        loop {
            let mut arrival = self.node.streams.arrivals.expect(grant.stream());
            let refusal = match self.node.view(grant.clone(), Form::Fragments, Start::WINDOW).await {
                Ok((view, _)) => {
                    // Only a source that comes after this one is news.
                    let refusal = self.follow(view).await;
                    arrival = self.node.streams.arrivals.expect(grant.stream());
                    refusal
                }
                Err(ending) => Unavailable::Stream(ending),
            };
            if !matches!(refusal, Unavailable::Stream(Ending::Over)) || self.entries.is_empty() {
                return refusal;
            }
            self.list(true);
            if self.node.streams.is_known(grant.stream()) {
                sleep(TICK / 20).await;
            } else if timeout(IDLE, arrival.wait()).await.is_err() {
                return refusal;
            }
            self.shelf.listing.send_modify(|listing| (listing.playlist, listing.is_over) = (None, false));
        }
    }

    async fn follow(&mut self, mut view: View) -> Unavailable {
        let mut is_stale = false;
        while self.shelf.asked_at.lock().elapsed() < IDLE {
            let next = poll_fn(|cx| match view.poll(cx, false) {
                Poll::Pending if is_stale && view.cursor().is_caught_up() => Poll::Ready(None),
                next => next.map(Some),
            });
            match timeout(TICK, next).await {
                Ok(Some(Next::Item(item))) => {
                    self.add(&item);
                    is_stale = true;
                }
                Ok(Some(Next::Notes(notes))) => self.notes = notes,
                Ok(Some(Next::Ended(ending))) => return Unavailable::Stream(ending),
                Ok(Some(Next::Failed(reason))) => return Unavailable::Unplayable(reason),
                Ok(Some(Next::Skipped(_) | Next::Moved(_) | Next::Shed)) => {}
                Ok(None) => {
                    self.list(false);
                    is_stale = false;
                }
                Err(_) => {}
            }
            is_stale |= self.clear_out(&view);
        }
        Unavailable::Early
    }

    fn add(&mut self, item: &Arc<Item>) {
        let Payload::Fragment(fragment) = &item.payload else { return };
        let parts = Stamp::parts(fragment.duration, self.node.settings.hls_target_micros());
        // A converter's segments are cut to fit, and have one number each.
        let parts = if item.origin == item.payload.shape() { parts } else { 1 };
        for (sequence, data) in (item.stamp.segment..).zip(ts::split(&fragment.data, parts as usize)) {
            let name = SegmentName { epoch: item.position.epoch, sequence, is_last: item.is_last };
            let seconds = fragment.duration / parts as f64;
            self.entries.push(Entry {
                uri: name.to_string(),
                sequence,
                discontinuity_sequence: item.stamp.discontinuity_sequence,
                seconds,
            });
            let segment = Segment { name, data, requests: 0.into(), spooled: Default::default(), item: item.clone() };
            self.shelf.listing.send_modify(|listing| listing.segments.push_back(segment.into()));
        }
    }

    /// Lets go of what the feed has let go of, so that the window and the memory budget hold here too.
    fn clear_out(&mut self, view: &View) -> bool {
        let oldest = view.cursor().feed.oldest();
        self.shelf.listing.send_if_modified(|listing| {
            let count = listing.segments.iter().take_while(|segment| Some(segment.item.position) < oldest).count();
            listing.segments.drain(..count);
            self.entries.drain(..count);
            count > 0
        })
    }

    /// Half the window is listed, so that a segment can still be had for as long again.
    fn list(&self, is_over: bool) {
        let settings = &self.node.settings;
        let playlist = Playlist {
            target_seconds: settings.hls_target_duration.as_secs(),
            is_over,
            notes: &self.notes,
            is_recording: false,
        };
        let text = playlist.write(playlist.tail(&self.entries, settings.live_window.as_secs_f64() / 2.0));
        let text = (!self.entries.is_empty()).then(|| text.into());
        self.shelf.listing.send_modify(|listing| (listing.playlist, listing.is_over) = (text, is_over));
    }
}
