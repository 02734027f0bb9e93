//! The session actor. It owns its socket, so shared items go from the feed to the kernel uncopied.

use std::{
    any::Any,
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context as TaskContext, Poll},
    time::Duration,
};

use actix::prelude::*;
use futures_util::{FutureExt, future::LocalBoxFuture};
use weir_protocol::{
    Payload,
    auth::NodePass,
    fragments::{Accepted, Fault, Fragment, Message, Pull, Push, Request, Server},
    ownership::Eviction,
    websocket::{End, close_code},
};

use super::{HEARTBEAT, farewell::farewell, limits, viewing::Viewing};
use crate::{
    Node, clock,
    feed::{Reader, Start},
    node::BusyGuard,
    parting::Parting,
    sessions::{Card, Command, SessionRole, Visitor},
    socket::{Incoming, Transport, WebSocket},
    stream::{Joined, Publisher, Wish},
    task::{self, Alive},
};

/// How long a publisher that is told to move may go on sending what it had under way.
const PARTING: Duration = Duration::from_secs(2);

/// Starts a session on this thread. `unread` came along with the handshake.
pub fn serve(node: Arc<Node>, transport: Transport, unread: &[u8], visitor: Visitor) {
    let mut socket = WebSocket::new(transport, End::Server, unread, limits(0), HEARTBEAT);
    socket.charge_to(&node.storage.budget);
    Session::create(|ctx| {
        let commands = ctx.address();
        ctx.spawn(Pump);
        let too_late = Fault::protocol("no PUSH or PULL came within 30 s");
        let opening_timer = ctx.run_later(Server::OPENING_TIMEOUT, |session, ctx| session.stop(too_late.into(), ctx));
        Session {
            card: node.sessions.add("fragments", visitor.address, move |command| commands.do_send(command)),
            pass: visitor.pass,
            wire: Some(Wire { socket, _permit: visitor.permit, _busy: node.sockets.guard() }),
            protocol: Server::default(),
            phase: Phase::Opening(opening_timer),
            _alive: Alive::new(),
            node,
        }
    });
}

/// What outlives the actor, until the client has hung up.
struct Wire {
    socket: WebSocket,
    _permit: Box<dyn Any>,
    _busy: BusyGuard,
}

enum Phase {
    Opening(SpawnHandle),
    Claiming(LocalBoxFuture<'static, Result<Publisher, Eviction>>),
    Publishing(Box<Publisher>),
    Joining { answer: LocalBoxFuture<'static, Joined>, wish: Wish },
    Viewing(Box<Viewing>),
    Stopped,
}

struct Session {
    node: Arc<Node>,
    card: Arc<Card>,
    pass: Option<NodePass>,
    wire: Option<Wire>,
    protocol: Server,
    phase: Phase,
    _alive: Alive,
}

/// Runs the session whenever its socket, its stream or its timer has news.
struct Pump;

impl ActorFuture<Session> for Pump {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        session: &mut Session,
        ctx: &mut Context<Session>,
        cx: &mut TaskContext<'_>,
    ) -> Poll<()> {
        let Some(mut wire) = session.wire.take() else { return Poll::Ready(()) };
        let pumped = session.pump(&mut wire.socket, ctx, cx);
        session.wire = Some(wire);
        let Err(why) = pumped else { return Poll::Pending };
        session.stop(why, ctx);
        Poll::Ready(())
    }
}

impl Session {
    fn pump(
        &mut self,
        socket: &mut WebSocket,
        ctx: &mut Context<Self>,
        cx: &mut TaskContext<'_>,
    ) -> Result<(), Parting> {
        loop {
            self.await_stream(socket, cx)?;
            // A publisher's fragments wait in the kernel until there is somewhere to put them.
            if matches!(self.phase, Phase::Claiming(_)) {
                break;
            }
            let Poll::Ready(incoming) = socket.poll_receive(cx)? else { break };
            let request = match incoming {
                Incoming::Text(text) => self.protocol.text(&text)?,
                Incoming::Binary(data) => Some(self.protocol.binary(data)?),
            };
            socket.set_binary_limit(if self.protocol.expects_binary() {
                self.node.settings.fragments_max_size.0
            } else {
                0
            });
            request.into_iter().try_for_each(|request| self.serve(request, socket, ctx))?;
        }
        if let Poll::Ready(dead) = socket.poll_pulse(cx) {
            return Err(dead.into());
        }
        match &mut self.phase {
            Phase::Viewing(viewing) => match viewing.poll(cx, socket, &self.card, &self.node.metrics) {
                Poll::Ready(why) => Err(why),
                Poll::Pending => Ok(()),
            },
            _ => match socket.poll_flush(cx)? {
                Poll::Ready(()) | Poll::Pending => Ok(()),
            },
        }
    }

