//! The session actor of the faces that are written as one async function.

use std::{
    any::Any,
    sync::Arc,
    task::{Context as TaskContext, Poll},
};

use actix::prelude::*;
use tokio::sync::mpsc;
use weir_media::TrackAssembler;
use weir_protocol::Payload;

use crate::{
    Node,
    node::BusyGuard,
    parting::Parting,
    sessions::{Card, Command, Visitor},
    socket::WebSocket,
    stream::Publisher,
    task::Alive,
};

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
            let address = ctx.address();
            let (pass_on, commands) = mpsc::channel(1);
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
    pub fn publish(&self, assembler: &mut TrackAssembler, publisher: &mut Publisher) -> Result<(), Parting> {
        while let Some(sample) = assembler.pop() {
            self.card.count_published(sample.frame.data.len(), &self.node.metrics);
            publisher.write(Payload::Frame(sample))?;
        }
        Ok(())
    }

    /// Publishes the last frames, and ends the stream if that is what the publisher meant.
    pub fn let_go(&self, mut publisher: Publisher, mut assembler: TrackAssembler, why: &Parting) {
        assembler.start();
        if self.publish(&mut assembler, &mut publisher).is_ok() && why.is_farewell() {
            publisher.finish();
        }
    }

    pub fn end(&self, why: &Parting) {
        self.node.part_with(&self.card, why);
    }

    /// Ends the session, and sees its websocket off.
    pub async fn close(&self, socket: &mut WebSocket, why: &Parting) {
        self.end(why);
        if let Some(code) = why.close_code() {
            socket.send_close(code, &if why.is_fault() { why.to_string() } else { String::new() });
            socket.linger(why.linger()).await;
        }
    }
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
