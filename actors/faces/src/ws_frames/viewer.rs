//! A viewer's session: it carries out what its [`Player`] decides.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Instant,
};

use tokio::time::{Sleep, sleep_until};
use weir_core::{
    CloseReason, Subscriber,
    feed::Item,
    session::{Connection, SessionInfo},
    socket::{Incoming, WebSocket},
    subscriber::{Event, Sink, Starved},
};
use weir_media::{Codec, Micros, Tracks};
use weir_protocol::{
    ownership::Ending,
    ws_frames::{Effect, Player, Request, Selection, Verdict},
};

use super::socket::{self, FACE, send_info};

const MAX_REQUESTS: usize = 32;

/// `subscriber` was opened with the selection's audio.
pub(super) fn start(
    context: &socket::Context,
    connection: Connection,
    mut subscriber: Subscriber,
    selection: Selection,
    buffer: Micros,
) {
    let (mut socket, client) = socket::open(context, connection, 0);
    socket.allow_silence();
    let now = Instant::now();
    let mut viewer = Viewer {
        socket,
        session: None,
        audio: selection.audio(),
        player: Player::new(selection, buffer, now),
        state: State::AwaitingTracks(None),
        requests: VecDeque::new(),
        timer: Box::pin(sleep_until(now.into())),
    };
    context.clients.start_session(FACE, client, async move |session| {
        viewer.session = Some(session.info().clone());
        let reason = subscriber.play(&session, &mut viewer).await;
        match &reason {
            CloseReason::Ended(Ending::Over) => viewer.player.ended(subscriber.window()),
            reason if reason.is_error() => send_info(&mut viewer.socket, reason),
            _ => {}
        }
        drop(subscriber);
        while let Some(Effect::Text(text)) = viewer.player.next_effect() {
            viewer.socket.send_text(text);
        }
        session.end_websocket(&mut viewer.socket, &reason).await;
    });
}

struct Viewer {
    socket: WebSocket,
    /// Set once it has started.
    session: Option<Arc<SessionInfo>>,
    /// What the subscriber was last asked to convert audio to.
    audio: Option<Codec>,
    player: Player,
    state: State,
    requests: VecDeque<Request>,
    timer: Pin<Box<Sleep>>,
}

enum State {
    /// Requests wait until the tracks are known. This holds the one that asked for other audio, if any did.
    AwaitingTracks(Option<Request>),
    Playing,
    /// The next frame is not due: until this time, or until the client asks for more.
    Early(Option<Instant>),
}

impl Viewer {
    fn open(&mut self, tracks: Tracks, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        if self.audio.is_none() {
            self.player.selection.observe(&tracks);
        }
        self.player.open(tracks, subscriber.window());
        self.run_effects(subscriber)?;
        match std::mem::replace(&mut self.state, State::Playing) {
            State::AwaitingTracks(Some(request)) => self.answer(request, subscriber),
            _ => Ok(()),
        }
    }

    /// A client that does not read its answers gets no more.
    fn can_answer(&self) -> bool {
        !self.requests.is_empty() && !matches!(self.state, State::AwaitingTracks(_)) && !self.socket.is_backlogged()
    }

    fn handle(&mut self, request: Request, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        if let (Request::Report(report), Some(session)) = (&request, &self.session) {
            session.hear(*report);
            return Ok(());
        }
        self.player.selection.apply(&request);
        if self.changes_audio(subscriber) {
            self.state = State::AwaitingTracks(Some(request));
            return Ok(());
        }
        self.answer(request, subscriber)
    }

    /// Returns whether frames now come from a new place.
    fn changes_audio(&mut self, subscriber: &mut Subscriber) -> bool {
        let wanted = self.player.selection.audio();
        let is_other = std::mem::replace(&mut self.audio, wanted) != wanted;
        if is_other {
            subscriber.convert_audio(wanted);
        }
        is_other
    }

    fn answer(&mut self, request: Request, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        self.player.selection.measure(|| subscriber.bitrates());
        self.player.request(request, subscriber.window(), Instant::now());
        self.run_effects(subscriber)
    }

