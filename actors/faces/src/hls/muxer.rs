//! Keeps one stream's segments and its playlist up to date, for as long as they are asked for.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Interval, interval, timeout},
};
use weir_core::{
    CloseReason, Hub, Subscriber,
    feed::{Form, Item, Start},
    grant::PlayGrant,
    http::{Problem, SharedBody},
    subscriber::{Event, Sink, Starved, SubscribeOptions},
    task,
};
use weir_media::{Stamp, ts};
use weir_protocol::{
    Payload, StreamId,
    hls::{Entry, Playlist, SegmentName},
    ownership::Ending,
};

/// How long a muxer runs on after its last request, and after its stream's end, for players that lag.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_secs(1);

/// What requests are answered from.
#[derive(Default)]
pub(super) struct Listing {
    segments: VecDeque<(SegmentName, Arc<SharedBody>)>,
    /// Unset while the backlog is read.
    pub playlist: Option<Bytes>,
    is_over: bool,
    /// Set once the muxer has stopped.
    failure: Option<Problem>,
}

impl Listing {
    /// `None` while the segment may still come.
    pub fn segment(&self, name: SegmentName) -> Option<Option<Arc<SharedBody>>> {
        let order = |name: SegmentName| (name.epoch, name.sequence);
        let is_past = self.is_over || self.segments.back().is_some_and(|(newest, _)| order(*newest) >= order(name));
        let found = self.segments.iter().rfind(|(listed, _)| *listed == name).map(|(_, body)| body.clone());
        (found.is_some() || is_past).then_some(found)
    }
}

struct Shared {
    listing: watch::Sender<Listing>,
    requested_at: Mutex<Instant>,
}

#[derive(Clone)]
pub(super) struct Muxers {
    hub: Hub,
    running: Arc<Mutex<HashMap<StreamId, Arc<Shared>>>>,
}

impl Muxers {
    pub fn new(hub: Hub) -> Self {
        Self { hub, running: Arc::default() }
    }

    /// Waits until `find` has an answer. `None` if it has none in time.
    pub async fn find<T>(
        &self,
        grant: PlayGrant,
        limit: Duration,
        find: impl Fn(&Listing) -> Option<Result<T, Problem>>,
    ) -> Option<Result<T, Problem>> {
        let mut listing = {
            let mut running = self.running.lock();
            let shared = running.entry(grant.stream().clone()).or_insert_with(|| self.start(grant));
            *shared.requested_at.lock() = Instant::now();
            shared.listing.subscribe()
        };
        let answer = |listing: &Listing| find(listing).or_else(|| listing.failure.clone().map(Err));
        if let Some(answer) = answer(&listing.borrow()) {
            return Some(answer);
        }
        answer(&*timeout(limit, listing.wait_for(|listing| answer(listing).is_some())).await.ok()?.ok()?)
    }

    fn start(&self, grant: PlayGrant) -> Arc<Shared> {
        let shared = Arc::new(Shared { listing: watch::Sender::default(), requested_at: Instant::now().into() });
        let Self { hub, running } = self.clone();
        let mut muxer = HlsMuxer {
            hub,
            shared: shared.clone(),
            entries: Vec::new(),
            notes: [].into(),
            has_changed: false,
            ticks: interval(TICK),
        };
        task::spawn(async move {
            let reason = muxer.run(&grant).await;
            running.lock().remove(grant.stream());
            muxer.shared.listing.send_replace(Listing { failure: Some(reason.into()), ..Listing::default() });
        });
        shared
    }
}

struct HlsMuxer {
    hub: Hub,
    shared: Arc<Shared>,
    /// One for each segment.
    entries: Vec<Entry>,
    notes: Arc<[String]>,
    /// Whether the playlist is out of date.
    has_changed: bool,
    ticks: Interval,
}

impl HlsMuxer {
    async fn run(&mut self, grant: &PlayGrant) -> CloseReason {
        let options = SubscribeOptions { start: Start::WINDOW, ..SubscribeOptions::new(Form::Fragments) };
        loop {
            let mut source = self.hub.watch_source(grant);
            let subscribed = self.hub.subscribe(grant.clone(), options).await;
            let was_live = subscribed.is_ok();
            let reason = match subscribed {
                Ok(mut subscriber) => {
                    self.shared.listing.send_modify(|listing| {
                        listing.playlist = None;
                        listing.is_over = false;
                    });
                    subscriber.feed(self).await
                }
                Err(reason) => reason,
            };
            if !matches!(reason, CloseReason::Ended(Ending::Over)) || self.entries.is_empty() {
                return reason;
            }
            self.write_playlist(true);
            // After a stream's end, the next one of its name may have begun already.
            if !was_live && timeout(IDLE_TIMEOUT, source.wait()).await.is_err() {
                return reason;
            }
        }
    }

    fn add(&mut self, item: &Arc<Item>) {
        let Payload::Fragment(fragment) = &item.payload else { return };
        let parts = Stamp::parts(fragment.duration, self.hub.settings().hls_target_micros());
        // A converter's segments are cut to fit, and have one number each.
        let parts = if item.origin == item.payload.shape() { parts } else { 1 };
        for (sequence, data) in (item.stamp.segment..).zip(ts::split(&fragment.data, parts as usize)) {
            let name = SegmentName { epoch: item.position.epoch, sequence, is_last: item.is_last };
            let seconds = fragment.duration / parts as f64;
            let discontinuity_sequence = item.stamp.discontinuity_sequence;
            self.entries.push(Entry { uri: name.to_string(), sequence, discontinuity_sequence, seconds });
            let body = SharedBody::new(data, item.clone());
            self.shared.listing.send_modify(|listing| listing.segments.push_back((name, body)));
        }
        self.has_changed = true;
    }

    /// Drops what the feed has dropped, so that the window and the memory budget hold here too.
    fn trim(&mut self, subscriber: &Subscriber) {
        let oldest = subscriber.oldest();
        self.has_changed |= self.shared.listing.send_if_modified(|listing| {
            let count = listing.segments.iter().take_while(|(_, body)| Some(body.item.position) < oldest).count();
            listing.segments.drain(..count);
            self.entries.drain(..count);
            count > 0
        });
    }

    /// Half the window is listed, so that a segment can still be had for as long again.
    fn write_playlist(&self, is_over: bool) {
        let settings = self.hub.settings();
        let playlist = Playlist {
            target_seconds: settings.hls_target_duration.as_secs(),
            is_over,
            notes: &self.notes,
            is_recording: false,
        };
        let text = playlist.write(playlist.tail(&self.entries, settings.live_window.as_secs_f64() / 2.0));
        self.shared.listing.send_modify(|listing| {
            listing.playlist = (!self.entries.is_empty()).then(|| text.into());
            listing.is_over = is_over;
        });
    }
}

impl Sink for HlsMuxer {
    fn poll_client(&mut self, cx: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        while self.ticks.poll_tick(cx).is_ready() {}
        if self.shared.requested_at.lock().elapsed() < IDLE_TIMEOUT { Ok(()) } else { Err(CloseReason::Finished) }
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => self.add(&item),
            Event::Notes(notes) => self.notes = notes,
            _ => {}
        }
        Ok(0)
    }

    fn poll_flush(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        Poll::Ready(Ok(()))
    }

    fn on_idle(&mut self, _: &mut Context<'_>, _: Starved, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        self.trim(subscriber);
        if subscriber.is_caught_up() && std::mem::take(&mut self.has_changed) {
            self.write_playlist(false);
        }
        Ok(())
    }
}
