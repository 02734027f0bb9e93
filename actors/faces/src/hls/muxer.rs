//! Reads one stream for one format, for as long as that is asked for.

use std::{
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::time::{Interval, interval, timeout};
use weir_core::{
    CloseReason, Subscriber,
    feed::{Form, Item, Start},
    subscriber::{Event, Sink, Starved, SubscribeOptions},
};
use weir_protocol::{control::Name, ownership::Ending};

use super::output::Output;

/// How long a muxer runs on after its last request, and after its stream's end, for players that lag.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_secs(1);

/// Turns a stream's items into the files of one format.
pub(super) trait Packaging {
    fn form(&self) -> Form;

    fn add(&mut self, item: &Arc<Item>, output: &Output) -> Result<(), CloseReason>;

    /// The source has stopped. With `has_lost_items`, it has not, but its next items were missed.
    fn interrupt(&mut self, _has_lost_items: bool, _output: &Output) -> Result<(), CloseReason> {
        Ok(())
    }

    /// Called whenever everything that has come is read.
    fn caught_up(&mut self, _output: &Output) {}
}

pub(super) struct Muxer {
    output: Output,
    packaging: Box<dyn Packaging>,
    requested_at: Arc<Mutex<Instant>>,
    ticks: Interval,
    is_trim_due: bool,
}

impl Muxer {
    pub async fn run(
        output: Output,
        packaging: Box<dyn Packaging>,
        requested_at: Arc<Mutex<Instant>>,
    ) -> (Output, CloseReason) {
        let mut muxer = Self { output, packaging, requested_at, ticks: interval(TICK), is_trim_due: false };
        let reason = muxer.follow_sources().await;
        (muxer.output, reason)
    }

    async fn follow_sources(&mut self) -> CloseReason {
        let options = SubscribeOptions { start: Start::WINDOW, ..SubscribeOptions::new(self.packaging.form()) };
        let media = self.output.context.media.clone();
        let grant = self.output.grant.clone();
        let mut ended_at = Instant::now();
        loop {
            let mut source = media.watch_source(&grant);
            let reason = match media.subscribe(grant.clone(), options).await {
                Ok(mut subscriber) => {
                    self.begin();
                    let reason = subscriber.feed(self).await;
                    ended_at = Instant::now();
                    self.packaging.interrupt(false, &self.output).err().unwrap_or(reason)
                }
                Err(reason) => reason,
            };
            let has_entries =
                self.output.published.borrow().listings.values().any(|listing| !listing.borrow().entries.is_empty());
            if !matches!(reason, CloseReason::Ended(Ending::Over)) || !has_entries {
                return reason;
            }
            self.set_ready();
            loop {
                // A channel's next job may take longer to start than its ladder waits.
                let is_ladder = Name::of_ladder(grant.stream()).is_some();
                if !(is_ladder && matches!(media.renditions(&grant).await, Ok(Some(_)))) {
                    self.output.edit_all(|listing| listing.is_over = true);
                }
                if timeout(TICK, source.wait()).await.is_ok() {
                    break;
                }
                if ended_at.elapsed() >= IDLE_TIMEOUT {
                    return reason;
                }
            }
        }
    }

    fn begin(&self) {
        self.output.published.send_modify(|published| published.is_ready = false);
        self.output.edit_all(|listing| {
            listing.is_ready = false;
            if std::mem::take(&mut listing.is_over) {
                listing.ended_at = listing.entries.last().map(|last| last.sequence);
            }
        });
    }

    fn set_ready(&self) {
        if self.output.published.send_if_modified(|published| !std::mem::replace(&mut published.is_ready, true)) {
            self.output.edit_all(|listing| listing.is_ready = true);
        }
    }
}

impl Sink for Muxer {
    fn poll_client(&mut self, cx: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        while self.ticks.poll_tick(cx).is_ready() {
            self.is_trim_due = true;
        }
        if self.requested_at.lock().elapsed() < IDLE_TIMEOUT { Ok(()) } else { Err(CloseReason::Finished) }
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => self.packaging.add(&item, &self.output)?,
            Event::Gap(_) => self.packaging.interrupt(true, &self.output)?,
            Event::Notes(notes) => self.output.edit_all(|listing| listing.notes = notes.clone()),
            _ => {}
        }
        Ok(0)
    }

    fn poll_flush(&mut self, _: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        Poll::Ready(Ok(()))
    }

    fn on_idle(&mut self, _: &mut Context<'_>, _: Starved, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        let holds_items = self.packaging.form() == Form::Fragments;
        if std::mem::take(&mut self.is_trim_due) || holds_items {
            self.output.trim(subscriber.oldest(), !holds_items);
        }
        if subscriber.is_caught_up() {
            self.packaging.caught_up(&self.output);
            self.set_ready();
        }
        Ok(())
    }
}
