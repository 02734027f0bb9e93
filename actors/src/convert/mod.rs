//! The converter actors. Each reads one feed and fills another, once per stream and node, for as long as anyone reads that.
//!
//! ```text
//! source ─▶ frames ─┬▶ frames with AAC ──▶ fragments
//!                   └▶ frames with Opus ─▶ RTP
//! ```

mod audio;
mod fragments;
mod frames;
mod rtp;
mod view;

use std::{
    future::poll_fn,
    sync::{Arc, Weak},
    task::Poll,
    time::Duration,
};

use actix::prelude::*;
use parking_lot::Mutex;
pub use view::View;
use weir_media::{Codec, Stamp, Tracks};
use weir_protocol::{Payload, Position, Shape, ownership::Ending};

use crate::{
    Node,
    feed::{Cursor, Feed, Item, Next, Producer, Reader, Start, WriteError},
    task::Alive,
};

/// How long a converter runs on without readers.
const IDLE: Duration = Duration::from_secs(5);

/// What a face wants of a stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Fragments,
    /// With audio in this codec, if one is named and the node can convert it.
    Frames(Option<Codec>),
    Rtp,
}

/// The feeds that are made of a source's feed.
#[derive(Default)]
pub(crate) struct Derived(Mutex<Vec<(Form, Weak<Feed>)>>);

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("{0}")]
    Media(String),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl Node {
    /// Reads `source` in another form, and starts the converters for it if they are not running.
    fn derive(self: &Arc<Self>, source: &Arc<Feed>, form: Form, reader: Reader, start: Start) -> Cursor {
        let form = if matches!(form, Form::Frames(_)) && self.ffmpeg.is_none() { Form::Frames(None) } else { form };
        let mut derived = source.derived.0.lock();
        derived.retain(|(_, feed)| feed.upgrade().is_some_and(|feed| feed.ending().is_none()));
        if let Some(feed) = derived.iter().find(|(found, _)| *found == form).and_then(|(_, feed)| feed.upgrade()) {
            return feed.cursor(reader, start);
        }
        let feed = Feed::filling(&self.storage);
        derived.push((form, Arc::downgrade(&feed)));
        let cursor = feed.cursor(reader, start);
        let node = self.clone();
        let source = source.clone();
        Converter::start_in_arbiter(self.workers.next(), move |_| Converter {
            node,
            source,
            feed,
            form,
            _alive: Alive::new(),
        });
        cursor
    }
}

struct Converter {
    node: Arc<Node>,
    source: Arc<Feed>,
    feed: Arc<Feed>,
    form: Form,
    _alive: Alive,
}

impl Actor for Converter {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let derive = |audio| self.node.derive(&self.source, Form::Frames(audio), Reader::Converter, Start::WINDOW);
        let input = match self.form {
            Form::Frames(None) => self.source.cursor(Reader::Converter, Start::WINDOW),
            Form::Frames(Some(_)) => derive(None),
            Form::Fragments => derive(Some(Codec::Aac)),
            Form::Rtp => derive(Some(Codec::Opus)),
        };
        let node = self.node.clone();
        let source = self.source.clone();
        let form = self.form;
        let mut line = Line { node, source, input, output: self.feed.producer(), is_filling: true };
        let work = async move {
            match form {
                Form::Frames(None) => frames::convert(&mut line).await,
                Form::Frames(Some(codec)) => audio::convert(&mut line, codec).await,
                Form::Fragments => fragments::convert(&mut line).await,
                Form::Rtp => rtp::convert(&mut line).await,
            }
        };
        self.node.metrics.converters.inc();
        ctx.spawn(work.into_actor(self).map(|result, converter, ctx| {
            if let Err(fault) = result {
                converter.node.metrics.conversion_failures.inc();
                crate::throttled!(info, reason = %fault, "a stream cannot be converted");
                converter.feed.fail(&fault.to_string());
            }
            ctx.stop();
        }));
        ctx.run_interval(IDLE / 2, |converter, ctx| {
            // Under the list's lock, so that nobody joins a feed that is about to end.
            let _derived = converter.source.derived.0.lock();
            if converter.feed.idle_time().is_some_and(|idle| idle >= IDLE) {
                converter.feed.end(Ending::Over);
                ctx.stop();
            }
        });
    }

    fn stopped(&mut self, _: &mut Context<Self>) {
        self.node.metrics.converters.dec();
        self.feed.end(Ending::Over);
    }
}

/// A converter's two ends.
struct Line {
    node: Arc<Node>,
    source: Arc<Feed>,
    input: Cursor,
    output: Producer,
    is_filling: bool,
}

enum Step {
    Item(Arc<Item>),
    /// Items were lost.
    Gap,
    /// The backlog is read. It comes until [`Line::open`] is called.
    CaughtUp,
    End,
}

impl Line {
    /// Safe to cancel.
    async fn next(&mut self) -> Result<Step, Fault> {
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
                Some(Next::Failed(reason)) => return Err(Fault::Media(reason.to_string())),
                Some(Next::Moved(_) | Next::Notes(_)) => continue,
            });
        }
    }

    /// Lets in the readers that have waited for the live edge.
    fn open(&mut self) {
        self.is_filling = false;
        self.output.filled();
    }

    /// Adds what was made of an item that the source sent in the shape `origin`.
    fn write(&self, origin: Shape, position: Position, stamp: Stamp, payload: Payload) -> Result<(), Fault> {
        Ok(self.output.append(origin, position, stamp, payload, false)?)
    }

    /// Tells readers what is left out. If that is everything, there is nothing to wait for.
    fn carry(&self, tracks: &Tracks) -> Result<(), Fault> {
        if tracks.all().is_empty() && !tracks.notes().is_empty() && !self.is_filling {
            return Err(Fault::Media(tracks.notes().join("; ")));
        }
        self.output.note(tracks.notes());
        Ok(())
    }

    /// Whether the source now sends this shape itself, so that readers are better off with its own items.
    fn is_needless(&self, shape: Shape) -> bool {
        self.source.shape() == Some(shape)
    }
}
