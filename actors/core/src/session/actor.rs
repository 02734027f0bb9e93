//! The session actor. It runs a face's async function, and passes commands on to it.

use std::{
    any::Any,
    cell::Cell,
    future::poll_fn,
    rc::Rc,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context as TaskContext, Poll, Waker},
    time::Instant,
};

use actix::prelude::*;
use weir_config::Settings;
use weir_protocol::StreamId;

use super::{
    client::Client,
    close_reason::CloseReason,
    info::{Command, Control, SessionInfo, SessionRole},
    list::Sessions,
};
use crate::{
    access::{Admission, Visitor},
    clock,
    drain::WaitGuard,
    socket::{SocketError, WebSocket},
    task::Alive,
};

/// One client's place on the node. It is listed until it ends, and a drain waits for it until it is dropped.
pub struct Session {
    info: Arc<SessionInfo>,
    sessions: Arc<Sessions>,
    inbox: Rc<Inbox>,
    _permit: Box<dyn Any>,
    _drain: WaitGuard,
}

/// Holds the first command that the session has not read.
#[derive(Default)]
struct Inbox {
    command: Cell<Option<Box<Command>>>,
    waker: Cell<Option<Waker>>,
}

impl Session {
    /// Runs `work` in a new actor on this thread. It should call [`Session::end`] before it closes its socket.
    pub(crate) fn start<F: Future<Output = ()> + 'static>(
        sessions: &Arc<Sessions>,
        face: &'static str,
        client: Client,
        work: impl FnOnce(Self) -> F,
    ) -> Arc<SessionInfo> {
        let mut ctx = Context::new();
        let info = sessions.add(face, client.address, clock::system_time(), Control::Actor(ctx.address().recipient()));
        let inbox = Rc::new(Inbox::default());
        let session = Self {
            info: info.clone(),
            sessions: sessions.clone(),
            inbox: inbox.clone(),
            _permit: client.permit,
            _drain: sessions.node.drain.connections.guard(),
        };
        ctx.spawn(fut::wrap_future(work(session)).map(|(), _, ctx: &mut Context<SessionActor>| ctx.stop()));
        ctx.run(SessionActor { inbox, _alive: Alive::new() });
        info
    }

    pub fn info(&self) -> &Arc<SessionInfo> {
        &self.info
    }

    pub fn visitor(&self) -> Visitor {
        Visitor { face: self.info.face, address: self.info.address }
    }

    /// For a session that plays nothing itself: it is then closed by a ban, as a viewer is.
    pub fn set_admission(&self, admission: &Admission, stream: &StreamId) {
        self.info.admission.get_or_init(|| (admission.clone(), stream.clone()));
        self.info.billed.lock().get_or_insert_with(|| (Instant::now(), 0));
    }

    /// Lists the session under its stream before it publishes or plays. Only the first call counts.
    pub fn set_role(&self, role: SessionRole, stream: &StreamId) {
        self.info.role.get_or_init(|| (role, stream.clone()));
    }

    /// Returns when the session is told to end, as by a kick or a drain. Safe to cancel.
    pub async fn closed(&self) -> CloseReason {
        poll_fn(|cx| self.poll_closed(cx)).await
    }

    pub fn poll_closed(&self, cx: &mut TaskContext<'_>) -> Poll<CloseReason> {
        self.poll_command(cx).map(|command| match command {
            Command::Close(reason) => reason,
            Command::Reroute => CloseReason::Restarting,
        })
    }

    /// Runs `work`, unless the session is told to end first.
    pub async fn unless_closed<T>(&self, work: impl Future<Output = Result<T, CloseReason>>) -> Result<T, CloseReason> {
        tokio::select! {
            biased;
            reason = self.closed() => Err(reason),
            outcome = work => outcome,
        }
    }

    /// Takes the session off the list, and tells the log and the metrics why.
    pub fn end(&self, reason: &CloseReason) {
        if !self.sessions.remove(&self.info, reason) {
            return;
        }
        let metrics = &self.sessions.node.metrics;
        let SessionInfo { face, address, .. } = *self.info;
        let stream = self.info.stream().map(tracing::field::debug);
        tracing::debug!(face, %address, stream, %reason, "a session ended");
        metrics.stalled.inc_by(matches!(reason, CloseReason::Socket(SocketError::Stalled)).into());
        if let Some(refusal) = reason.refusal().filter(|_| self.info.role() != SessionRole::Relay) {
            metrics.refuse(refusal);
            crate::throttled!(info, face, %address, stream, %reason, "a client was refused");
        }
    }

    /// Ends the session, and closes its websocket with the reason's code.
    pub async fn end_websocket(&self, socket: &mut WebSocket, reason: &CloseReason) {
        self.end(reason);
        if let Some(code) = reason.close_code() {
            socket.send_close(code, &if reason.is_error() { reason.to_string() } else { String::new() });
            socket.linger(reason.linger()).await;
        }
    }

    /// The session counts as watching until what this returns is dropped.
    pub(crate) fn begin_playing(&self) -> Playing<'_> {
        self.set_playing(true);
        Playing(self)
    }

    fn set_playing(&self, is_playing: bool) {
        self.sessions.bill(&self.info);
        self.info.is_playing.store(is_playing, Relaxed);
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.sessions.node.settings
    }

    pub(crate) fn poll_command(&self, cx: &mut TaskContext<'_>) -> Poll<Command> {
        let waker = self.inbox.waker.take().filter(|waker| waker.will_wake(cx.waker()));
        self.inbox.waker.set(waker.or_else(|| Some(cx.waker().clone())));
        self.inbox.command.take().map_or(Poll::Pending, |command| Poll::Ready(*command))
    }

    pub(crate) fn count_published(&self, bytes: usize) {
        self.info.bytes.fetch_add(bytes as u64, Relaxed);
        self.count_traffic(bytes);
        let metrics = &self.sessions.node.metrics;
        let is_encoder = self.info.pushes_rendition();
        if is_encoder { &metrics.received_from_relays } else { &metrics.received_from_publishers }.inc_by(bytes as u64);
    }

    pub(crate) fn count_traffic(&self, bytes: usize) {
        self.info.traffic.fetch_add(bytes as u64, Relaxed);
    }

    pub fn count_sent(&self, bytes: usize) {
        let metrics = &self.sessions.node.metrics;
        let is_relay = self.info.role() != SessionRole::Viewer;
        self.info.bytes.fetch_add(bytes as u64, Relaxed);
        if is_relay { &metrics.sent_to_relays } else { &metrics.sent_to_viewers }.inc_by(bytes as u64);
    }

    pub(crate) fn count_skipped(&self, count: u64) {
        self.info.skipped.fetch_add(count, Relaxed);
        self.sessions.node.metrics.skipped.inc_by(count);
        let stream = self.info.stream().map(tracing::field::debug);
        crate::throttled!(info, stream, address = %self.info.address, count, "a slow reader skipped");
    }
}

