//! The actor of a streaming server or an encoder that has connected.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use actix::prelude::*;
use actix_web_actors::ws::{self, CloseCode, ProtocolError, WebsocketContext};
use weir_protocol::{
    Keepalive,
    control::{Failure, MAX_MESSAGE_BYTES, Message},
};

use weir_core::{
    Clients, CloseReason,
    channel::Origin,
    session::{Connection, Listing},
    socket::explain,
    task::Alive,
};

use crate::coordinator::{Coordinator, WorkerLink};

const IDLE_CHECK: Duration = Duration::from_millis(50);

type Ctx = WebsocketContext<WorkerSocket>;

/// Starts the actor on this thread. An encoder has no origin.
pub(crate) fn start(clients: &Clients, coordinator: Arc<Coordinator>, connection: Connection, origin: Option<Origin>) {
    let socket = WorkerSocket {
        clients: clients.clone(),
        coordinator,
        address: connection.client.address,
        origin,
        attached: None,
        last_received: Instant::now(),
        _alive: Alive::new(),
    };
    clients.host_actor(socket, connection, MAX_MESSAGE_BYTES);
}

struct WorkerSocket {
    clients: Clients,
    coordinator: Arc<Coordinator>,
    address: std::net::IpAddr,
    origin: Option<Origin>,
    attached: Option<(WorkerLink, Listing)>,
    last_received: Instant,
    _alive: Alive,
}

#[derive(actix::Message)]
#[rtype(result = "()")]
enum Command {
    Send(Message),
    Close(CloseCode),
}

impl WorkerSocket {
    fn read(&mut self, text: &str, ctx: &mut Ctx) {
        match (Message::parse(text), &self.attached) {
            (Ok(Some(Message::Error(_))), _) => self.close(CloseCode::Normal, ctx),
            (Ok(Some(message)), Some((link, _))) => link.receive(message),
            (Ok(_), _) => {}
            (Err(malformed), _) => {
                weir_core::throttled!(info, address = %self.address, reason = %malformed, "a worker sent a malformed message");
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
        if self.attached.take().is_some() {
            weir_core::throttled!(info, address = %self.address, face = self.face(), "a worker left");
        }
    }

    /// A draining node takes no more jobs, so its encoder would be of no use to anyone until the node is gone.
    fn leave_when_idle(&mut self, ctx: &mut Ctx) {
        ctx.run_interval(IDLE_CHECK, |socket, ctx| {
            if matches!(&socket.attached, Some((WorkerLink::Encoder(link), _)) if !link.has_jobs()) {
                socket.close(CloseCode::Restart, ctx);
            }
        });
    }

    fn face(&self) -> &'static str {
        if self.origin.is_some() { "control-server" } else { "control-encoder" }
    }
}

impl Actor for WorkerSocket {
    type Context = Ctx;

    fn started(&mut self, ctx: &mut Ctx) {
        let face = self.face();
        let socket = ctx.address();
        let listing = self.clients.list_session(face, self.address, move |reason| {
            socket.do_send(Command::Close(if matches!(reason, CloseReason::Kicked) {
                CloseCode::Policy
            } else {
                CloseCode::Restart
            }));
        });
        let socket = ctx.address();
        let send = move |message| socket.do_send(Command::Send(message));
        let link = WorkerLink::new(self.coordinator.clone(), self.address.to_string(), self.origin.clone(), send);
        self.attached = Some((link, listing));
        weir_core::throttled!(info, address = %self.address, face, "a worker connected");
        let node = self.coordinator.node.clone();
        let draining = async move { node.drain.begun().await };
        ctx.spawn(draining.into_actor(self).map(|(), socket, ctx| socket.leave_when_idle(ctx)));
        let Keepalive { heartbeat, silence } = Keepalive::CLIENT;
        ctx.run_interval(heartbeat, |_, ctx| ctx.text(Message::Heartbeat.to_string()));
        ctx.run_interval(silence / 12, move |socket, ctx| {
            if socket.last_received.elapsed() >= silence {
                socket.close(CloseCode::Away, ctx);
            }
        });
    }
}

impl Drop for WorkerSocket {
    fn drop(&mut self) {
        self.detach();
    }
}

impl StreamHandler<Result<ws::Message, ProtocolError>> for WorkerSocket {
    fn handle(&mut self, message: Result<ws::Message, ProtocolError>, ctx: &mut Ctx) {
        self.last_received = Instant::now();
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

impl Handler<Command> for WorkerSocket {
    type Result = ();

    fn handle(&mut self, command: Command, ctx: &mut Ctx) {
        match command {
            Command::Send(message) => ctx.text(message.to_string()),
            Command::Close(code) => self.close(code, ctx),
        }
    }
}
