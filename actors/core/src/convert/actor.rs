//! Starts converters, and stops them when nobody reads them.

use std::{sync::Arc, time::Duration};

use actix::prelude::*;
use weir_media::Codec;
use weir_protocol::ownership::Ending;

use super::{audio, fragments, frames, io::ConverterIo, rtp};
use crate::{
    context::NodeContext,
    feed::{Cursor, Feed, Form, Reader, Start},
    task::Alive,
};

/// How long a converter runs on without readers.
const IDLE: Duration = Duration::from_secs(5);

/// Reads `source` in another form, and starts the converters for it if they are not running.
pub(super) fn derive(node: &Arc<NodeContext>, source: &Arc<Feed>, form: Form, reader: Reader, start: Start) -> Cursor {
    derive_with(node, source, form, reader, start, false)
}

/// With `skips_backlog`, a new audio converter begins at the last keyframe if the live window is long.
fn derive_with(
    node: &Arc<NodeContext>,
    source: &Arc<Feed>,
    form: Form,
    reader: Reader,
    start: Start,
    skips_backlog: bool,
) -> Cursor {
    let needs_ffmpeg = matches!(form, Form::Frames(Some(codec)) if codec != Codec::Opus);
    let form = if needs_ffmpeg && node.ffmpeg.is_none() { Form::Frames(None) } else { form };
    let mut derived = source.derived.lock();
    derived.retain(|(_, feed)| feed.upgrade().is_some_and(|feed| feed.ending().is_none()));
    if let Some(feed) = derived.iter().find(|(found, _)| *found == form).and_then(|(_, feed)| feed.upgrade()) {
        return feed.cursor(reader, start);
    }
    let feed = source.filling();
    derived.push((form, Arc::downgrade(&feed)));
    let cursor = feed.cursor(reader, start);
    let converter =
        Converter { node: node.clone(), source: source.clone(), feed, form, skips_backlog, _alive: Alive::new() };
    // On the source's thread, a frame passes without waking another.
    Converter::start_in_arbiter(node.workers.at(source.worker()), move |_| converter);
    cursor
}

struct Converter {
    node: Arc<NodeContext>,
    source: Arc<Feed>,
    feed: Arc<Feed>,
    form: Form,
    skips_backlog: bool,
    _alive: Alive,
}

impl Actor for Converter {
    type Context = Context<Self>;

    fn started(&mut self, ctx: &mut Context<Self>) {
        let frames_with =
            |audio| derive(&self.node, &self.source, Form::Frames(audio), Reader::Converter, Start::WINDOW);
        let input = match self.form {
            Form::Frames(None) => self.source.cursor(Reader::Converter, Start::WINDOW),
            // So that audio which is neither is converted only once.
            Form::Frames(Some(Codec::Aac)) => frames_with(Some(Codec::Mp3)),
            Form::Frames(Some(_)) => frames_with(None),
            Form::Fragments => frames_with(Some(Codec::Mp3)),
            Form::Rtp { .. } => {
                let form = Form::Frames(Some(Codec::Opus));
                derive_with(&self.node, &self.source, form, Reader::Converter, Start::WINDOW, true)
            }
        };
        let node = self.node.clone();
        let source = self.source.clone();
        let form = self.form;
        let skips_backlog = self.skips_backlog;
        let mut io = ConverterIo::new(node, source, input, self.feed.producer());
        let work = async move {
            if skips_backlog {
                io.skip_backlog().await?;
            }
            match form {
                Form::Frames(None) => frames::convert(&mut io).await,
                Form::Frames(Some(codec)) => audio::convert(&mut io, codec).await,
                Form::Fragments => fragments::convert(&mut io).await,
                Form::Rtp { is_ladder, sounds } => rtp::convert(&mut io, is_ladder, sounds).await,
            }
        };
        self.node.metrics.converters.inc();
        ctx.spawn(work.into_actor(self).map(|result, converter, ctx| {
            if let Err(error) = result {
                converter.node.metrics.conversion_failures.inc();
                crate::throttled!(info, reason = %error, "a stream cannot be converted");
                converter.feed.fail(&error.to_string());
            }
            ctx.stop();
        }));
        ctx.run_interval(IDLE / 2, |converter, ctx| {
            // Under the list's lock, so that nobody joins a feed that is about to end.
            let _derived = converter.source.derived.lock();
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
