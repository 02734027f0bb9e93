//! The play loop: it moves items from a subscriber to a face, as fast as the client takes them.

use std::{
    convert::Infallible,
    future::poll_fn,
    sync::atomic::Ordering::Relaxed,
    task::{Context, Poll},
};

use super::{event::Event, reader::Subscriber};
use crate::{
    session::{CloseReason, Session},
    socket::ENTRIES_PER_WRITE,
};

/// Writes that one viewer may make before the others on its thread get a turn.
const WRITES_PER_TURN: usize = 16;

/// A face's side of playing. An error from any method ends the session.
pub trait Sink {
    /// How many events go into one write. A queued item stays in memory until it is sent, so large ones go alone.
    const BATCH: usize = ENTRIES_PER_WRITE;

    /// Reads what the client has sent, and runs the connection's timers.
    fn poll_client(&mut self, cx: &mut Context<'_>, subscriber: &mut Subscriber) -> Result<(), CloseReason>;

    /// Queues an event for the client, and returns how many bytes of media that was.
    fn send(&mut self, event: Event, subscriber: &mut Subscriber) -> Result<usize, CloseReason>;

    /// Ready once the client has taken all that was queued.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>>;

    /// The bytes that have gone to the client since the last call, framing included. The client is billed for these,
    /// or else for what [`Sink::send`] returns.
    fn take_written(&mut self) -> Option<usize> {
        None
    }

    /// False while the client has paused, or the next item is not due.
    fn wants_events(&self) -> bool {
        true
    }

    /// Called when no more can be queued for now, before the flush.
    fn on_idle(
        &mut self,
        _cx: &mut Context<'_>,
        _starved: Starved,
        _subscriber: &mut Subscriber,
    ) -> Result<(), CloseReason> {
        Ok(())
    }

    /// Whether the client has paused, so that the stream's end must reach it without any item.
    fn is_paused(&self) -> bool {
        false
    }
}

/// Why no more can be queued.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Starved {
    /// The stream has nothing newer.
    ByStream,
    /// The sink wants no events.
    BySink,
}

impl Subscriber {
    /// Plays to `sink` until its client is done, the session is closed, or the stream ends.
    pub fn play(&mut self, session: &Session, sink: &mut impl Sink) -> impl Future<Output = CloseReason> {
        self.list_in(session);
        let playing = session.begin_playing();
        poll_fn(move |cx| {
            let session = playing.session();
            let before = session.info().bytes.load(Relaxed);
            let played = self.poll_play(cx, Some(session), sink).map(|Err(reason)| reason);
            let media = || (session.info().bytes.load(Relaxed) - before) as usize;
            session.count_traffic(sink.take_written().unwrap_or_else(media));
            played
        })
    }

    /// The same for a reader that is no client's, such as an HLS muxer.
    pub fn feed(&mut self, sink: &mut impl Sink) -> impl Future<Output = CloseReason> {
        poll_fn(move |cx| self.poll_play(cx, None, sink).map(|Err(reason)| reason))
    }

    fn poll_play(
        &mut self,
        cx: &mut Context<'_>,
        session: Option<&Session>,
        sink: &mut impl Sink,
    ) -> Poll<Result<Infallible, CloseReason>> {
        if let Some(Poll::Ready(command)) = session.map(|session| session.poll_command(cx))
            && let Some(reason) = self.close_reason(command)
        {
            return Poll::Ready(Err(reason));
        }
        sink.poll_client(cx, self)?;
        let mut is_sending = sink.poll_flush(cx)?.is_pending();
        for _ in 0..WRITES_PER_TURN {
            let mut bytes = 0;
            let starved = self.queue_batch(cx, session, sink, is_sending, &mut bytes);
            session.filter(|_| bytes > 0).into_iter().for_each(|session| session.count_sent(bytes));
            let starved = starved?;
            if is_sending {
                return Poll::Pending;
            }
            starved.into_iter().try_for_each(|starved| sink.on_idle(cx, starved, self))?;
            is_sending = sink.poll_flush(cx)?.is_pending();
            // While the socket is full, the feed is polled once more, so that it can close a viewer that holds it up.
            if starved.is_some() && !is_sending {
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// `None` if the batch is full.
    fn queue_batch<S: Sink>(
        &mut self,
        cx: &mut Context<'_>,
        session: Option<&Session>,
        sink: &mut S,
        is_sending: bool,
        bytes: &mut usize,
    ) -> Result<Option<Starved>, CloseReason> {
        let mut queued = 0;
        while queued < S::BATCH || is_sending {
            if !is_sending && !sink.wants_events() {
                // A paused viewer would otherwise keep an ended stream's buffer for good.
                return match sink.is_paused().then(|| self.poll_ending(cx)) {
                    Some(Poll::Ready(ending)) => Err(ending.into()),
                    _ => Ok(Some(Starved::BySink)),
                };
            }
            let Poll::Ready(event) = self.poll_event(cx, is_sending)? else { return Ok(Some(Starved::ByStream)) };
            if let (Event::Gap(count), Some(session)) = (&event, session) {
                session.count_skipped(*count);
            }
            *bytes += sink.send(event, self)?;
            queued += 1;
        }
        Ok(None)
    }
}