pub(crate) struct Playing<'a>(&'a Session);

impl Playing<'_> {
    pub fn session(&self) -> &Session {
        self.0
    }
}

impl Drop for Playing<'_> {
    fn drop(&mut self) {
        self.0.set_playing(false);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.sessions.remove(&self.info, &CloseReason::Finished);
    }
}

/// The session of a connection that carries no media, and so has an actor of its own. Dropping it ends the session.
pub struct Listing {
    info: Arc<SessionInfo>,
    sessions: Arc<Sessions>,
}

impl Listing {
    pub(crate) fn new(
        sessions: &Arc<Sessions>,
        face: &'static str,
        client: Client,
        on_close: impl FnOnce(CloseReason) + 'static,
    ) -> Self {
        let info = Session::start(sessions, face, client, async |session| match session.closed().await {
            CloseReason::Finished => {}
            reason => on_close(reason),
        });
        Self { info, sessions: sessions.clone() }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.sessions.remove(&self.info, &CloseReason::Finished);
        self.info.close(CloseReason::Finished);
    }
}

struct SessionActor {
    inbox: Rc<Inbox>,
    _alive: Alive,
}

impl Actor for SessionActor {
    type Context = Context<Self>;
}

impl Handler<Command> for SessionActor {
    type Result = ();

    fn handle(&mut self, command: Command, _: &mut Context<Self>) {
        let earlier = self.inbox.command.take().filter(|earlier| matches!(**earlier, Command::Close(_)));
        self.inbox.command.set(earlier.or_else(|| Some(Box::new(command))));
        self.inbox.waker.take().into_iter().for_each(Waker::wake);
    }
}
