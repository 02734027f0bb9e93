//! What a converter reads and writes.

use std::{future::poll_fn, sync::Arc, task::Poll};

use tokio::sync::OwnedSemaphorePermit;
use weir_media::{Kind, Micros, Stamp, Tracks};
use weir_protocol::{Payload, Position, Shape};

use crate::{
    context::NodeContext,
    feed::{Cursor, Feed, Item, Next, Producer, WriteError},
};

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
    /// Set from the first time that it needs ffmpeg.
    pub ffmpeg_slot: Option<OwnedSemaphorePermit>,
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
    /// Safe to cancel.
    pub async fn next(&mut self) -> Result<Step, ConvertError> {
        // A backlog is always ready, and the thread's viewers must get their turns.
        tokio::task::consume_budget().await;
        loop {
            let next = poll_fn(|cx| match self.input.poll(cx, false) {
                Poll::Pending if self.is_filling && self.input.is_caught_up() => Poll::Ready(None),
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

    /// Goes to the last keyframe, once the input has all that was there before.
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
        self.input.seek(video, Micros::MAX);
        Ok(())
    }

    /// The node runs only so many.
    pub fn take_ffmpeg_slot(&mut self) -> Result<(), ConvertError> {
        if self.ffmpeg_slot.is_none() {
            let full = |_| ConvertError::Media("this node converts the audio of as many streams as it may".into());
            self.ffmpeg_slot = Some(self.node.converter_slots.clone().try_acquire_owned().map_err(full)?);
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
