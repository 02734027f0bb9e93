//! A viewer's handle on a live stream, or on a file.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
};

use weir_media::{Bitrates, Codec, Micros, Tracks};
use weir_protocol::{Epoch, StreamId, ownership::Ending, rules::Terms, ws_frames::Window};

use super::{event::Event, file::FileReader, lag::Lag, live::LiveReader, options::SubscribeOptions};
use crate::{
    access::Admission,
    context::NodeContext,
    feed::{Form, Item, SourceInfo},
    grant::{OnePublish, PlayGrant},
    library::Library,
    session::{CloseReason, Command, Session, SessionRole},
    stream::Streams,
};

pub struct Subscriber {
    stream: StreamId,
    admission: Admission,
    role: SessionRole,
    media: Media,
}

#[expect(clippy::large_enum_variant, reason = "nearly every viewer is live")]
enum Media {
    Live(LiveReader),
    File(Box<FileReader>),
}

impl Subscriber {
    pub(crate) async fn open(
        node: &Arc<NodeContext>,
        streams: &Streams,
        library: &dyn Library,
        grant: PlayGrant,
        options: SubscribeOptions,
    ) -> Result<Self, CloseReason> {
        let live = match options.only_file || grant.recording.is_some() {
            true => Err(Ending::Over.into()),
            false => LiveReader::open(node, streams, &grant, options).await,
        };
        let media = match live {
            Ok(live) => Media::Live(live),
            Err(reason) if options.or_file || options.only_file => {
                let mut file = FileReader::open(node, library, &grant).await.ok_or(reason)??;
                if let Form::Frames(audio) = options.form {
                    file.convert_audio(audio);
                }
                Media::File(file.into())
            }
            Err(reason) => return Err(reason),
        };
        let role = match &grant {
            PlayGrant { is_peer: true, .. } => SessionRole::Relay,
            PlayGrant { publish: Some(publish), .. } if matches!(**publish, OnePublish::OfKey(_)) => {
                SessionRole::Encoder
            }
            _ => SessionRole::Viewer,
        };
        Ok(Self { stream: grant.stream, admission: grant.admission, role, media })
    }

    /// A view is listed and billed under its own name.
    pub(crate) fn named(self, stream: StreamId) -> Self {
        Self { stream, ..self }
    }

    /// Reads one event without sending it, for a face that must know the stream before it can play. Safe to cancel.
    pub async fn next(&mut self) -> Result<Event, CloseReason> {
        poll_fn(|cx| self.poll_event(cx, false)).await
    }

    /// Returns an item that is not due yet. It comes again, unless there is a seek first.
    pub fn put_back(&mut self, item: Arc<Item>) {
        match &mut self.media {
            Media::Live(live) => live.held = Some(item),
            Media::File(file) => file.held = Some(item),
        }
    }

    /// Goes to the last keyframe of `track` at or before `time`, or else to its first. Without a track, any frame will do.
    pub fn seek(&mut self, track: Option<u8>, time: Micros) {
        match &mut self.media {
            Media::Live(live) => {
                live.held = None;
                live.lag.iter_mut().for_each(Lag::reset);
                live.view.seek(track, time);
            }
            Media::File(file) => file.seek(time),
        }
    }

    /// Goes on at a live stream's newest item.
    pub fn go_live(&mut self) {
        if let Media::Live(live) = &mut self.media {
            live.held = None;
            live.view.go_live();
        }
    }

    /// Goes on after a live stream's newest item. Returns the newest ones in order, back to where `is_enough` holds.
    pub fn take_recent(&mut self, is_enough: impl FnMut(&Item) -> bool) -> Vec<Arc<Item>> {
        let Media::Live(live) = &mut self.media else { return Vec::new() };
        live.held = None;
        live.view.take_recent(is_enough)
    }

    /// Goes on with audio in this codec: from a live stream's newest frame, and in a file after the next seek.
    pub fn convert_audio(&mut self, audio: Option<Codec>) {
        match &mut self.media {
            Media::Live(live) => {
                live.held = None;
                live.view.change_form(Form::Frames(audio));
            }
            Media::File(file) => file.convert_audio(audio),
        }
    }

    /// Requests of all viewers merge until the publisher takes them up.
    pub fn request_keyframe(&self) {
        self.live().into_iter().for_each(|live| live.view.request_keyframe());
    }

    pub fn stream(&self) -> &StreamId {
        &self.stream
    }

    /// `None` for a file.
    pub fn source(&self) -> Option<&SourceInfo> {
        self.live().map(|live| &live.source)
    }

    /// What was decided for the source of this epoch, if anything. It is known once an item of that has been read.
    pub fn terms(&self, epoch: Epoch) -> Option<Arc<Terms>> {
        self.live()?.view.feed().terms(epoch)
    }

    pub fn forbids_recording(&self, epoch: Epoch) -> bool {
        self.terms(epoch).is_some_and(|terms| terms.forbids_recording())
    }

    /// `None` for a live stream, whose frames each name their tracks.
    pub fn file_tracks(&self) -> Option<&Tracks> {
        if let Media::File(file) = &self.media { Some(&file.tracks) } else { None }
    }

    /// How many buffered items lay ahead at the start.
    pub fn backlog(&self) -> u64 {
        self.live().map_or(0, |live| live.view.cursor().backlog)
    }

    /// Whether every item that the stream had before this node got it is read.
    pub fn is_caught_up(&self) -> bool {
        self.live().is_some_and(|live| live.view.cursor().is_caught_up())
    }

    /// The position of the oldest item that the stream still holds.
    pub fn oldest(&self) -> Option<weir_protocol::Position> {
        self.live()?.view.cursor().feed.oldest()
    }

    pub fn bitrates(&self) -> Bitrates {
        match &self.media {
            Media::Live(live) => live.view.cursor().bitrates(),
            Media::File(file) => file.bitrates.clone(),
        }
    }

    /// The times that can be played.
    pub fn window(&self) -> Window {
        match &self.media {
            Media::Live(live) => live.view.cursor().window(),
            Media::File(file) => Window { end: file.duration, ..Window::default() },
        }
    }

    pub(super) fn list_in(&mut self, session: &Session) {
        if let Media::Live(live) = &mut self.media {
            live.limit_lag(session.settings().live_max_lag.0);
        }
        session.set_role(self.role, &self.stream);
        session.set_admission(&self.admission, &self.stream);
    }

    /// `None` if the command does not apply to this reader.
    pub(super) fn close_reason(&self, command: Command) -> Option<CloseReason> {
        // A drain waits for a handover, which saves the node's buffer.
        let is_handover = self.live().is_some_and(|live| live.view.reader.is_handover());
        let is_from_source = self.source().is_some_and(|source| source.is_source);
        match command {
            Command::Close(CloseReason::Restarting) if is_handover => None,
            Command::Close(reason) => Some(reason),
            Command::Reroute => (!is_handover && !is_from_source).then_some(CloseReason::Restarting),
        }
    }

    pub(super) fn poll_event(&mut self, cx: &mut Context<'_>, is_sending: bool) -> Poll<Result<Event, CloseReason>> {
        match &mut self.media {
            Media::Live(live) => live.poll(cx, is_sending),
            Media::File(_) if is_sending => Poll::Pending,
            Media::File(file) => file.poll(cx),
        }
    }

    pub(super) fn poll_ending(&self, cx: &mut Context<'_>) -> Poll<Ending> {
        self.live().map_or(Poll::Pending, |live| live.view.poll_ending(cx))
    }

    fn live(&self) -> Option<&LiveReader> {
        if let Media::Live(live) = &self.media { Some(live) } else { None }
    }
}
