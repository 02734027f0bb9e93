//! Writes a stream into the body of a response.

use std::{
    convert::Infallible,
    mem,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_channel::mpsc;
use weir_core::{
    CloseReason, Subscriber,
    budget::Budget,
    http::CHUNK_BYTES,
    subscriber::{Event, Sink},
};
use weir_media::Tracks;

use super::container::Container;

pub(super) type Chunk = Result<Bytes, Infallible>;

pub(super) struct Viewer {
    container: Container,
    tracks: Option<Tracks>,
    budget: Arc<Budget>,
    batch: Vec<u8>,
    /// What is left of the last batch. It is this viewer's own copy, so it is charged.
    unsent: Bytes,
    written: usize,
    body: mpsc::Sender<Chunk>,
}

impl Viewer {
    pub fn new(container: Container, budget: Arc<Budget>) -> (Self, mpsc::Receiver<Chunk>) {
        let (body, chunks) = mpsc::channel(0);
        (Self { container, tracks: None, budget, batch: Vec::new(), unsent: Bytes::new(), written: 0, body }, chunks)
    }

    pub fn has_tracks(&self) -> bool {
        self.tracks.is_some()
    }

    /// Sends the last frames, if the client is taking them.
    pub fn finish(self) {
        for rest in [self.unsent, self.batch.into()].into_iter().filter(|rest| !rest.is_empty()) {
            // Each sender has room for one chunk of its own.
            let _ = self.body.clone().try_send(Ok(rest));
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
                self.container.write(&item, &mut self.batch);
                return Ok(item.len());
            }
            Event::Tracks(tracks, _) if self.tracks.as_ref().is_some_and(|sent| sent.all() == tracks.all()) => {}
            Event::Tracks(tracks, time) => {
                if !self.container.describe(&tracks, time, self.tracks.is_none(), &mut self.batch) {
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

    fn take_written(&mut self) -> Option<usize> {
        Some(mem::take(&mut self.written))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        if self.unsent.is_empty() && !self.batch.is_empty() {
            self.unsent = self.budget.hold(mem::take(&mut self.batch).into())?;
        }
        while !self.unsent.is_empty() {
            ready!(self.body.poll_ready(cx)).map_err(|_| CloseReason::Finished)?;
            let chunk = self.unsent.split_to(self.unsent.len().min(CHUNK_BYTES));
            self.written += chunk.len();
            self.body.start_send(Ok(chunk)).map_err(|_| CloseReason::Finished)?;
        }
        Poll::Ready(Ok(()))
    }
}
