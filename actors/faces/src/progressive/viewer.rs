//! Writes a stream into the body of a response.

use std::{
    convert::Infallible,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_channel::mpsc;
use weir_core::{
    CloseReason, Subscriber,
    subscriber::{Event, Sink},
};
use weir_media::Tracks;

use super::container::Container;

pub(super) type Chunk = Result<Bytes, Infallible>;

pub(super) struct Viewer {
    container: Container,
    tracks: Option<Tracks>,
    unsent: Vec<u8>,
    body: mpsc::Sender<Chunk>,
}

impl Viewer {
    pub fn new(container: Container) -> (Self, mpsc::Receiver<Chunk>) {
        let (body, chunks) = mpsc::channel(0);
        (Self { container, tracks: None, unsent: Vec::new(), body }, chunks)
    }

    /// Sends the last frames, if the client is taking them.
    pub fn finish(self) {
        if !self.unsent.is_empty() {
            // Each sender has room for one chunk of its own.
            let _ = self.body.clone().try_send(Ok(self.unsent.into()));
        }
    }
}

impl Sink for Viewer {
    const BATCH: usize = 8;

    fn poll_client(&mut self, _: &mut Context<'_>, _: &mut Subscriber) -> Result<(), CloseReason> {
        if self.body.is_closed() { Err(CloseReason::Finished) } else { Ok(()) }
    }

    fn send(&mut self, event: Event, _: &mut Subscriber) -> Result<usize, CloseReason> {
        match event {
            Event::Item(item) => {
                self.container.write(&item, &mut self.unsent);
                return Ok(item.len());
            }
            Event::Tracks(tracks, _) if self.tracks.as_ref().is_some_and(|sent| sent.has_same_media(&tracks)) => {}
            Event::Tracks(tracks, time) => {
                if !self.container.describe(&tracks, time, self.tracks.is_none(), &mut self.unsent) {
                    return Err(CloseReason::Unplayable(
                        "an MP4 body cannot go on after its tracks have changed".into(),
                    ));
                }
                self.tracks = Some(tracks);
            }
            _ => {}
        }
        Ok(0)
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        if !self.unsent.is_empty() {
            let sent = ready!(self.body.poll_ready(cx))
                .and_then(|()| self.body.start_send(Ok(std::mem::take(&mut self.unsent).into())));
            sent.map_err(|_| CloseReason::Finished)?;
        }
        Poll::Ready(Ok(()))
    }
}
