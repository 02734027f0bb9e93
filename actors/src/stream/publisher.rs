use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Instant,
};

use actix::Addr;
use tokio::sync::oneshot;
use weir_media::{Micros, PreviousSource, Stamper};
use weir_protocol::{
    Payload, Position,
    ownership::{Eviction, Ticket},
};

use super::{News, StreamActor};
use crate::feed::{Producer, WriteError};

/// A stream's source. Dropping it without [`Publisher::finish`] counts as vanishing, and starts the grace period.
pub struct Publisher {
    pub(super) stream: Addr<StreamActor>,
    pub(super) ticket: Ticket,
    pub(super) producer: Producer,
    pub(super) next: Position,
    pub(super) stamper: Box<Stamper>,
    /// What the stamper was made with.
    pub(super) opening: (Micros, Option<PreviousSource>),
    pub(super) started: Instant,
    pub(super) eviction: oneshot::Receiver<Eviction>,
    pub(super) finished: bool,
}

impl Publisher {
    pub fn write(&mut self, payload: Payload) -> Result<(), WriteError> {
        let (stamp, payload) = match payload {
            Payload::Fragment(ref fragment) => (self.stamper.fragment(&fragment.data, fragment.duration), payload),
            Payload::Rtp(ref batch) => {
                (self.stamper.batch(batch, self.started.elapsed().as_micros() as Micros), payload)
            }
            Payload::Frame(sample) => match self.stamper.sample(sample) {
                Some((sample, stamp)) => (stamp, Payload::Frame(sample)),
                None => return Ok(()),
            },
        };
        self.producer.write(self.next, stamp, payload)?;
        self.next = self.next.next();
        Ok(())
    }

    /// Numbers the HLS segments as if the publish had begun at this earlier time. Call it before writing.
    pub fn number_from(&mut self, unix_millis: u64) {
        let target = self.opening.0;
        let past = self.opening.1.map(|past| PreviousSource { is_whole: false, ..past });
        *self.stamper = Stamper::new(target, unix_millis.min(self.next.epoch.micros / 1000), past);
    }

    /// Must not be polled again once it is ready.
    pub fn poll_evicted(&mut self, cx: &mut Context<'_>) -> Poll<Eviction> {
        Pin::new(&mut self.eviction).poll(cx).map(|eviction| eviction.unwrap_or(Eviction::Replaced))
    }

    /// Returns when a viewer on any node needs a keyframe, and fails when this publisher is evicted. Safe to cancel.
    pub async fn keyframe_wanted(&mut self) -> Result<(), Eviction> {
        tokio::select! {
            biased;
            eviction = &mut self.eviction => Err(eviction.unwrap_or(Eviction::Replaced)),
            () = self.producer.keyframe_wanted() => Ok(()),
        }
    }

    /// Ends the stream and its viewers.
    pub fn finish(mut self) {
        self.finished = true;
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.stream.do_send(News::PublisherLeft { ticket: self.ticket, finished: self.finished });
    }
}
