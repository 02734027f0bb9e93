//! Stamps a local publisher's media, and writes it to the feed.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Instant,
};

use tokio::sync::oneshot;
use weir_media::{Micros, PreviousSource, Stamper};
use weir_protocol::{Epoch, Payload, Position, ownership::Eviction};

use crate::feed::{Producer, WriteError};

/// Dropping it without [`SourceWriter::finish`] counts as vanishing, and starts the grace period.
pub(crate) struct SourceWriter {
    pub producer: Producer,
    next: Position,
    stamper: Box<Stamper>,
    target_duration: Micros,
    previous: Option<Box<PreviousSource>>,
    started: Instant,
    eviction: oneshot::Receiver<Eviction>,
    finished: bool,
    /// Tells the stream whether the publisher finished.
    on_leave: Box<dyn Fn(bool) + Send>,
}

impl SourceWriter {
    pub(super) fn new(
        producer: Producer,
        epoch: Epoch,
        target_duration: Micros,
        previous: Option<PreviousSource>,
        eviction: oneshot::Receiver<Eviction>,
        on_leave: impl Fn(bool) + Send + 'static,
    ) -> Self {
        Self {
            producer,
            next: Position::first(epoch),
            stamper: Stamper::new(target_duration, epoch.micros / 1000, previous.clone()).into(),
            target_duration,
            previous: previous.map(Box::new),
            started: Instant::now(),
            eviction,
            finished: false,
            on_leave: Box::new(on_leave),
        }
    }

    pub fn write(&mut self, payload: Payload) -> Result<(), WriteError> {
        for (insert, came) in self.producer.inserts().take() {
            self.stamper.insert(insert, came.elapsed().as_micros() as Micros);
        }
        let stamp = match payload {
            Payload::Fragment(ref fragment) => self.stamper.fragment(&fragment.data, fragment.duration),
            Payload::Rtp(ref batch) => self.stamper.batch(batch, self.started.elapsed().as_micros() as Micros),
            Payload::Frame(sample) => {
                let mut next = self.stamper.sample(sample);
                while let Some((sample, stamp)) = next {
                    self.producer.write(self.next, stamp, Payload::Frame(sample))?;
                    self.next = self.next.next();
                    next = self.stamper.pop_added();
                }
                return Ok(());
            }
        };
        self.producer.write_with(self.next, stamp, payload, self.stamper.attached())?;
        self.next = self.next.next();
        Ok(())
    }

    /// Numbers the HLS segments as if the publish had begun at this earlier time. Call it before writing.
    pub fn number_from(&mut self, unix_millis: u64) {
        let previous = self.previous.as_deref().cloned();
        *self.stamper = Stamper::new(self.target_duration, unix_millis.min(self.next.epoch.micros / 1000), previous);
    }

    /// Must not be polled again once it is ready.
    pub fn poll_evicted(&mut self, cx: &mut Context<'_>) -> Poll<Eviction> {
        Pin::new(&mut self.eviction).poll(cx).map(|eviction| eviction.unwrap_or(Eviction::Failed))
    }

    /// Ends the stream and its viewers.
    pub fn finish(mut self) {
        self.finished = true;
    }
}

impl Drop for SourceWriter {
    fn drop(&mut self) {
        (self.on_leave)(self.finished);
    }
}