    fn offer(&mut self, item: Arc<Item>, subscriber: &mut Subscriber) -> Result<usize, CloseReason> {
        let now = Instant::now();
        // Audio that the player cannot take may begin at any time.
        if let Some(sample) =
            item.sample().filter(|sample| self.audio.is_none() && !self.player.has_source(&sample.tracks))
        {
            self.player.selection.observe(&sample.tracks);
            if self.changes_audio(subscriber) {
                self.state = State::AwaitingTracks(None);
                return Ok(0);
            }
        }
        let verdict = item.sample().map_or(Verdict::Skip, |sample| self.player.offer(sample, now));
        self.run_effects(subscriber)?;
        match verdict {
            Verdict::Send => {
                let bytes = item.len();
                self.socket.send_frame(item, self.player.selection.container.framing());
                self.player.tick(false, now, || subscriber.window());
                return Ok(bytes);
            }
            Verdict::Replaced => return Ok(item.len()),
            Verdict::Skip => {}
            Verdict::Wait(due) => {
                subscriber.put_back(item);
                self.state = State::Early(due);
            }
        }
        Ok(0)
    }

    fn run_effects(&mut self, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        while let Some(effect) = self.player.next_effect() {
            match effect {
                Effect::Text(text) => self.socket.send_text(text),
                Effect::Binary(data) => self.socket.send_binary(&data),
                Effect::Seek(track, time) => subscriber.seek(track, time),
                Effect::Close => return Err(CloseReason::Finished),
            }
        }
        Ok(())
    }
}

impl Sink for Viewer {
    fn poll_client(&mut self, cx: &mut Context<'_>, subscriber: &mut Subscriber) -> Result<(), CloseReason> {
        match (&self.state, subscriber.file_tracks()) {
            (State::AwaitingTracks(_), Some(tracks)) => self.open(tracks.clone(), subscriber)?,
            (State::Early(_), _) => self.state = State::Playing,
            _ => {}
        }
        while self.requests.len() < MAX_REQUESTS
            && let Poll::Ready(incoming) = self.socket.poll_receive(cx)?
        {
            if let Incoming::Text(text) = incoming {
                self.requests.extend(Request::parse(&text));
            }
        }
        if self.can_answer()
            && let Some(request) = self.requests.pop_front()
        {
            self.handle(request, subscriber)?;
            // One request a turn, so that a flood of them cannot hold up the thread.
            cx.waker().wake_by_ref();
        }
        Ok(self.socket.check_keepalive(cx)?)
    }

    fn send(&mut self, event: Event, subscriber: &mut Subscriber) -> Result<usize, CloseReason> {
        let mut bytes = 0;
        match (event, &self.state) {
            (Event::Item(item), State::AwaitingTracks(_)) => {
                self.open(item.sample().map(|sample| sample.tracks.clone()).unwrap_or_default(), subscriber)?;
            }
            (Event::Item(item), _) => bytes = self.offer(item, subscriber)?,
            (_, State::AwaitingTracks(_)) => {}
            (Event::Gap(_), _) => self.player.fell_behind(subscriber.window()),
            (Event::EndOfFile, _) => self.player.ended(subscriber.window()),
            _ => {}
        }
        self.run_effects(subscriber).map(|()| bytes)
    }

    fn take_written(&mut self) -> Option<usize> {
        Some(self.socket.take_written())
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), CloseReason>> {
        self.socket.poll_flush(cx).map_err(Into::into)
    }

    fn wants_events(&self) -> bool {
        match self.state {
            State::AwaitingTracks(_) => true,
            State::Playing => self.player.wants_frames() && !self.can_answer(),
            State::Early(_) => false,
        }
    }

    fn on_idle(
        &mut self,
        cx: &mut Context<'_>,
        starved: Starved,
        subscriber: &mut Subscriber,
    ) -> Result<(), CloseReason> {
        let frame_due = match self.state {
            State::AwaitingTracks(_) => return Ok(()),
            _ if self.can_answer() => {
                cx.waker().wake_by_ref();
                return Ok(());
            }
            State::Playing => None,
            State::Early(due) => due,
        };
        if starved == Starved::ByStream && subscriber.source().is_some() {
            self.player.reached_live_point();
        }
        self.player.tick(true, Instant::now(), || subscriber.window());
        self.run_effects(subscriber)?;
        if let Some(due) = frame_due.into_iter().chain(self.player.deadline()).min() {
            if self.timer.deadline() != due.into() {
                self.timer.as_mut().reset(due.into());
            }
            if self.timer.as_mut().poll(cx).is_ready() {
                cx.waker().wake_by_ref();
            }
        }
        Ok(())
    }

    fn is_paused(&self) -> bool {
        !self.player.wants_frames()
    }
}
