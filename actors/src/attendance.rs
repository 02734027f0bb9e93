//! The session actor of the faces that are written as one async function, and why such a session ends.

use std::{
    any::Any,
    sync::Arc,
    task::{Context as TaskContext, Poll},
    time::Duration,
};

use actix::prelude::*;
use tokio::sync::mpsc;
use weir_media::{Intake, MediaError};
use weir_protocol::{
    Payload,
    auth::Denied,
    control::Kill,
    custody::{Ending, Eviction},
    rtmp::RtmpError,
    websocket::close_code,
};

use crate::{
    Node,
    budget::OverBudget,
    feed::WriteError,
    metrics::Refusal,
    node::BusyGuard,
    sessions::{Card, Command, Visitor},
    socket::{SocketError, WebSocket},
    stream::Publisher,
    task::Alive,
};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Parting {
    #[error("the client is done")]
    Finished,
    #[error("{}", if *.0 == Ending::Over { "the stream is not live" } else { "this node cannot reach the stream now" })]
    Ended(Ending),
    #[error(transparent)]
    Socket(#[from] SocketError),
    #[error(transparent)]
    Media(#[from] MediaError),
    #[error(transparent)]
    Rtmp(#[from] RtmpError),
    #[error("{0}")]
    Unplayable(Arc<str>),
    #[error(transparent)]
    Denied(Denied),
    #[error("{0}")]
    Refused(String),
    #[error("{}", if .0.reason.is_empty() { "the coordinator closed this stream" } else { &.0.reason })]
    Killed(Kill),
    #[error(transparent)]
    Evicted(#[from] Eviction),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("an operator closed this session")]
    Kicked,
    #[error("this node is restarting")]
    Restarting,
}

impl From<OverBudget> for Parting {
    fn from(error: OverBudget) -> Self {
        Self::Write(error.into())
    }
}

impl Parting {
    /// Whether a publisher meant to end its stream. Any other may be back within the grace period.
    pub fn is_farewell(&self) -> bool {
        matches!(
            self,
            Self::Finished
                | Self::Killed(Kill { is_replaced: false, .. })
                | Self::Socket(SocketError::Closed(None | Some(close_code::NORMAL)))
        )
    }

    /// `None` if the connection is past talking to.
    pub fn close_code(&self) -> Option<u16> {
        Some(match self {
            Self::Socket(SocketError::Broken(_) | SocketError::Stalled) => return None,
            Self::Socket(SocketError::Closed(code)) => code.unwrap_or(close_code::NORMAL),
            Self::Socket(SocketError::Silent) => close_code::GOING_AWAY,
            Self::Socket(SocketError::Frame(frame)) => frame.close_code(),
            Self::Finished | Self::Ended(Ending::Over) => close_code::NORMAL,
            Self::Ended(Ending::Unreachable) => close_code::TRY_AGAIN,
            Self::Restarting => close_code::RESTARTING,
            Self::Media(_) | Self::Rtmp(_) => close_code::INVALID_DATA,
            _ => close_code::POLICY,
        })
    }

    /// Whether the client is owed a reason.
    pub fn is_fault(&self) -> bool {
        !matches!(
            self,
            Self::Finished | Self::Ended(Ending::Over) | Self::Restarting | Self::Socket(SocketError::Closed(_))
        )
    }

    fn refusal(&self) -> Option<Refusal> {
        match self {
            Self::Denied(_) => Some(Refusal::Auth),
            Self::Media(_) | Self::Rtmp(_) | Self::Unplayable(_) | Self::Socket(SocketError::Frame(_)) => {
                Some(Refusal::Protocol)
            }
            Self::Socket(SocketError::OverBudget(_)) | Self::Write(WriteError::OverBudget(_)) => Some(Refusal::Memory),
            Self::Ended(Ending::Unreachable) => Some(Refusal::Unreachable),
            _ => None,
        }
    }
}

/// A session's place on its node.
pub(crate) struct Attendance {
    pub node: Arc<Node>,
    pub card: Arc<Card>,
    commands: mpsc::Receiver<Command>,
    _held: (Box<dyn Any>, BusyGuard),
}

impl Attendance {
    /// Starts a session on this thread.
    pub fn begin(node: Arc<Node>, face: &'static str, visitor: Visitor, work: impl AsyncFnOnce(&mut Self) + 'static) {
        Session::create(|ctx| {
            let (address, (pass_on, commands)) = (ctx.address(), mpsc::channel(1));
            let card = node.sessions.add(face, visitor.address, move |command| address.do_send(command));
            let mut attendance = Self { _held: (visitor.permit, node.sockets.guard()), node, card, commands };
            let work = Box::pin(async move { work(&mut attendance).await });
            ctx.spawn(fut::wrap_future(work).map(|(), _, ctx: &mut Context<Session>| ctx.stop()));
            Session { pass_on, _alive: Alive::new() }
        });
    }

    pub fn poll_dismissed(&mut self, cx: &mut TaskContext<'_>) -> Poll<Parting> {
        self.commands
            .poll_recv(cx)
            .map(|command| if command == Some(Command::Kick) { Parting::Kicked } else { Parting::Restarting })
    }

    /// Safe to cancel.
    pub async fn dismissed(&mut self) -> Parting {
        std::future::poll_fn(|cx| self.poll_dismissed(cx)).await
    }

    /// Publishes the frames that are ready.
    pub fn publish(&self, intake: &mut Intake, publisher: &mut Publisher) -> Result<(), Parting> {
        while let Some(sample) = intake.pop() {
            self.card.count_published(sample.frame.data.len(), &self.node.metrics);
            publisher.write(Payload::Frame(sample))?;
        }
        Ok(())
    }

    /// Publishes the last frames, and ends the stream if that is what the publisher meant.
    pub fn let_go(&self, mut publisher: Publisher, mut intake: Intake, why: &Parting) {
        intake.start();
        if self.publish(&mut intake, &mut publisher).is_ok() && why.is_farewell() {
            publisher.finish();
        }
    }

    pub fn end(&self, why: &Parting) {
        self.node.metrics.stalled.inc_by(matches!(why, Parting::Socket(SocketError::Stalled)).into());
        self.node.end_session(&self.card, why, why.refusal());
    }

    /// Ends the session, and sees its websocket off.
    pub async fn close(&self, socket: &mut WebSocket, why: &Parting) {
        self.end(why);
        if let Some(code) = why.close_code() {
            socket.send_close(code, &if why.is_fault() { why.to_string() } else { String::new() });
            socket.linger(linger(why)).await;
        }
    }
}

/// At a stream's end, the last frames may still be on their way to a slow viewer.
pub(crate) fn linger(why: &Parting) -> Duration {
    Duration::from_secs(if matches!(why, Parting::Ended(Ending::Over)) { 15 } else { 2 })
}

struct Session {
    pass_on: mpsc::Sender<Command>,
    _alive: Alive,
}

impl Actor for Session {
    type Context = Context<Self>;
}

impl Handler<Command> for Session {
    type Result = ();

    fn handle(&mut self, command: Command, _: &mut Context<Self>) {
        // Any command ends the session, so the first is enough.
        let _ = self.pass_on.try_send(command);
    }
}
