//! What a converter reads and writes.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Sleep, sleep_until},
};
use weir_media::{Kind, Micros, SECOND, Stamp, Tracks};
use weir_protocol::{Payload, Position, Shape};

use crate::{
    context::NodeContext,
    feed::{Cursor, Feed, Item, Next, Producer, WriteError},
};

/// Converting audio takes time. WebRTC plays only what is live, so it waits for no more than this.
const SHORT_BACKLOG: Micros = 10 * SECOND;

#[derive(Debug, thiserror::Error)]
pub(super) enum ConvertError {
    #[error("{0}")]
    Media(String),
    #[error(transparent)]
    Write(#[from] WriteError),
}

/// A converter's two ends.
pub(super) struct ConverterIo {
    pub node: Arc<NodeContext>,
    pub source: Arc<Feed>,
    pub input: Cursor,
    pub output: Producer,
    pub is_filling: bool,
    /// Each is set from the first time that it converts audio in that way.
    ffmpeg_slot: Option<OwnedSemaphorePermit>,
    opus_slot: Option<OwnedSemaphorePermit>,
    /// Set while frames wait in the output.
    batch_timer: Option<Pin<Box<Sleep>>>,
}

pub(super) enum Step {
    Item(Arc<Item>),
    /// Items were lost.
    Gap,
    /// The backlog is read. It comes until [`ConverterIo::open`] is called.
    CaughtUp,
    End,
}

impl ConverterIo {
    pub fn new(node: Arc<NodeContext>, source: Arc<Feed>, input: Cursor, output: Producer) -> Self {
        Self { node, source, input, output, is_filling: true, ffmpeg_slot: None, opus_slot: None, batch_timer: None }
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Step, ConvertError> {
        // A backlog is always ready, and the thread's viewers must get their turns.
        tokio::task::consume_budget().await;
        loop {
            let next = poll_fn(|cx| match self.input.poll(cx, false) {
                Poll::Pending if self.is_filling && self.input.is_caught_up() => Poll::Ready(None),
                Poll::Pending => {
                    self.end_batch_when_due(cx);
                    Poll::Pending
                }
                next => next.map(Some),
            });
            return Ok(match next.await {
                None => Step::CaughtUp,
                Some(Next::Item(item)) => Step::Item(item),
                Some(Next::Skipped(count)) => {
                    self.node.metrics.skipped.inc_by(count);
                    Step::Gap
                }
                Some(Next::Ended(_) | Next::Shed) => Step::End,
                Some(Next::Failed(reason)) => return Err(ConvertError::Media(reason.to_string())),
                Some(Next::SourceChanged(_) | Next::Notes(_)) => continue,
            });
        }
    }

    /// A source may pause, or send in bursts.
    fn end_batch_when_due(&mut self, cx: &mut Context<'_>) {
        let due = self.output.batch_due().map(Into::into);
        self.batch_timer.take_if(|timer| Some(timer.deadline()) != due);
        if let Some(due) = due
            && self.batch_timer.get_or_insert_with(|| Box::pin(sleep_until(due))).as_mut().poll(cx).is_ready()
        {
            self.output.end_batch();
        }
    }

    /// Goes to the last keyframe of a long backlog. A new relay knows its length only once all of it has come.
    pub async fn skip_backlog(&mut self) -> Result<(), ConvertError> {
        let mut video = None;
        loop {
            match self.next().await? {
                Step::Item(item) => {
                    video = item.sample().and_then(|sample| sample.tracks.first(Kind::Video)).map(|track| track.id)
                }
                Step::Gap => {}
                Step::CaughtUp | Step::End => break,
            }
        }
        let window = self.input.window();
        match window.end - window.begin > SHORT_BACKLOG {
            true => self.input.seek(video, Micros::MAX),
            false => self.input.seek(None, Micros::MIN),
        }
        Ok(())
    }

    /// The node runs only so many.
    pub fn take_slot(&mut self, needs_ffmpeg: bool) -> Result<(), ConvertError> {
        let (slot, slots) = match needs_ffmpeg {
            true => (&mut self.ffmpeg_slot, &self.node.converter_slots),
            false => (&mut self.opus_slot, &self.node.opus_slots),
        };
        if slot.is_none() {
            let full = |_| ConvertError::Media("this node converts the audio of as many streams as it may".into());
            *slot = Some(slots.clone().try_acquire_owned().map_err(full)?);
        }
        Ok(())
    }

    /// Lets in the readers that have waited for the live edge.
    pub fn open(&mut self) {
        self.is_filling = false;
        self.output.filled();
    }

    /// Adds what was made of an item that the source sent in the shape `origin`.
    pub fn write(&self, origin: Shape, position: Position, stamp: Stamp, payload: Payload) -> Result<(), ConvertError> {
        Ok(self.output.append(self.item(origin, position, stamp, payload)?)?)
    }

    pub fn item(&self, origin: Shape, position: Position, stamp: Stamp, payload: Payload) -> Result<Item, WriteError> {
        let mut item = Item::new(position, stamp, payload, &self.node.storage)?;
        item.origin = origin;
        Ok(item)
    }

    /// Tells readers what is left out. If that is everything, there is nothing to wait for.
    pub fn carry(&self, tracks: &Tracks) -> Result<(), ConvertError> {
        if tracks.all().is_empty() && !tracks.notes().is_empty() && !self.is_filling {
            return Err(ConvertError::Media(tracks.notes().join("; ")));
        }
        self.output.note(tracks.notes());
        Ok(())
    }

    /// Whether the source now sends this shape itself, so that readers are better off with its own items.
    pub fn is_needless(&self, shape: Shape) -> bool {
        self.source.shape() == Some(shape)
    }
}