    fn await_stream(&mut self, socket: &mut WebSocket, cx: &mut TaskContext<'_>) -> Result<(), Parting> {
        if let Phase::Claiming(claim) = &mut self.phase
            && let Poll::Ready(publisher) = claim.poll_unpin(cx)
        {
            self.phase = Phase::Publishing(publisher?.into());
            socket.send_text(Message::Ok(Accepted::default()));
        }
        match &mut self.phase {
            Phase::Publishing(publisher) => {
                if let Poll::Ready(eviction) = publisher.poll_evicted(cx) {
                    return Err(eviction.into());
                }
            }
            Phase::Joining { answer, wish } => {
                if let Poll::Ready(joined) = answer.poll_unpin(cx) {
                    self.phase = Phase::Viewing(Viewing::begin(&self.node, joined, *wish, socket)?.into());
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn serve(&mut self, request: Request, socket: &WebSocket, ctx: &mut Context<Self>) -> Result<(), Parting> {
        if let Phase::Opening(timer) = self.phase {
            ctx.cancel_future(timer);
        }
        match request {
            Request::Push(push) => self.push(push),
            Request::Pull(pull) => self.pull(pull, socket),
            Request::Fragment(fragment) => self.write(fragment),
            Request::Finish => {
                if let Phase::Publishing(publisher) = mem::replace(&mut self.phase, Phase::Stopped) {
                    publisher.finish();
                }
                Err(Parting::Finished)
            }
            Request::Abort => Err(Parting::Finished),
            Request::Keyframe => {
                if let Phase::Viewing(viewing) = &self.phase {
                    viewing.view.request_keyframe();
                }
                Ok(())
            }
        }
    }

    fn push(&mut self, push: Push) -> Result<(), Parting> {
        let grant = self.node.keyring.load().publish(push.stream, &push.auth, clock::unix_seconds())?;
        self.card.set_purpose(SessionRole::Publisher, grant.stream());
        let numbered = move |mut publisher: Publisher| {
            push.origin.into_iter().for_each(|origin| publisher.number_from(origin));
            publisher
        };
        self.phase =
            Phase::Claiming(self.node.clone().publish(grant).map(move |claimed| claimed.map(numbered)).boxed_local());
        Ok(())
    }

    fn pull(&mut self, pull: Pull, socket: &WebSocket) -> Result<(), Parting> {
        let (grant, reader, role) = match self.pass.zip(pull.relay) {
            Some((pass, request)) => (pass.play(pull.stream), Reader::Relay(request), SessionRole::Relay),
            None => {
                let grant = self.node.keyring.load().play(pull.stream, &pull.auth, clock::unix_seconds())?;
                (grant, Reader::Viewer { zero_copy: socket.is_zero_copy() }, SessionRole::Viewer)
            }
        };
        self.card.set_purpose(role, grant.stream());
        let wish = Wish {
            reader,
            start: Start {
                after: pull.after,
                most: pull.max_initial_fragments,
                window: role == SessionRole::Relay || pull.edge.is_some(),
            },
            only_source: pull.only_source,
            edge: pull.edge,
        };
        self.phase = Phase::Joining { answer: self.node.clone().watch(grant, wish).boxed_local(), wish };
        Ok(())
    }

    fn write(&mut self, fragment: Fragment) -> Result<(), Parting> {
        let Phase::Publishing(publisher) = &mut self.phase else {
            return Err(Fault::protocol("no PUSH was accepted").into());
        };
        self.card.count_published(fragment.data.len(), &self.node.metrics);
        Ok(publisher.write(Payload::Fragment(fragment))?)
    }

    /// The only way out of a session.
    fn stop(&mut self, why: Parting, ctx: &mut Context<Self>) {
        let Some(mut wire) = self.wire.take() else { return };
        self.phase = Phase::Stopped;
        ctx.stop();
        self.node.part_with(&self.card, &why);
        if let Some(code) = why.close_code() {
            farewell(&why, self.card.role()).into_iter().for_each(|message| wire.socket.send_text(message));
            wire.socket.send_close(code, "");
            let patience = why.linger();
            task::spawn(async move {
                let Wire { mut socket, _permit, _busy } = wire;
                socket.linger(patience).await;
            });
        }
    }
}

impl Actor for Session {
    type Context = Context<Self>;
}

impl Handler<Command> for Session {
    type Result = ();

    fn handle(&mut self, command: Command, ctx: &mut Context<Self>) {
        match (command, &self.phase, &mut self.wire) {
            (Command::Kick, ..) => self.stop(Parting::Kicked, ctx),
            (Command::Reroute, Phase::Viewing(viewing), _) if viewing.is_from_source => {}
            (_, Phase::Viewing(viewing), _) if viewing.wish.reader.is_handover() => {}
            (_, Phase::Joining { wish, .. }, _) if wish.reader.is_handover() => {}
            // The publisher cannot know which fragments were read, so all are, up to its answering close.
            (Command::Restart, Phase::Claiming(_) | Phase::Publishing(_), Some(wire)) => {
                wire.socket.send_close(close_code::RESTARTING, "");
                ctx.run_later(PARTING, |session, ctx| session.stop(Parting::Restarting, ctx));
            }
            (Command::Restart | Command::Reroute, ..) => self.stop(Parting::Restarting, ctx),
        }
    }
}
