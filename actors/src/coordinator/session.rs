//! The actor of a streaming server or an encoder that has connected.

use std::{sync::Arc, time::Instant};

use actix::prelude::*;
use actix_web_actors::ws::{self, CloseCode, ProtocolError, WebsocketContext};
use weir_protocol::{
    Keepalive,
    control::{Failure, MAX_MESSAGE_BYTES, Message},
};

use super::{Attachment, Origin};
use crate::{
    Node,
    sessions::{Card, Command, Visitor},
    socket::{Transport, explain, host_actor},
    task::Alive,
};

type Ctx = WebsocketContext<Session>;

/// Starts a session on this thread. An encoder has no origin.
pub fn serve(node: Arc<Node>, (transport, unread, visitor): (Transport, &[u8], Visitor), origin: Option<Origin>) {
    let held = (visitor.permit, node.sockets.guard());
    let session =
        Session { node, address: visitor.address, origin, attached: None, heard: Instant::now(), _alive: Alive::new() };
    host_actor(session, transport, unread, MAX_MESSAGE_BYTES, held);
}

struct Session {
    node: Arc<Node>,
    address: std::net::IpAddr,
    origin: Option<Origin>,
    attached: Option<(Attachment, Arc<Card>)>,
    heard: Instant,
    _alive: Alive,
}

#[derive(actix::Message)]
#[rtype(result = "()")]
struct Say(Message);

impl Session {
    fn read(&mut self, text: &str, ctx: &mut Ctx) {
        match (Message::parse(text), &self.attached) {
            (Ok(Some(Message::Error(_))), _) => self.close(CloseCode::Normal, ctx),
            (Ok(Some(message)), Some((attachment, _))) => attachment.receive(message),
            (Ok(_), _) => {}
            (Err(malformed), _) => {
                crate::throttled!(info, address = %self.address, reason = %malformed, "a worker sent a malformed message");
                let is_fatal = malformed.answer.as_ref().is_some_and(|answer| answer.starts_with("ERROR"));
                malformed.answer.into_iter().for_each(|answer| ctx.text(answer));
                if is_fatal {
                    self.close(CloseCode::Policy, ctx);
                }
            }
        }
    }

    fn close(&mut self, code: CloseCode, ctx: &mut Ctx) {
        self.detach();
        ctx.close(Some(code.into()));
        ctx.stop();
    }

    fn detach(&mut self) {
        if let Some((_, card)) = self.attached.take() {
            self.node.sessions.remove(&card);
            crate::throttled!(info, address = %self.address, face = card.face, "a worker left");
        }
    }
}

impl Actor for Session {
    type Context = Ctx;

    fn started(&mut self, ctx: &mut Ctx) {
        let listener = ctx.address();
        let commanded = ctx.address();
        let face = if self.origin.is_some() { "control-server" } else { "control-encoder" };
        let card = self.node.sessions.add(face, self.address, move |command| commanded.do_send(command));
        let tell = move |message| listener.do_send(Say(message));
        self.attached =
            Some((Attachment::new(self.node.clone(), self.address.to_string(), self.origin.clone(), tell), card));
        crate::throttled!(info, address = %self.address, face, "a worker connected");
        let Keepalive { heartbeat, silence } = Keepalive::CLIENT;
        ctx.run_interval(heartbeat, |_, ctx| ctx.text(Message::Heartbeat.to_string()));
        ctx.run_interval(silence / 12, move |session, ctx| {
            if session.heard.elapsed() >= silence {
                session.close(CloseCode::Away, ctx);
            }
        });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.detach();
    }
}

impl StreamHandler<Result<ws::Message, ProtocolError>> for Session {
    fn handle(&mut self, message: Result<ws::Message, ProtocolError>, ctx: &mut Ctx) {
        self.heard = Instant::now();
        match message {
            Ok(ws::Message::Text(text)) => self.read(&text, ctx),
            Ok(ws::Message::Ping(payload)) => ctx.pong(&payload),
            Ok(ws::Message::Close(_)) => self.close(CloseCode::Normal, ctx),
            Err(error) => {
                let (code, reason) = explain(&error);
                ctx.text(Message::Error(Failure::new("INVALID_MESSAGE", reason)).to_string());
                self.close(code, ctx);
            }
            Ok(_) => {}
        }
    }
}

impl Handler<Say> for Session {
    type Result = ();

    fn handle(&mut self, Say(message): Say, ctx: &mut Ctx) {
        ctx.text(message.to_string());
    }
}

impl Handler<Command> for Session {
    type Result = ();

    fn handle(&mut self, command: Command, ctx: &mut Ctx) {
        self.close(if command == Command::Kick { CloseCode::Policy } else { CloseCode::Restart }, ctx);
    }
}
